"""A quantile regression forest. It holds a whole conditional law, so ES is read from that."""

import numpy as np
from quantile_forest import RandomForestQuantileRegressor

_TAIL_POINTS = 20


def fit(X, y, level, seed):
    model = RandomForestQuantileRegressor(
        n_estimators=40,
        min_samples_leaf=5 if level is None else 25,
        max_samples_leaf=None,
        max_features=1 / 3,
        max_samples=0.3,
        n_jobs=1,
        random_state=seed,
    ).fit(X, y)
    if level is None:
        return lambda Z: (model.predict(Z, quantiles="mean"),)
    above = level + (1 - level) * (np.arange(_TAIL_POINTS) + 0.5) / _TAIL_POINTS

    def predict(Z):
        quantiles = model.predict(Z, quantiles=[level, *above.tolist()])
        return quantiles[:, 0], quantiles[:, 1:].mean(axis=1)

    return predict
