"""How regressions are combined into a mean, a quantile, or a VaR and an ES."""
