"""A law of excesses made of generalised Pareto pieces, so that its shape may drift.

At depth d = -log P(Y > y), the slope dy/dd of the quantile function is the local Pareto scale, and
the slope of its logarithm is the local shape. One Pareto law is a straight line in log scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from condrisk._schema import floats, saved_as
from condrisk.learners.tails.numerics import _pareto

# Levels in float64 end at depth 37, but a shape near 1 draws its mean from far beyond that.
DEPTHS = np.expm1(np.linspace(0, np.log(101), 120))
_MAX_LOG_SCALE = 690.0


@saved_as(
    "tail.curve",
    excesses=floats("*"),
    scales=floats("*"),
    shapes=floats("*"),
    mean_excesses=floats("*"),
)
@dataclass(frozen=True, eq=False)
class PiecewisePareto:
    """The excess, local scale, shape and mean excess at each of DEPTHS; the last piece runs on."""

    excesses: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    mean_excesses: np.ndarray

    @classmethod
    def of(cls, log_scales: np.ndarray) -> "PiecewisePareto":
        """From the log of the local scale at each of DEPTHS."""
        steps = np.diff(DEPTHS)
        shapes = np.diff(log_scales) / steps
        scales = np.exp(np.clip(log_scales, -_MAX_LOG_SCALE, _MAX_LOG_SCALE))
        with np.errstate(over="ignore"):
            rises = _pareto.quantile(np.exp(-steps), shapes, scales[:-1])
            excesses = np.append(0.0, np.cumsum(rises))
            means = np.full(DEPTHS.size, np.inf)
            if shapes[-1] < 1:
                pieces = np.append(_discounted(steps, shapes), 1 / (1 - shapes[-1]))
                logs = np.log(pieces) + log_scales - DEPTHS
                means = np.exp(np.logaddexp.accumulate(logs[::-1])[::-1] + DEPTHS)
        return cls(excesses, scales, np.append(shapes, shapes[-1]), means)

    def quantile(self, survival: np.ndarray) -> np.ndarray:
        piece, into = _locate(survival)
        rise = _pareto.quantile(np.exp(-into), self.shapes[piece], self.scales[piece])
        return np.minimum(self.excesses[piece] + rise, self.excesses[piece + 1])

    def shortfall(self, survival: np.ndarray) -> np.ndarray:
        piece, into = _locate(survival)
        shape, left = self.shapes[piece], np.diff(DEPTHS)[piece] - into
        within = self.scales[piece] * np.exp(shape * into) * _discounted(left, shape)
        return self.quantile(survival) + within + np.exp(-left) * self.mean_excesses[piece + 1]

    def survival(self, excess: np.ndarray) -> np.ndarray:
        pieces = np.searchsorted(self.excesses, excess, side="right") - 1
        depth = np.full(excess.shape, np.inf)
        for i in np.unique(pieces[np.isfinite(excess)]):
            here = (pieces == i) & np.isfinite(excess)
            into = _pareto.hazard(excess[here] - self.excesses[i], self.shapes[i], self.scales[i])
            depth[here] = DEPTHS[i] + into
        return np.exp(-depth)


def _locate(survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece that holds each survival probability, and the depth into it."""
    depth = -np.log(survival)
    piece = np.searchsorted(DEPTHS, depth, side="right") - 1
    return piece, depth - DEPTHS[piece]


def _discounted(length: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The integral of exp((shape - 1) d) from 0 to `length`."""
    return length * special.exprel((shape - 1) * length)
