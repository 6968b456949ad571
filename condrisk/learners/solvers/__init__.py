"""Ridge regression, quantile regression and Fisher scoring."""
