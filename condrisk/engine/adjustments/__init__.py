"""Exposure profiles and valuation adjustments (XVAs) of one netting set."""
