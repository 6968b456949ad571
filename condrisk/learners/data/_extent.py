"""How far each column reaches: its least and greatest value, and a sorted sample between them."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, namespace, spans, take_rows, to_host
from condrisk.learners.data._sampling import spread_out

_SAMPLE_ROWS = 4096
_WIDE, _BLOCK_CELLS = 1 << 10, 1 << 16


@dataclass(frozen=True)
class Extent:
    """Of n rows: the `ends` of each column, (2, d), and a `sample` of each in order, (d, m)."""

    ends: np.ndarray
    sample: np.ndarray

    @classmethod
    def of(cls, X: Array) -> "Extent":
        n = X.shape[0]
        rows = X if n <= _SAMPLE_ROWS else take_rows(X, spread_out(n, _SAMPLE_ROWS))
        sample = np.array(to_host(rows).T, dtype=np.float64, order="C")
        sample.sort(axis=1)
        return cls(sample[:, [0, -1]].T if n <= _SAMPLE_ROWS else ends(X), sample)


def ends(X: Array) -> np.ndarray:
    """The least and the greatest value of each column, (2, d), on the host."""
    n, d = X.shape
    if not isinstance(X, np.ndarray):
        xp = namespace(X)
        return to_host(xp.stack([xp.min(X, axis=0), xp.max(X, axis=0)])).astype(np.float64)
    fold = max(1, _WIDE // d)
    if not X.flags.c_contiguous or n < 2 * fold:
        return np.array([X.min(axis=0), X.max(axis=0)], dtype=np.float64)
    # NumPy is slow down narrow columns, so many rows are laid side by side.
    wide = X[: n - n % fold].reshape(-1, fold * d)
    low, high = X[-fold:].flatten(), X[-fold:].flatten()
    for span in spans(len(wide), max(1, _BLOCK_CELLS // wide.shape[1])):
        np.minimum(low, wide[span].min(axis=0), out=low)
        np.maximum(high, wide[span].max(axis=0), out=high)
    return np.array([low.reshape(-1, d).min(axis=0), high.reshape(-1, d).max(axis=0)], np.float64)
