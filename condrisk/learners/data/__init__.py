"""Training rows: checked, standardised, and reached by sums and samples wherever they are held."""
