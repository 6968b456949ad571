"""A risk model that holds a VaR and an ES for each fitted level, and serves only those."""

import math
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace
from condrisk.errors import InputError
from condrisk.learners._surfaces import RiskModel


@dataclass(frozen=True)
class ByLevel(RiskModel):
    """Outputs: the mean, the VaR at each of the rising `levels`, and each ES less its VaR.

    Output j is read as `offsets[j] + units[j]` times the surface's. Running maxima keep the
    levels from crossing, inside the training range or outside it.
    """

    levels: tuple[float, ...]
    offsets: np.ndarray
    units: np.ndarray

    def read(self, u: Array, measure: str, level: float) -> Array:
        xp, k = namespace(u), len(self.levels)
        u = u * like(self.units, u) + like(self.offsets, u)
        if measure == "mean":
            return u[:, 0]
        count = self._position(level) + 1
        var = u[:, 1 : 1 + count]
        if measure == "es":
            var = var + xp.clip(u[:, 1 + k : 1 + k + count], 0.0, None)
        return xp.max(var, axis=1)

    def _position(self, level: float) -> int:
        for position, fitted in enumerate(self.levels):
            if math.isclose(1 - fitted, 1 - level, rel_tol=1e-9):
                return position
        raise InputError(
            f"level {level} was not fitted, and this method serves only its own levels "
            f"{self.levels}. Add it to `levels`, or use method='staged', which serves any level."
        )
