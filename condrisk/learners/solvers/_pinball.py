"""The pinball loss, its smoothed form, and the quantile that minimises it.

The pinball loss of a residual r is max(level r, (level - 1) r), and its derivative in r is called
the row's slope. Averaged over a band of half-width h, the loss is quadratic within h of zero and
linear outside, so its Hessian comes from the rows in the band alone.
"""

import math

import numpy as np

from condrisk._backend import Array, namespace


def pinball(residuals: Array, level: float) -> Array:
    return namespace(residuals).maximum(level * residuals, (level - 1) * residuals)


def smooth_slopes(residuals: Array, level: float, band: float) -> Array:
    slopes = residuals * (0.5 / band)
    slopes += level - 0.5
    return namespace(residuals).clip(slopes, level - 1, level)


def smooth_loss(residuals: Array, level: float, band: float) -> Array:
    xp = namespace(residuals)
    inside = xp.clip(band - xp.abs(residuals), 0.0, math.inf)
    return pinball(residuals, level) + inside**2 / (4 * band)


def left_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The least value with at least `level` of the weight at or below it."""
    level = min(level, 1.0) * (1 - 1e-12)  # rounding must not carry a tie to the next value
    if weights.min() == weights.max():
        rank = math.ceil(level * values.size) - 1
        return float(np.partition(values, rank)[rank])
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))
