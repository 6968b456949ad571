"""How often the losses pass a fitted quantile: over all rows, and by fifths of that quantile."""

from dataclasses import dataclass

import numpy as np

from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.staged._shape import quantile_of

BUCKETS = 5
_SIGNIFICANT = 3.5
# A fault must also matter: by this factor in the breach rate, overall or in a bucket,
_OVERALL_RATIO, _BUCKET_RATIO = 1.5, 2.0
# or by this difference in it, which tells at the central levels;
_RATE_GAP = 0.05
# and by this move of the quantile, in deviations of the losses.
_LEAST_MOVE = 0.1
_TIE, _ROUNDING = 1e-5, 2e-7
_NORMAL_QUARTILES = 1.349


@dataclass(frozen=True)
class Coverage:
    """One test of a quantile. `bucket` is 0 for all rows, and else rises with the quantile.

    A breach is a loss on the quantile's rarer side. `z` is the excess of breaches, in standard
    errors.
    """

    level: float
    bucket: int
    rows: int
    expected: float
    observed: float
    z: float
    passed: bool


def coverage_of(quantiles: np.ndarray, rows: Regression, level: float) -> list[Coverage]:
    """The test over all `rows`, then one for each bucket. Equal quantiles share a bucket."""
    excess = (rows.y - quantiles) * (1 if level >= 0.5 else -1)
    edges = np.quantile(quantiles, np.arange(1, BUCKETS) / BUCKETS)
    buckets = 1 + np.searchsorted(edges, quantiles)
    masks = {0: buckets > 0} | {int(k): buckets == k for k in np.unique(buckets) if np.ptp(buckets)}
    deviation, middle = float(rows.y.std()), float(np.ptp(np.quantile(rows.y, [0.25, 0.75])))
    # Rare jumps can swell the deviation until a miss of the whole body looks like nothing.
    body = min(deviation, middle / _NORMAL_QUARTILES or deviation)
    tie = min(_TIE, max(_LEAST_MOVE**2 * body, _ROUNDING))
    return [
        _test(level, k, excess, rows, mask, _LEAST_MOVE * (deviation if k else body), tie)
        for k, mask in masks.items()
    ]


def _test(
    level: float,
    bucket: int,
    excess: np.ndarray,
    rows: Regression,
    mask: np.ndarray,
    least_move: float,
    tie: float,
) -> Coverage:
    chance, excess, w = min(level, 1 - level), excess[mask], rows.w[mask]
    # A loss that ties with the quantile counts on whichever side suits.
    over, tied = excess > tie, np.abs(excess) <= tie
    share = np.clip((chance * w.sum() - w[over].sum()) / (w[tied].sum() + 1e-300), 0.0, 1.0)
    surplus = w * (over + share * tied - chance)
    if rows.groups is not None:
        surplus = np.bincount(np.unique(rows.groups[mask], return_inverse=True)[1], surplus)
    # With few breaches, the larger variance allows for the long upper tail of their count.
    variance = max(np.sum(surplus**2), chance * (1 - chance) * np.sum(w**2))
    z, ratio = surplus.sum() / np.sqrt(variance), 1 + surplus.sum() / (chance * w.sum())
    limit = _BUCKET_RATIO if bucket else _OVERALL_RATIO
    matters = not 1 / limit <= ratio <= limit or abs(ratio - 1) * chance > _RATE_GAP
    fails = abs(z) > _SIGNIFICANT and matters
    fails = fails and abs(quantile_of(excess, w, 1 - chance)) > least_move
    observed = float(w[over].sum() / w.sum())
    return Coverage(level, bucket, excess.size, chance, observed, float(z), not fails)
