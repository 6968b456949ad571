"""The generalised Pareto law, P(Y > y) = (1 + shape y / scale)^(-1 / shape), and its likelihood.

Source: McNeil, Frey and Embrechts, Quantitative Risk Management, section 5.2. Every formula is
continuous through shape 0, the exponential law.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from condrisk.learners.tails.numerics._sample import Sample

# Below this shape the likelihood has no maximum. The law at it is uniform.
MIN_SHAPE = -1.0
# At or below this shape the estimate is not asymptotically normal.
REGULAR_SHAPE = -0.5
# The range of `tilt` over which 1 + theta = exp(tilt) can be worked with in float64.
MIN_TILT, MAX_TILT = -34.0, 700.0


@dataclass(frozen=True)
class ParetoFit:
    """A generalised Pareto law, and its place `tilt` on the `ProfileLikelihood`."""

    shape: float
    scale: float
    tilt: float


def quantile(survival: Any, shape: Any, scale: Any) -> np.ndarray:
    """scale (survival^-shape - 1) / shape."""
    depth = -np.log(survival)
    return scale * depth * special.exprel(shape * depth)


def shortfall(survival: Any, shape: Any, scale: Any) -> np.ndarray:
    """(quantile + scale) / (1 - shape), and infinity from shape 1 on."""
    top = quantile(survival, shape, scale) + scale
    return np.divide(top, 1 - shape, out=np.full(np.shape(top), np.inf), where=shape < 1)


def hazard(excess: np.ndarray, shape: float, scale: float) -> np.ndarray:
    """-log P(Y > excess), which is infinite past the end of a bounded law."""
    if shape == 0:
        return excess / scale
    with np.errstate(divide="ignore", over="ignore"):
        return np.log1p(np.maximum(shape * (excess / scale), -1.0)) / shape


def mean_log_likelihood(excesses: Sample, shape: float, scale: float) -> float:
    """The log-likelihood per observation; minus infinity if one lies outside the support."""
    if scale <= 0 or shape * excesses.values[-1] < -scale:
        return -math.inf
    if shape == MIN_SHAPE:
        return -math.log(scale)
    return -math.log(scale) - (1 + shape) * excesses.mean_of(hazard(excesses.values, shape, scale))


class ProfileLikelihood:
    """The likelihood along theta = shape / scale, with the largest excess as the unit.

    For a given theta the best shape is mean log(1 + theta y), which leaves a search in one
    dimension with no starting point and no units. It runs over tilt = log(1 + theta), which maps
    the feasible theta onto the whole line.
    """

    def __init__(self, excesses: Sample) -> None:
        self.excesses = excesses
        self.unit = float(excesses.values[-1])
        self._relative = excesses.values / self.unit

    def best(self, tilt: float) -> tuple[float, float]:
        """The best shape and relative scale at `tilt`, with no bound on the shape."""
        theta = math.expm1(tilt)
        if abs(theta) < 1e-100:
            return 0.0, self.excesses.mean_of(self._relative)
        shape = self.excesses.mean_of(np.log1p(theta * self._relative))
        return shape, shape / theta

    def cost(self, tilt: float) -> float:
        """Minus the best mean log-likelihood at `tilt`, over shapes of at least MIN_SHAPE."""
        shape, scale = self.best(tilt)
        if shape < MIN_SHAPE:
            return -math.log(-math.expm1(tilt))
        return math.log(scale) + shape + 1


def maximum_likelihood(excesses: Sample) -> ParetoFit:
    """The global maximum over shapes of at least MIN_SHAPE, for positive excesses."""
    profile = ProfileLikelihood(excesses)
    # Once theta y is large for the least excess too, the likelihood only falls.
    reach = min(math.log(profile.unit) - math.log(excesses.values[0]) + 5, MAX_TILT)
    grid = np.sinh(np.linspace(math.asinh(MIN_TILT), math.asinh(reach), 32))
    costs = np.array([math.inf, *map(profile.cost, grid), math.inf])
    dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] <= costs[2:]))
    searches = [
        optimize.minimize_scalar(
            profile.cost,
            bounds=(grid[max(dip - 1, 0)], grid[min(dip + 1, grid.size - 1)]),
            method="bounded",
            options={"xatol": 1e-10},
        )
        for dip in dips[dips > 0]  # the first point stands for the uniform law, handled below
    ]
    found = min(searches, key=lambda search: search.fun, default=None)
    if found is None or found.fun >= 0:  # the uniform law up to the largest excess costs 0
        return ParetoFit(MIN_SHAPE, profile.unit, MIN_TILT)
    shape, scale = profile.best(found.x)
    return ParetoFit(shape, scale * profile.unit, float(found.x))


def standard_errors(excesses: Sample, shape: float, scale: float) -> tuple[float, float]:
    """Of the fitted shape and scale, from the observed information; NaN for an irregular fit."""
    if shape <= REGULAR_SHAPE:
        return math.nan, math.nan
    z = excesses.values / scale
    a = shape * z
    ratio = z / (1 + a)
    # z^3 times the second derivative of log(1 + a) / a, whose closed form cancels near a = 0.
    small = np.abs(a) < 1e-3
    bend = np.empty_like(z)
    bend[small] = z[small] ** 3 * np.polyval([-10 / 3, 12 / 5, -3 / 2, 2 / 3], a[small])
    share = shape * ratio[~small]
    bend[~small] = (2 * np.log1p(a[~small]) - 2 * share - share**2) / shape**3
    in_shape = excesses.mean_of(bend - ratio**2)
    in_log_scale = excesses.mean_of((1 + shape) * ratio / (1 + a))
    cross = excesses.mean_of(ratio * (z - 1) / (1 + a))
    determinant = (in_shape * in_log_scale - cross**2) * excesses.effective_size
    if determinant <= 0:
        return math.nan, math.nan
    return math.sqrt(in_log_scale / determinant), scale * math.sqrt(in_shape / determinant)
