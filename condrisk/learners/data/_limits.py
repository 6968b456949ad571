"""How far from the training rows a fresh row of the same law could plausibly lie."""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, take_rows, to_host
from condrisk.learners.data._extent import Extent, ends
from condrisk.learners.data._sampling import spread_out

_FEWEST_ROWS = 20
_TAIL_SHARE, _TAIL_ROWS = 0.02, 10
_LEAST_SHAPE, _MOST_SHAPE, _STANDARD_ERRORS = 0.1, 20.0, 2.0
# Among n rows, or `_LEAST_CALL` if they are fewer, one is far if it is a 1 in n ** 2 event.
_LEAST_CALL = 1e3
# A crowd is far if each of its rows is a 1 in `_CROWD_ODDS` event.
_CROWD_ODDS, _CROWD_SHARE, _CROWD_ROWS, _PROBE_ROWS = 1e4, 0.1, 10, 256
# So is one of half the rows that lies this share of the training range outside it.
_SHIFT, _SHIFTED_SHARE = 0.25, 0.5
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Limits:
    """A cautious Pareto tail on each side of each column.

    One row in m is expected beyond median +- scale * m ** shape. That is Weissman's quantile, with
    Hill's estimate of the shape raised by two standard errors.

    Attributes
    ----------
    ends : ndarray of shape (2, d)
        The least and greatest training values. No limit is within one range of them.
    median : ndarray of shape (d,)
    scale, shape : ndarray of shape (2, d)
        Below the median and above it. A side on which almost no row lay has an infinite scale.
    """

    ends: np.ndarray
    median: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    @classmethod
    def of(cls, extent: Extent) -> "Limits | None":
        """None if the rows are too few to tell."""
        sample, m = extent.sample, extent.sample.shape[1]
        if m < _FEWEST_ROWS:
            return None
        k, median = min(max(_TAIL_ROWS, int(_TAIL_SHARE * m)), m // 4), sample[:, m // 2]
        tails = np.abs(np.stack([sample[:, k::-1], sample[:, -k - 1 :]]) - median[:, None])
        known = tails[..., 0] > 0
        logs = np.log(np.where(known[..., None], tails, 1.0))
        hill = np.maximum(logs[..., 1:].mean(axis=2) - logs[..., 0], _LEAST_SHAPE)
        shape = np.minimum(hill * (1 + _STANDARD_ERRORS / np.sqrt(k)), _MOST_SHAPE)
        scale = np.where(known, tails[..., 0] * (k / m) ** shape, np.inf)
        return cls(extent.ends, median, scale, shape)

    def widened(self, X: Array) -> "Limits":
        """With the ends of more training rows."""
        both = np.concatenate([self.ends, ends(X)])
        return replace(self, ends=np.array([both.min(axis=0), both.max(axis=0)]))

    def bounds(self, rows: float) -> np.ndarray:
        """The values, (2, d), that at most one in so many rows should pass."""
        with np.errstate(over="ignore"):
            least = _SIDES * (self.ends - self.median) + (self.ends[1] - self.ends[0])
            return self.median + _SIDES * np.maximum(self.scale * rows**self.shape, least)

    def far(self, X: Array, reach: np.ndarray) -> dict[int, float]:
        """The columns in which X, whose `ends` are `reach`, is far out, with the farthest value."""
        width = self.ends[1] - self.ends[0]
        shifted = self.ends + _SIDES * np.where(width > 0, _SHIFT * width, np.inf)
        if not (_SIDES * reach > _SIDES * shifted).any():
            return {}
        n = X.shape[0]
        beyond = _SIDES * reach > _SIDES * self.bounds(max(float(n), _LEAST_CALL) ** 2)
        probe = to_host(take_rows(X, spread_out(n, _PROBE_ROWS)))
        for near, share in (self.bounds(_CROWD_ODDS), _CROWD_SHARE), (shifted, _SHIFTED_SHARE):
            crowds = np.stack([(probe < near[0]).sum(axis=0), (probe > near[1]).sum(axis=0)])
            beyond |= crowds >= max(_CROWD_ROWS, share * len(probe))
        return {int(j): float(reach[side, j]) for j, side in np.argwhere(beyond.T)}
