"""Fit one function to any likelihood, choosing its structure and its penalties from the data."""
