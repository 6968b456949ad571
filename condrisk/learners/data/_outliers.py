"""The few values of a column that a wide, empty gap parts from all the others."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners.data._extent import Extent

INPUT_GAP, TARGET_GAP = 20.0, 10.0

_FEWEST_ROWS = 30
_FEW, _FEW_SHARE = 3, 0.001
# The range of a few thousand normal draws, in interquartile ranges.
_NORMAL_RANGE = 5.0


@dataclass(frozen=True)
class Outliers:
    """The `rows` of one `column` that lie apart, their `values`, and the `rest`'s two ends."""

    column: int
    rows: np.ndarray
    values: np.ndarray
    rest: tuple[float, float]


def outliers(X: Array, extent: Extent, weights: Array | None, gap: float) -> list[Outliers]:
    """In each column, the few rows that are over `gap` times the range of the rest away from it.

    A heavy tail has wide gaps of its own, so the gap must be wider by as much as the rest's range,
    in interquartile ranges, exceeds a normal sample's. A column whose middle half is one value,
    such as a rare flag or payoff, has no outliers. Only columns that `extent` shows to be suspect
    are read.
    """
    n, sample = X.shape[0], extent.sample
    if n < _FEWEST_ROWS:
        return []
    trim = _FEW + sample.shape[1] // 200
    inner, middle = sample[:, -1 - trim] - sample[:, trim], _interquartile(sample)
    wide = extent.ends[1] - extent.ends[0] > gap * inner
    found = []
    for j in np.flatnonzero(wide & (middle > 0)).tolist():
        column, few = to_host(X[:, j]).astype(np.float64), max(_FEW, int(_FEW_SHARE * n))
        low, high = _rest(np.sort(column), few, gap)
        rows = np.flatnonzero((column < low) | (column > high))
        # A row of great weight stands for many.
        if 0 < rows.size <= few and shares(weights, rows, n).sum() <= _FEW * few / n:
            found.append(Outliers(j, rows, column[rows], (low, high)))
    return found


def fences(
    X: Array, extent: Extent, weights: Array | None, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each column less its `outliers`, and the values past which a row would be one."""
    rest, usual = extent.ends.copy(), _NORMAL_RANGE * _interquartile(extent.sample)
    for found in outliers(X, extent, weights, gap):
        rest[:, found.column] = found.rest
    width = np.where(
        usual > 0, _wide(rest[1] - rest[0], np.where(usual > 0, usual, 1), gap), np.inf
    )
    return rest, np.array([rest[0] - width, rest[1] + width])


def _wide(ranges: np.ndarray, usual: np.ndarray, gap: float) -> np.ndarray:
    """The least gap that parts a value from others that span `ranges`."""
    with np.errstate(over="ignore"):
        return gap * ranges * np.maximum(1, ranges / usual)


def shares(weights: Array | None, rows: np.ndarray, n: int) -> np.ndarray:
    """The share of the total weight that each of these rows has."""
    if weights is None:
        return np.full(rows.size, 1 / n)
    relative = to_host(weights) / to_host(weights).max()
    return relative[rows] / relative.sum()


def _interquartile(ordered: np.ndarray) -> np.ndarray:
    quarter = ordered.shape[-1] // 4
    return ordered[..., -1 - quarter] - ordered[..., quarter]


def _rest(ordered: np.ndarray, few: int, gap: float) -> tuple[float, float]:
    """The ends of the sorted values, grown from their core until a wide gap stops each side."""
    usual = _NORMAL_RANGE * _interquartile(ordered)
    if usual <= 0:
        return ordered[0], ordered[-1]

    def last(outward: np.ndarray, other_end: float) -> float:
        ranges = np.abs(outward[:-1] - other_end)
        with np.errstate(over="ignore"):
            wide = np.abs(np.diff(outward)) > _wide(ranges, usual, gap)
        return float(outward[wide.argmax() if wide.any() else -1])

    low, high = float(ordered[few]), float(ordered[-1 - few])
    while (grown := (last(ordered[few::-1], high), last(ordered[-1 - few :], low))) != (low, high):
        low, high = grown
    return low, high
