"""A Cox-Ingersoll-Ross default intensity."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._backend import Array, namespace
from condrisk._checks import check_number
from condrisk.scenarios._normal import normal_cdf

_SWITCH = 1.5
_TINY = 1e-100


@dataclass(frozen=True)
class CIR:
    """A default intensity: dh = mean_reversion (long_run - h) dt + volatility sqrt(h) dW.

    The dynamics are under the base currency's measure. Feller's condition is not needed.

    Parameters
    ----------
    intensity : float
        Today's h, per year.
    mean_reversion : float
        The speed at which h returns to `long_run`, per year.
    long_run : float
        The mean of h in the long run.
    volatility : float
        The factor on sqrt(h) dW.
    """

    intensity: float
    mean_reversion: float
    long_run: float
    volatility: float

    def __post_init__(self) -> None:
        check_number(self.intensity, "intensity", at_least=0, at_most=100)
        check_number(self.mean_reversion, "mean_reversion", above=0, at_most=100)
        check_number(self.long_run, "long_run", at_least=0, at_most=100)
        check_number(self.volatility, "volatility", above=0, at_most=5)

    def survival(self, t: Any) -> Any:
        """Compute today's probability of no default by a time: E exp(-integral of h).

        Parameters
        ----------
        t : float or array
            Years from today.

        Returns
        -------
        float or ndarray
            In the shape of `t`.
        """
        speed, variance, t = self.mean_reversion, self.volatility**2, np.asarray(t)
        root = math.sqrt(speed**2 + 2 * variance)
        grown, gap = -np.expm1(-root * t), variance / (root + speed)
        level = -gap * t - np.log1p(-gap * grown / root)
        slope = grown / (root - gap * grown)
        return np.exp(2 * speed * self.long_run / variance * level - slope * self.intensity)

    def step(self, intensity: Array, dt: float, normal: Array) -> Array:
        """Advance the intensity by Andersen's quadratic-exponential scheme.

        Unlike the exact law it is driven by one normal, which can be correlated with the market.

        Parameters
        ----------
        intensity : array
            The intensity now.
        dt : float
            The step, in years.
        normal : array
            A standard normal draw for each entry of `intensity`.

        Returns
        -------
        array
            The intensity `dt` later: never negative, with the exact mean and variance.

        References
        ----------
        Andersen, "Efficient Simulation of the Heston Stochastic Volatility Model".
        """
        xp = namespace(intensity)
        pull = -math.expm1(-self.mean_reversion * dt)
        kept, gained = intensity * (1 - pull), self.long_run * pull
        mean = xp.clip(kept + gained, min=_TINY)
        variance = self.volatility**2 * pull / self.mean_reversion * (kept + gained / 2)
        ratio = xp.clip(variance / mean**2, min=_TINY)
        inverse = 2 / xp.clip(ratio, max=_SWITCH)
        centre = inverse - 1 + xp.sqrt(inverse * (inverse - 1))
        quadratic = mean / (1 + centre) * (xp.sqrt(centre) + normal) ** 2
        positive = 2 / (ratio + 1)
        tail = xp.clip(normal_cdf(-normal), min=_TINY)
        exponential = mean / positive * xp.clip(xp.log(positive / tail), min=0.0)
        return xp.where(ratio <= _SWITCH, quadratic, exponential)
