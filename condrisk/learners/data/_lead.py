"""The leading rows of a sample, which place a basis for `fit` and `partial_fit` alike.

A stream cannot go back to its rows, so its standardisation, knots and centres must come from its
first ones. `fit` takes them from the same rows, provided that those resemble the whole.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace, take_rows, to_host
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._sums import gram

LEAD_ROWS = 100_000

_MOST_SHIFT = 0.1
_MOST_VARIANCE_RATIO = 1.5
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Spread:
    """The weighted sum of u u', where u = [1, x - origin]."""

    origin: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, X: Array, weights: np.ndarray | None) -> "Spread":
        origin = to_host(X[0, :]).astype(np.float64)
        return cls(origin, np.zeros((origin.size + 1,) * 2)).plus(X, weights)

    def plus(self, X: Array, weights: np.ndarray | None) -> "Spread":
        d = X.shape[1]
        scaler = Scaler(np.arange(d), self.origin, np.ones(d), d)
        shares = None if weights is None else like(weights, X, namespace(X).float64)
        return Spread(self.origin, self.products + gram(HiddenLayer(d), Rows(X, scaler, shares)))

    def resembles(self, whole: "Spread") -> bool:
        """Whether the means, and the variance in every direction, are near those of `whole`."""
        (mean, part), (overall, full) = self._moments(), whole._moments()
        scale = np.sqrt(np.where(np.diag(full) > 0, np.diag(full), 1.0))
        if not np.all(np.abs(mean - overall) <= _MOST_SHIFT * scale):
            return False
        units, slack = np.outer(scale, scale), _ROUNDING * np.eye(scale.size)
        return all(
            np.linalg.eigvalsh((_MOST_VARIANCE_RATIO * a - b) / units + slack)[0] > 0
            for a, b in ((part, full), (full, part))
        )

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        moments = self.products / self.products[0, 0]
        mean = moments[0, 1:]
        return mean, moments[1:, 1:] - np.outer(mean, mean)


def leading_rows(X: Array, weights: np.ndarray | None) -> tuple[Rows, Spread] | None:
    """The first `LEAD_ROWS` rows of positive weight and their spread; None unless more follow."""
    if (X.shape[0] if weights is None else np.count_nonzero(weights)) <= LEAD_ROWS:
        return None
    if weights is None:
        return Rows.of(X[:LEAD_ROWS, :]), Spread.of(X[:LEAD_ROWS, :], None)
    index = np.flatnonzero(weights)[:LEAD_ROWS]
    X, weights = take_rows(X, index), weights[index]
    shares = like(weights, X, namespace(X).float64) if np.ptp(weights) else None
    return Rows.of(X, shares), Spread.of(X, weights)


def typical_lead(X: Array, weights: np.ndarray | None) -> Rows | None:
    """The leading rows, if there are more and these resemble the whole."""
    if (found := leading_rows(X, weights)) is None:
        return None
    lead, spread = found
    rest = LEAD_ROWS if weights is None else int(np.flatnonzero(weights)[LEAD_ROWS])
    whole = spread.plus(X[rest:, :], None if weights is None else weights[rest:])
    return lead if lead.d and spread.resembles(whole) else None
