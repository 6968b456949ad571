"""The valuation adjustments against references that share no code with condrisk."""
