"""The generalised extreme value law, H(x) = exp(-(1 + shape (x - location) / scale)^(-1 / shape)).

Source: McNeil, Frey and Embrechts, Quantitative Risk Management, section 5.1. Every formula is
continuous through shape 0, the Gumbel law.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from condrisk.learners.tails.numerics import _pareto

# Nearer to shape 0 than this, the closed form of the shortfall cancels.
_NEAR_GUMBEL = 1e-5


@dataclass(frozen=True, eq=False)
class GEV:
    """One law, or with arrays for parameters many. `hazard` stands for -log H(x)."""

    shape: Any
    location: Any
    scale: Any

    def quantile(self, hazard: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.location + _pareto.quantile(hazard, self.shape, self.scale)

    def survival(self, loss: Any) -> np.ndarray:
        """1 - H(loss), which is 0 or 1 outside the support."""
        z = (loss - self.location) / self.scale
        shape = np.where(self.shape == 0, 1e-100, self.shape)
        with np.errstate(divide="ignore", over="ignore"):
            return -np.expm1(-np.exp(-np.log1p(np.maximum(shape * z, -1.0)) / shape))

    def shortfall(self, levels: np.ndarray) -> np.ndarray:
        """The mean of one law's quantile function above each level; infinity from shape 1 on."""
        if self.shape >= 1:
            return np.full(levels.shape, math.inf)
        if abs(self.shape) >= _NEAR_GUMBEL:
            standard = _standard_shortfall(levels, self.shape)
        else:
            low, high = (_standard_shortfall(levels, s) for s in (-_NEAR_GUMBEL, _NEAR_GUMBEL))
            standard = low + (high - low) * (self.shape / _NEAR_GUMBEL + 1) / 2
        return np.maximum(self.location + self.scale * standard, self.quantile(-np.log(levels)))


def _standard_shortfall(levels: np.ndarray, shape: float) -> np.ndarray:
    lower_gamma = special.gamma(1 - shape) * special.gammainc(1 - shape, -np.log(levels))
    return (lower_gamma / (1 - levels) - 1) / shape
