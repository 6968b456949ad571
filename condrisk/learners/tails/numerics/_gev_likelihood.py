"""The likelihood of block maxima: its maximum, its curvature and its confidence region.

Put the maxima on z in [0, 1] and map them to g = log(1 + (exp(tilt) - 1) z) / tilt. They follow a
GEV law exactly when, for some tilt, g is Gumbel: -log H = exp(height - rate g), and then shape =
tilt / rate. The best height has a closed form and the cost is convex in the rate. That leaves a
search in one dimension with no starting point, no units and no support to step out of.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from condrisk._schema import FLOAT, floats, saved_as
from condrisk.errors import InputError
from condrisk.learners.tails.numerics._gev import GEV
from condrisk.learners.tails.numerics._pareto import MAX_TILT, MIN_TILT
from condrisk.learners.tails.numerics._pareto_intervals import crossing, stretch_costing
from condrisk.learners.tails.numerics._sample import Sample

# Pooling neighbours down to this many bounds the cost, and moves a fit far less than its error.
_ENTRIES = 20_000
_NODES = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
_STEP = 1e-3


@saved_as(
    "tail.maxima",
    origin=FLOAT,
    unit=FLOAT,
    z=floats("n"),
    share=floats("n"),
    exposure=floats("n"),
    count=FLOAT,
)
@dataclass(frozen=True, eq=False)
class ScaledMaxima:
    """Block maxima as z = (maximum - origin) / unit, in [0, 1].

    `share` is each z's share of the blocks, and `exposure` its share of the time that they span.
    `count` is the effective number of blocks.
    """

    origin: float
    unit: float
    z: np.ndarray
    share: np.ndarray
    exposure: np.ndarray
    count: float

    @classmethod
    def of(cls, sample: Sample, last: float, overrun: float) -> "ScaledMaxima":
        """The block whose maximum is `last` is 1 + overrun blocks long: its law is that power."""
        origin, unit = float(sample.values[0]), float(np.ptp(sample.values))
        pooled = Sample((sample.values - origin) / unit, sample.weights).thinned(_ENTRIES)
        weights = np.ones(pooled.values.size) if pooled.weights is None else pooled.weights
        z = np.append(pooled.values, (last - origin) / unit if overrun else 0.0)
        share, exposure = (np.append(weights, extra) / sample.total for extra in (0, overrun))
        return cls(origin, unit, z, share, exposure, sample.effective_size)

    @property
    def reach(self) -> float:
        """Past this tilt the law's lower end all but sits on the least maximum."""
        return min(10 - math.log(self.z[self.z > 0].min()), MAX_TILT)

    def cost(self, tilt: float) -> float:
        """Minus the best mean log-likelihood at `tilt`."""
        gumbel = GumbelLikelihood(self, tilt)
        return float(gumbel.cost(gumbel.best_rate()))


class GumbelLikelihood:
    """The likelihood of the transformed maxima g at one tilt, for one rate or an array of them.

    Its `cost` is minus the mean log-likelihood, at the best height for that rate.
    """

    def __init__(self, maxima: ScaledMaxima, tilt: float) -> None:
        self.maxima, self.tilt = maxima, tilt or 1e-100
        z = maxima.z
        if tilt < -1:
            logs = np.log(1 - z + math.exp(tilt) * z)
        else:
            logs = np.log1p(math.expm1(self.tilt) * z)
        self.g = logs / self.tilt
        self.mean = float(self.g @ maxima.share)
        self.constant = 1 + self.tilt * self.mean - math.log(special.exprel(tilt))
        # A shape below -1 is left out, as the likelihood has no maximum there.
        self.least_rate = max(-tilt, 1e-9)

    def height(self, rate: Any) -> Any:
        return -np.log(np.exp(np.multiply.outer(-rate, self.g)) @ self.maxima.exposure)

    def cost(self, rate: Any) -> Any:
        return self.constant - np.log(rate) + rate * self.mean - self.height(rate)

    def best_rate(self) -> float:
        def slope(rate: float) -> float:
            terms = np.exp(-rate * self.g) * self.maxima.exposure
            return self.mean - 1 / rate - terms @ self.g / terms.sum()

        low = max(1 / self.mean, self.least_rate)
        if slope(low) >= 0:
            return low
        while slope(2 * low) < 0:
            low *= 2
        return optimize.brentq(slope, low, 2 * low)

    def law(self, rate: Any, lift: Any = 0.0) -> np.ndarray:
        """Shape, location and scale on z, with the height `lift` above its best."""
        mode, slope = (self.height(rate) + lift) / rate, special.exprel(self.tilt)
        location = mode * special.exprel(self.tilt * mode) / slope
        return np.array([self.tilt / rate, location, np.exp(self.tilt * mode) / (rate * slope)])


