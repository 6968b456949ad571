"""The parametric forms that Fisher scoring fits, with their priors and losses."""
