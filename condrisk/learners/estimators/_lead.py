"""The leading rows of a sample, which place a basis for `fit` and `partial_fit` alike.

A stream cannot go back to its rows, so its standardisation, knots and centres must come from its
first ones. `fit` takes them from the same rows, provided that those resemble the whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import to_host
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._sums import gram

LEAD_ROWS = 100_000

_MOST_SHIFT = 0.1
_MOST_VARIANCE_RATIO = 1.5
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Spread:
    """The means and covariances of raw inputs, as the weighted sum of u u' for u = [1, x - origin].

    The origin is a row of the data, so that a large offset costs no digits.
    """

    origin: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Spread":
        origin = to_host(rows.X[0, :]).astype(np.float64)
        scaler = replace(Scaler.identity(origin.size), centre=origin)
        return cls(origin, gram(HiddenLayer(origin.size), replace(rows, scaler=scaler)))

    def __add__(self, other: "Spread") -> "Spread":
        move = np.eye(1 + self.origin.size)
        move[1:, 0] = other.origin - self.origin
        return Spread(self.origin, self.products + move @ other.products @ move.T)

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self._moments()[0]

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self._moments()[1]), 0))

    def resembles(self, whole: "Spread") -> bool:
        """Whether the means, and the variance in every direction, are near those of `whole`."""
        part, full = self._moments()[1], whole._moments()[1]
        scale = np.sqrt(np.where(np.diag(full) > 0, np.diag(full), 1.0))
        if not np.all(np.abs(self.mean - whole.mean) <= _MOST_SHIFT * scale):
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


def leading_rows(data: Dataset[Rows]) -> tuple[Rows, Spread]:
    """The first `LEAD_ROWS` of more raw rows than that, with their own scaler, and their spread."""
    rows = data.take(np.arange(LEAD_ROWS)).normalised()
    return replace(rows, scaler=Scaler.fit(rows.X, rows.weights)), Spread.of(rows)
