"""Seeded problems for the solver tests."""

import numpy as np

from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._rows import Rows


def draw(n, d, seed=0):
    """X, and a target of about unit scale whose mean and spread both move with X."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, mean(X) + spread(X) * rng.normal(size=n)


def mean(X):
    return np.sin(X[:, 0]) + 0.3 * X[:, 0] * X[:, -1]


def spread(X):
    return 0.5 + 0.25 * np.tanh(X[:, -1])


def dataset(rows, Y):
    return InMemory.of(rows.with_targets(Y))


def prepared(basis, X, weights=None):
    rows = Rows.of(X, weights)
    return basis._layer(rows, np.random.default_rng(1)), rows
