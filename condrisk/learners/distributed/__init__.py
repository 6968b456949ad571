"""Fits and predictions on Dask collections. Imported only once one is passed."""
