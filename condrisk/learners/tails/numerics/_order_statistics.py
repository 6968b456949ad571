"""What the power-law tails share: order statistics, Hill's estimate, its bias, and the anchor.

A *height* is a loss less the origin of the power law. The *anchor* k is the number of largest
losses that an estimate uses.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._checks import check_count, check_number
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import MIN_EXCEEDANCES, checked_excesses

MOST_REPEATS = 50_000_000
# Zero lies this many (90% point - median) spreads under the median of a Pareto law of index 0.03.
_FARTHEST_ZERO = 20.0
_MOST_ANCHORS = 1_000
_INTERVALS = 1_000
_TIED_SHARE = 0.2
# Were the law right, the count expected beyond the largest loss would be standard exponential.
_MOST_UNSEEN = 7.0
_RHO_RANGE = (-20.0, -1e-3)


@dataclass(frozen=True, eq=False)
class OrderStatistics:
    """The losses above `origin`, as descending heights X(1) >= X(2) >= ... in multiples of `unit`.

    `sample` is the whole sample with equal weights.
    """

    sample: Sample
    origin: float
    unit: float
    values: np.ndarray

    @classmethod
    def of(cls, sample: Sample, origin: Any) -> "OrderStatistics":
        sample = _equally_weighted(sample)
        origin = _origin(sample, origin)
        heights = sample.excesses(origin).values[::-1]
        if heights.size <= MIN_EXCEEDANCES:
            raise InputError(
                f"too few exceedances: {heights.size} of {sample.size} losses are above the origin "
                f"{origin:g}, and at least {MIN_EXCEEDANCES + 1} are needed. Lower the origin, or "
                "use more losses or EmpiricalTail."
            )
        checked_excesses(sample, origin)
        unit = float(heights[MIN_EXCEEDANCES])
        return cls(sample, origin, unit, heights / unit)

    def scaled_spacings(self) -> np.ndarray:
        """i log(X(i) / X(i+1)): exponential, with the tail index as mean, on Pareto losses."""
        return np.arange(1, self.values.size) * -np.diff(np.log(self.values))

    def hill(self, anchors: Any) -> np.ndarray:
        """The mean of log(X(i) / X(k+1)) over i <= k, for each anchor k."""
        return np.cumsum(self.scaled_spacings())[anchors - 1] / anchors

    def anchors(self, most: float = math.inf) -> np.ndarray:
        """Evenly spaced candidates from 3% to 75% of the heights, or of the `most` largest."""
        size = min(self.values.size, most)
        # Fewer than these would leave too few losses strictly above a tied threshold.
        untied = int(np.count_nonzero(self.values >= self.values[MIN_EXCEEDANCES - 1]))
        untied = max(untied, MIN_EXCEEDANCES + 1)
        low = min(max(math.ceil(0.03 * size), untied), self.values.size - 1)
        high = max(math.ceil(0.75 * size), low)
        return np.unique(np.linspace(low, high, min(high - low + 1, _MOST_ANCHORS)).astype(np.intp))

    def given_anchor(self, anchor: Any) -> int:
        if check_count(anchor, "anchor", MIN_EXCEEDANCES) >= self.values.size:
            raise InputError(
                f"anchor must be less than {self.values.size}, the number of losses above the "
                f"origin {self.origin:g}; got {anchor}"
            )
        return int(anchor)

    def threshold(self, anchor: int) -> float:
        """The loss under the `anchor` largest, if a tail can be fitted above it."""
        threshold = self.sample.below_top(anchor)
        excesses = checked_excesses(self.sample, threshold)
        tied = int(np.unique(self.values[:anchor], return_counts=True)[1].max())
        if tied >= max(MIN_EXCEEDANCES, _TIED_SHARE * excesses.size):
            warnings.warn(
                f"{tied} of the {anchor} largest losses share one value, which a power law cannot "
                "describe. For discrete or capped losses, use EmpiricalTail.",
                TailWarning,
                stacklevel=4,
            )
        return threshold


def warn_if_overstated(unseen: float, largest: float) -> None:
    """Warn if a power law expects too many, `unseen`, of the losses to pass the `largest`."""
    if unseen > _MOST_UNSEEN:
        warnings.warn(
            f"the power law expects {unseen:.0f} of these losses above the largest, {largest:g}, "
            "so it overstates the far levels. Fit it to fewer losses, or use AutoTail or GPDTail.",
            TailWarning,
            stacklevel=4,
        )


def steadiest(path: np.ndarray, rng: np.random.Generator) -> int:
    """Where a path of estimates is flat: the median end of many random bisections.

    Each starts from a random interval and keeps the half of smaller variance until a point is left.
    """
    if path.size < 3:
        return 0
    # An estimate near a pole would swamp the running sums.
    path = np.clip(path / np.median(np.abs(path)), -1e4, 1e4)
    path = path - np.median(path)
    sums, squares = (np.append(0.0, np.cumsum(terms)) for terms in (path, path**2))

    def variance(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        count = last - first + 1
        mean = (sums[last + 1] - sums[first]) / count
        return (squares[last + 1] - squares[first]) / count - mean**2

    low = rng.integers(0, path.size - 1, _INTERVALS)
    high = rng.integers(low + 1, path.size)
    while (wide := high - low >= 4).any():
        middle = (low + high) // 2
        left = variance(low, middle) < variance(middle, high)
        low, high = np.where(wide & ~left, middle, low), np.where(wide & left, middle, high)
    return int(np.median((low + high) // 2))


def second_order(heights: OrderStatistics) -> tuple[float, float]:
    """(rho, beta), such that the local index at rank k of m is about index (1 + beta (m/k)^rho).

    Both come from nearly all m heights. They are (-1, 0), no correction, if ties leave them open.
    """
    size = heights.values.size
    last = min(int(size**0.999), size - 1)
    with np.errstate(all="ignore"):
        rho = _rho(np.log(heights.values), np.arange(min(int(size**0.995), last), last + 1))
        beta = _beta(heights.scaled_spacings()[:last], rho) * (last / size) ** rho
    return (rho, float(beta)) if np.isfinite(beta) else (-1.0, 0.0)


def _rho(logs: np.ndarray, anchors: np.ndarray) -> float:
    """-|3 (T - 1) / (T - 3)|, from whichever of two ratios T of log-moments is the steadier."""
    logs = logs - logs[anchors[-1]]
    s1, s2, s3 = (np.cumsum(logs**j)[anchors - 1] / anchors for j in (1, 2, 3))
    base = logs[anchors]
    roots = np.array(
        [
            s1 - base,
            np.sqrt((s2 - 2 * base * s1 + base**2) / 2),
            np.cbrt((s3 - 3 * base * s2 + 3 * base**2 * s1 - base**3) / 6),
        ]
    )
    ratios = np.array([(m[0] - m[1]) / (m[1] - m[2]) for m in (np.log(roots), roots)])
    paths = -np.abs(3 * (ratios - 1) / (ratios - 3))
    spread = np.sum((paths - np.median(paths, axis=1, keepdims=True)) ** 2, axis=1)
    return float(np.clip(paths[np.argmin(spread), -1], *_RHO_RANGE))


def _beta(spacings: np.ndarray, rho: float) -> float:
    decay = (np.arange(1, spacings.size + 1) / spacings.size) ** -rho
    d0, d1, d2 = (np.mean(decay**j * spacings) for j in (0, 1, 2))
    return (decay.mean() * d0 - d1) / (decay.mean() * d1 - d2)


def _equally_weighted(sample: Sample) -> Sample:
    if sample.weights is None:
        return sample
    if not sample.counted:
        return Sample(sample.quantile((np.arange(sample.size) + 0.5) / sample.size))
    if sample.size > max(MOST_REPEATS, sample.values.size):
        raise InputError(
            f"whole-number sample_weight counts repeated losses, and may sum to at most "
            f"{MOST_REPEATS:,}; got {sample.size:,}. Divide the weights by their sum."
        )
    return Sample(np.repeat(sample.values, sample.weights.astype(np.intp)))


def _origin(sample: Sample, origin: Any) -> float:
    if not isinstance(origin, str):
        return check_number(origin, "origin")
    if origin not in ("auto", "median"):
        raise InputError(f"origin must be 'auto', 'median' or a finite number; got {origin!r}")
    median, high = sample.quantile(np.array([0.5, 0.9])).tolist()
    sizes = sample.values[0] >= 0 and median <= _FARTHEST_ZERO * (high - median)
    return 0.0 if origin == "auto" and sizes else median
