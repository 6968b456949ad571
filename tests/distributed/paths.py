"""More paths than a cluster would hand to the caller, and ways to cut them up."""

import numpy as np
import pytest
from scipy.stats import norm

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")

N = 110_000
UNEVEN = (7, 0, 60_000, N - 60_007)


def location(X):
    return X[:, 0] + np.sin(X[:, 1])


def scale(X):
    return np.exp(0.3 * X[:, 0])


def true_var(X, level):
    return location(X) + scale(X) * norm.ppf(level)


def true_es(X, level):
    return location(X) + scale(X) * norm.pdf(norm.ppf(level)) / (1 - level)


rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3))
y = location(X) + scale(X) * rng.normal(size=N)
POINTS = np.clip(X[:500], -2, 2)


def split(array, rows=N // 3):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def here():
    """The scheduler for checks that gain nothing from a cluster."""
    return dask.config.set(scheduler="synchronous")
