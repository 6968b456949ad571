"""Backtests of VaR and ES, and the comparison of two risk models."""
