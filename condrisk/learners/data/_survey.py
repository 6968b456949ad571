"""The first pass: the units of X, y and the weights, as a fit on one machine would find them."""

import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk.learners.data._lead import Spread
from condrisk.learners.data._partitions import Paths, sized
from condrisk.learners.data._rows import Scaler
from condrisk.learners.data._weights import whole_factors
from condrisk.learners.estimators._stream import Chunk

_PROBE_ROWS = 256
_MOST_DISTINCT_WEIGHTS = 10_000


@dataclass(frozen=True)
class Survey:
    """Sums about the first row, so that a large offset costs no digits.

    `losses` holds the weighted sums of y - `origin` and of its square. `copies[i, j]` says that
    column i of X equals the earlier column j. `levels` are the distinct weights, or None once
    there are too many to carry. `repeats` is the factor that makes the weights whole numbers, if
    there is one.
    """

    inputs: Spread
    origin: np.ndarray
    losses: np.ndarray
    copies: np.ndarray
    levels: np.ndarray | None
    squared_weights: float
    epsilon: float
    smallest: float
    repeats: float | None = None

    @classmethod
    def of(cls, paths: Paths) -> "Survey":
        head = paths.take(np.arange(min(paths.n, _PROBE_ROWS)))
        alike = np.tril([(column == head.X.T).all(axis=1) for column in head.X.T], -1)
        origins = head.X[0].astype(np.float64), head.Y[0].astype(np.float64)
        found: Survey = paths.total(partial(_survey, *origins, alike))
        known = head.weights if found.levels is None else found.levels
        factors = set(whole_factors(known, found.smallest))
        if factors and found.levels is None:
            factors = paths.total(partial(_factors, found.smallest), operator.and_)
        return replace(found, repeats=min(factors, default=None))

    def __add__(self, other: "Survey") -> "Survey":
        known = self.levels is not None and other.levels is not None
        return Survey(
            replace(self.inputs, products=self.inputs.products + other.inputs.products),
            self.origin,
            self.losses + other.losses,
            self.copies & other.copies,
            _levels(np.r_[self.levels, other.levels]) if known else None,
            self.squared_weights + other.squared_weights,
            max(self.epsilon, other.epsilon),
            min(self.smallest, other.smallest),
        )

    @property
    def weight(self) -> float:
        return float(self.inputs.products[0, 0])

    @property
    def count(self) -> float:
        """The number of observations; Kish's effective number for importance weights."""
        return self.weight * (self.repeats or self.weight / self.squared_weights)

    def scaler(self) -> Scaler:
        mean, covariance = self.inputs._moments()
        centre, scale = self.inputs.origin + mean, np.sqrt(np.maximum(np.diag(covariance), 0))
        varying = scale > 4 * self.epsilon * np.abs(centre)
        columns = np.flatnonzero(varying & ~self.copies.any(axis=1))
        return Scaler(columns, centre[columns], scale[columns], centre.size)

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each column of y."""
        mean, square = self.losses / self.weight
        return self.origin + mean, np.sqrt(np.maximum(square - mean**2, 0))


sized(Spread, Survey)


def _survey(x0: np.ndarray, y0: np.ndarray, alike: np.ndarray, chunk: Chunk) -> Survey:
    X, Y, weights = chunk.X, chunk.Y - y0, chunk.weights
    copies = alike.copy()
    for i, j in np.argwhere(alike):
        copies[i, j] = np.array_equal(X[:, i], X[:, j])
    inputs = Spread(x0, np.zeros((x0.size + 1,) * 2)).plus(X, weights)
    losses = np.array([weights @ Y, weights @ (Y * Y)])
    epsilon = float(np.finfo(X.dtype).eps)
    squared, smallest = float(weights @ weights), float(weights.min())
    return Survey(inputs, y0, losses, copies, _levels(weights), squared, epsilon, smallest)


def _factors(smallest: float, chunk: Chunk) -> set[float]:
    return set(whole_factors(chunk.weights, smallest))


def _levels(weights: np.ndarray) -> np.ndarray | None:
    levels = np.unique(weights)
    return levels if levels.size <= _MOST_DISTINCT_WEIGHTS else None
