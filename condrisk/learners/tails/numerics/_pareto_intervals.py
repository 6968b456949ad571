"""The likelihood region of a generalised Pareto tail, from which profile intervals are read.

A profile-likelihood interval for any measure is the range of that measure over the parameters
whose deviance is below the chi-square(1) quantile. One region thus serves VaR and ES at all levels.
The parameters are the shape, the scale and the binomial rate at which the threshold is exceeded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from condrisk.learners.tails.numerics._pareto import (
    MAX_TILT,
    MIN_SHAPE,
    MIN_TILT,
    ParetoFit,
    ProfileLikelihood,
)
from condrisk.learners.tails.numerics._sample import Sample

# Points from 0 to 1, closer at the ends where the region's edge turns fastest. With this many, a
# bound is within about 0.1% of the interval's width.
_NODES = np.sin(np.linspace(0, np.pi / 2, 81)) ** 2
# With k excesses the deviance runs above chi-square(1) by a factor near 1 + 8 / k. The 8 comes from
# simulation at 30 and 100 excesses, where plain 95% intervals cover about 93% of the time.
_BARTLETT = 8.0


@dataclass(frozen=True, eq=False)
class LikelihoodRegion:
    """A mesh of shapes and scales, each with the least and greatest rate that it allows."""

    shape: np.ndarray
    scale: np.ndarray
    low_rate: np.ndarray
    high_rate: np.ndarray

    def bounds(self, measure: Callable[..., np.ndarray], level: float) -> tuple[float, float]:
        """The range of measure(survival, shape, scale), which must fall as survival rises."""
        with np.errstate(over="ignore"):
            low = measure((1 - level) / self.low_rate, self.shape, self.scale)
            high = measure((1 - level) / self.high_rate, self.shape, self.scale)
        return float(low.min()), float(high.max())


def likelihood_region(
    excesses: Sample, fit: ParetoFit, rate: float, confidence: float
) -> LikelihoodRegion:
    """Mesh the region, at one pass over the excesses for each tilt.

    At a fixed tilt, stretching the best shape and scale by exp(r) costs r + exp(-r) - 1 for each
    excess, whatever the data. What is then left of the allowance goes to the rate.
    """
    profile = ProfileLikelihood(excesses)
    count = excesses.effective_size
    allowance = special.chdtri(1, 1 - confidence) * (1 + _BARTLETT / count) / (2 * count)
    ceiling = profile.cost(fit.tilt) + allowance
    first, last = (crossing(profile.cost, ceiling, fit.tilt, end) for end in (MIN_TILT, MAX_TILT))
    best = np.array([profile.best(tilt) for tilt in first + (last - first) * _NODES])
    shape, scale = best[:, :1], best[:, 1:]

    spare = np.maximum(ceiling - (np.log(scale) + shape + 1), 1e-20)
    shortest, longest = stretch_costing(spare, -1), stretch_costing(spare, 1)
    longest = np.minimum(longest, np.log(MIN_SHAPE / np.minimum(shape, -1e-300)))
    stretch = shortest + (longest - shortest) * _NODES
    left = np.maximum(spare - (stretch + np.expm1(-stretch)), 0.0)
    low_rate, high_rate = _rates(rate, left, allowance)
    factor = np.exp(stretch)
    return LikelihoodRegion(shape * factor, scale * factor * profile.unit, low_rate, high_rate)


def crossing(cost: Callable[[float], float], ceiling: float, start: float, end: float) -> float:
    """Where `cost` reaches `ceiling` on the way from `start` to `end`, or else `end`."""
    if cost(end) <= ceiling:
        return end
    return optimize.brentq(lambda point: cost(point) - ceiling, start, end)


def stretch_costing(spare: np.ndarray, sign: int) -> np.ndarray:
    """The root of r + exp(-r) - 1 = spare with that sign, by Newton steps on a convex function."""
    root = sign * np.sqrt(2 * spare)
    for _ in range(20):
        root += (root + np.expm1(-root) - spare) / np.expm1(-root)
    return root


def _rates(rate: float, left: np.ndarray, allowance: float) -> list[np.ndarray]:
    """The rates below and above `rate` whose binomial cost for each excess is `left`."""

    def cost(other: float) -> float:
        return (special.rel_entr(rate, other) + special.rel_entr(1 - rate, 1 - other)) / rate

    if rate == 1:  # nothing lies below the threshold, so the data is taken to start there
        return [np.ones_like(left)] * 2
    sides = []
    for end in (math.log(rate) - 50, -1e-15):
        edge = crossing(lambda log_rate: cost(math.exp(log_rate)), allowance, math.log(rate), end)
        rates = np.geomspace(rate, math.exp(edge), _NODES.size)
        roots = np.sqrt([max(cost(other), 0.0) for other in rates])
        sides.append(np.interp(np.sqrt(left), roots, rates))
    return sides
