"""Conditional mean, Value-at-Risk and Expected Shortfall from simulated paths."""