def best_tilt(maxima: ScaledMaxima) -> float:
    """The best local maximum. The likelihood always diverges as the tilt grows without bound."""
    grid = np.sinh(np.linspace(math.asinh(MIN_TILT), math.asinh(maxima.reach), 40))
    costs = np.array([maxima.cost(tilt) for tilt in grid])
    dips = np.flatnonzero((costs[1:-1] < costs[:-2] - 1e-12) & (costs[1:-1] <= costs[2:]))
    if dips.size == 0 and costs[-1] < costs[0]:
        raise InputError(
            "the maxima have no maximum-likelihood GEV fit: too many lie at or near the least, "
            f"{maxima.origin:g}. Use longer blocks or more of them, or GPDTail."
        )
    searches = [
        optimize.minimize_scalar(
            maxima.cost, bounds=grid[[dip, dip + 2]], method="bounded", options={"xatol": 1e-10}
        )
        for dip in dips
    ]
    return float(min([(costs[0], MIN_TILT), *((found.fun, found.x) for found in searches)])[1])


def fitted_law(maxima: ScaledMaxima, tilt: float) -> GEV:
    gumbel = GumbelLikelihood(maxima, tilt)
    return _in_units(maxima, gumbel.law(gumbel.best_rate()).tolist())


def standard_errors(maxima: ScaledMaxima, tilt: float) -> list[float]:
    """Of shape, location and scale, by the delta method from the observed information.

    Differences are taken in tilt, log rate and lift. The lift is orthogonal to the other two and
    has unit information.
    """
    left, middle, right = (GumbelLikelihood(maxima, tilt + step) for step in (-_STEP, 0, _STEP))
    rates = middle.best_rate() * np.exp([-_STEP, 0, _STEP])
    costs = np.array([gumbel.cost(rates) for gumbel in (left, middle, right)])
    first, second = np.array([-0.5, 0, 0.5]) / _STEP, np.array([1, -2, 1]) / _STEP**2
    cross = first @ costs @ first
    information = [[second @ costs[:, 1], cross, 0], [cross, second @ costs[1], 0], [0, 0, 1]]
    if np.linalg.eigvalsh(information)[0] <= 0:
        return [math.nan] * 3
    slopes = np.array(
        [
            first @ [gumbel.law(rates[1]) for gumbel in (left, middle, right)],
            middle.law(rates) @ first,
            first @ [middle.law(rates[1], lift) for lift in (-_STEP, 0, _STEP)],
        ]
    )
    variances = np.sum(slopes * np.linalg.solve(information, slopes), axis=0) / maxima.count
    return (np.sqrt(variances) * [1, maxima.unit, maxima.unit]).tolist()


def confidence_region(maxima: ScaledMaxima, tilt: float, confidence: float) -> tuple[GEV, bool]:
    """Laws that mesh the surface of the likelihood region, and whether that surface is closed.

    The range of any measure over them is its profile-likelihood interval.
    """
    ceiling = maxima.cost(tilt) + special.chdtri(1, 1 - confidence) / (2 * maxima.count)
    first, last = (
        _first_crossing(maxima.cost, ceiling, tilt, end) for end in (MIN_TILT, maxima.reach)
    )
    tilts = np.sinh(math.asinh(first) + (math.asinh(last) - math.asinh(first)) * _NODES)
    laws = np.hstack([_ring(GumbelLikelihood(maxima, one), ceiling) for one in tilts])
    return _in_units(maxima, laws), last < maxima.reach


def _ring(gumbel: GumbelLikelihood, ceiling: float) -> np.ndarray:
    """The laws at one tilt whose cost is `ceiling`. A lift r costs exp(r) - 1 - r."""
    best = gumbel.best_rate()
    if gumbel.cost(best) >= ceiling:
        return gumbel.law(np.array([best]))
    low, high = (
        crossing(gumbel.cost, ceiling, best, end) for end in (gumbel.least_rate, 50 * best)
    )
    rates = low + (high - low) * _NODES
    spare = np.maximum(ceiling - gumbel.cost(rates), 1e-20)
    return np.hstack([gumbel.law(rates, -stretch_costing(spare, sign)) for sign in (-1, 1)])


def _first_crossing(
    cost: Callable[[float], float], ceiling: float, start: float, end: float
) -> float:
    """As `crossing`, but in short steps, so as not to jump the ridge before the divergence."""
    path = np.sinh(np.linspace(math.asinh(start), math.asinh(end), 16))
    outside = next((tilt for tilt in path if cost(tilt) > ceiling), None)
    return end if outside is None else crossing(cost, ceiling, start, outside)


def _in_units(maxima: ScaledMaxima, law: Any) -> GEV:
    return GEV(law[0], maxima.origin + maxima.unit * law[1], maxima.unit * law[2])
