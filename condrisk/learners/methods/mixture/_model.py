"""From the parts' chances, locations and scales to the mean, VaR and ES of their mixture."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from condrisk._backend import Array, filled, interpolate, namespace
from condrisk.errors import TailWarning
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.methods.staged._cascade import InStages

LEVELS = expit(np.linspace(-10.0, 16.0, 105))
"""Those at which a part's law is tabled."""

_FURTHEST_LEVEL = 1 - 1e-6
_BISECTIONS = 16


@dataclass(frozen=True)
class PartLaw:
    """The law of a part's standardised residual, uniform between its `quantiles` at `LEVELS`."""

    quantiles: np.ndarray

    @property
    def _survival(self) -> np.ndarray:
        return np.r_[1.0, 1 - LEVELS[1:-1], 0.0]

    @property
    def mean(self) -> float:
        return float(self.quantiles[0] + self._stop_losses[0])

    @property
    def _stop_losses(self) -> np.ndarray:
        areas = np.diff(self.quantiles) * (self._survival[1:] + self._survival[:-1]) / 2
        return np.r_[np.cumsum(areas[::-1])[::-1], 0.0]

    def survival(self, z: Array) -> Array:
        return interpolate(z, self.quantiles, self._survival)

    def stop_loss(self, z: Array) -> Array:
        """E (e - z)+: that at the next quantile, and the trapezium up to it."""
        xp, last = namespace(z), self.quantiles.size - 1
        inside = xp.clip(z, float(self.quantiles[0]), float(self.quantiles[-1]))
        places = np.arange(last + 1.0)
        above = xp.ceil(interpolate(inside, self.quantiles, places))
        tables = self.quantiles, self._survival, self._stop_losses
        edge, share, beyond = (interpolate(above, places, table) for table in tables)
        piece = (edge - inside) * (share + self.survival(inside)) / 2
        return beyond + piece + xp.clip(inside - z, 0.0, None)


@dataclass(frozen=True)
class Mixture(InStages):
    """y = location_k + scale_k e_k with chance p_k, where each e_k has one law for all X.

    The outputs are the first part's location and log-scale. Then come, for each later part, its
    location less the first's, its log-scale, and its log-odds against the parts before it.
    """

    laws: tuple[PartLaw, ...]

    def read(self, u: Array, measure: str, level: float) -> Array:
        parts = list(zip(self.laws, *parts_of(u), strict=True))
        if measure == "mean":
            return sum(p * (m + s * law.mean) for law, p, m, s in parts)
        if level > _FURTHEST_LEVEL:
            message = f"level {level:.12g} is beyond {_FURTHEST_LEVEL}, where a mixture's tails end"
            warnings.warn(f"{message}, so the risk may be understated", TailWarning, stacklevel=2)
        var = self._quantile(parts, level)
        if measure == "var":
            return var
        return var + sum(p * s * law.stop_loss((var - m) / s) for law, p, m, s in parts) / (
            1 - level
        )

    @staticmethod
    def _quantile(parts: list[tuple], level: float) -> Array:
        """By bisection between the parts' own quantiles. The last step is linear, and so exact."""
        xp = namespace(parts[0][1])

        def surplus(y: Array) -> Array:
            return sum(p * law.survival((y - m) / s) for law, p, m, s in parts) - (1 - level)

        own = [
            m + s * float(np.interp(level, 1 - law._survival, law.quantiles))
            for law, _, m, s in parts
        ]
        low, high = xp.min(xp.stack(own), axis=0), xp.max(xp.stack(own), axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = surplus(middle) > 0
            low, high = xp.where(short, middle, low), xp.where(short, high, middle)
        before, after = surplus(low), surplus(high)
        share = before / xp.clip(before - after, 1e-300, math.inf)
        return low + (high - low) * xp.clip(share, 0.0, 1.0)


def parts_of(u: Array) -> tuple[list[Array], list[Array], list[Array]]:
    """Each part's chance, location and scale, from a `Mixture`'s outputs."""
    xp, later = namespace(u), range(2, u.shape[1], 3)
    left, chances = filled((u.shape[0],), 1.0, u), list[Array]()
    for j in reversed(later):
        chances.insert(0, left * ACTIVATIONS["sigmoid"].value(u[:, j + 2]))
        left = left - chances[0]
    locations = [u[:, 0], *(u[:, 0] + u[:, j] for j in later)]
    return [left, *chances], locations, [xp.exp(u[:, j]) for j in (1, *(j + 1 for j in later))]
