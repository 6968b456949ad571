"""Where stray values begin, for rows that are too many to screen together."""

from dataclasses import dataclass

import numpy as np

from condrisk.learners.data._extent import Extent, ends
from condrisk.learners.data._outliers import INPUT_GAP, TARGET_GAP, fences
from condrisk.learners.data._rows import Rows


@dataclass(frozen=True)
class Fences:
    """From a sample of raw rows, for each column of X and then of Y.

    Attributes
    ----------
    rest : ndarray of shape (2, d + k)
        The ends of the sample, less any outliers of its own.
    bounds : ndarray of shape (2, d + k)
        Past these, `outliers` would set a value apart from the rest.
    """

    rest: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Fences":
        sides = (rows.X, INPUT_GAP), (rows.Y, TARGET_GAP)
        both = [fences(table, Extent.of(table), rows.weights, gap) for table, gap in sides]
        return cls(*map(np.hstack, zip(*both, strict=True)))

    def passed(self, reach: np.ndarray) -> dict[int, float]:
        """The columns in which rows of this `reach` lie past a fence, with the farthest value."""
        beyond = np.stack([reach[0] < self.bounds[0], reach[1] > self.bounds[1]], axis=1)
        return {int(j): float(reach[side, j]) for j, side in np.argwhere(beyond)}


def reach_of(rows: Rows) -> np.ndarray:
    """The `ends` of X, then those of Y."""
    return np.hstack([ends(rows.X), ends(rows.Y)])


def wider(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The reach of two sets of rows together."""
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])
