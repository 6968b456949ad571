"""Student's laws, continued through the normal to bounded ones, and their tails' moments.

The density is proportional to (1 + w x^2)^(-(1 + 1/w) / 2) for a tail weight w. A positive w is
Student's t with 1/w degrees of freedom, 0 is the normal, a negative w is a symmetric beta law, and
-1 is the uniform.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

UNIFORM = -1.0
# Just short of 3 degrees of freedom, where the third moment becomes infinite.
_HEAVIEST = 1 / 3 - 1e-12
# Closer to the normal than this, the beta functions lose more than the weight adds.
_NEAR_NORMAL = 1e-6
_DEPTHS, _DEPTH_WEIGHTS = special.roots_laguerre(32)


def quantile(survival: Any, weight: float) -> np.ndarray:
    """The x with P(X > x) = survival."""
    if abs(weight) < _NEAR_NORMAL:
        return -special.ndtri(survival)
    if weight > 0:
        return -special.stdtrit(1 / weight, survival)
    a = (1 - 1 / weight) / 2
    return (1 - 2 * special.betaincinv(a, a, survival)) / math.sqrt(-weight)


def shortfall(survival: Any, weight: float) -> np.ndarray:
    """The mean above that quantile x: (1 + w x^2) density(x) / ((1 - w) survival)."""
    if abs(weight) < _NEAR_NORMAL:
        return np.exp(-(special.ndtri(survival) ** 2) / 2) / (math.sqrt(2 * math.pi) * survival)
    if weight > 0:
        power = (1 - 1 / weight) / 2 * np.log1p(weight * quantile(survival, weight) ** 2)
        log_top = power - special.betaln(0.5, 0.5 / weight)
    else:
        a = (1 - 1 / weight) / 2
        gap = special.betaincinv(a, a, survival)  # from the end point, so that nothing cancels
        log_top = a * np.log(4 * gap * (1 - gap)) - special.betaln(0.5, a)
    return math.sqrt(abs(weight)) * np.exp(log_top) / ((1 - weight) * survival)


def survival(x: np.ndarray, weight: float) -> np.ndarray:
    """P(X > x)."""
    if abs(weight) < _NEAR_NORMAL:
        return special.ndtr(-x)
    if weight > 0:
        return special.stdtr(1 / weight, -x)
    a = (1 - 1 / weight) / 2
    return special.betainc(a, a, np.clip((1 - x * math.sqrt(-weight)) / 2, 0, 1))


def excess_moments(rate: float, weight: float) -> tuple[float, float]:
    """The root mean square and the skewness E[Y^3] / E[Y^2]^1.5 of the top `rate`'s excess Y."""
    x = float(quantile(rate, weight))
    if weight <= -_NEAR_NORMAL:  # near an end point the recurrence below cancels
        excess = quantile(rate * np.exp(-_DEPTHS), weight) - x
        second, third = _DEPTH_WEIGHTS @ excess**2, _DEPTH_WEIGHTS @ excess**3
    else:  # by parts, as the derivative of (1 + w x^2) density is -(1 - w) x density
        w = weight if weight >= _NEAR_NORMAL else 0.0
        first = float(shortfall(rate, w)) - x
        second = (1 + w * x * x - (1 - 3 * w) * x * first) / (1 - 2 * w)
        third = (2 * (1 + w * x * x) * first - (1 - 5 * w) * x * second) / (1 - 3 * w)
    return math.sqrt(second), float(third / second**1.5)


def matching_weight(rate: float, skewness: float) -> float:
    """The tail weight whose top `rate` has this skewness, and no lighter than the uniform."""

    def gap(weight: float) -> float:  # of reciprocals, which have no pole at the heavy end
        return 1 / skewness - 1 / excess_moments(rate, weight)[1]

    if gap(0.0) <= 0:
        return optimize.brentq(gap, 0.0, _HEAVIEST, xtol=1e-13)
    return UNIFORM if gap(UNIFORM) >= 0 else optimize.brentq(gap, UNIFORM, 0.0, xtol=1e-10)
