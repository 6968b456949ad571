"""The linear trend of a layer's units, whose rounding in float32 would bury the rest of them."""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import to_host
from condrisk.kernels._layers import Units
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer

_ROWS = 256


@dataclass(frozen=True)
class Trend:
    """The units are near `matrix` times [1, linear columns]. `rest` is the formula of what is left.

    Any trend gives the same sums but for rounding, so a few rows settle it.
    """

    matrix: np.ndarray
    rest: Units | None = None

    @classmethod
    def of(cls, layer: HiddenLayer, rows: Rows) -> "Trend":
        formula = layer.formula()
        step = max(1, rows.n // (_ROWS + 4 * rows.d))
        Z = to_host(rows.scaler(rows.X[::step, :]))
        units = layer(Z)[:, layer.linear :]
        if formula is not None:
            return cls._along_projections(formula, Z[:, : layer.linear], units)
        linear = np.column_stack([np.ones(len(Z)), Z[:, : layer.linear]])
        moments = linear.T @ linear + np.eye(linear.shape[1])
        return cls(np.linalg.solve(moments, linear.T @ units).T.astype(np.float32))

    @classmethod
    def _along_projections(cls, formula: Units, Z: np.ndarray, units: np.ndarray) -> "Trend":
        """Each unit's regression on its own projection, which the kernel has at hand.

        On elliptical inputs, that is all the trend that a function of the projection has.
        """
        weights, mean = formula.weights[:, : 1 + Z.shape[1]], Z.mean(axis=0)
        directions, centred = weights[:, 1:], Z - mean
        moments = centred.T @ centred + np.eye(mean.size)
        variances = ((directions @ moments) * directions).sum(axis=1)
        covariances = ((units.T @ centred) * directions).sum(axis=1)
        slopes = np.divide(covariances, variances, np.zeros(len(weights)), where=variances > 0)
        slopes = slopes.astype(np.float32)
        matrix = slopes[:, None] * weights
        levels = units.mean(axis=0) - matrix @ np.r_[1.0, mean]
        matrix[:, 0] += levels
        return cls(matrix, replace(formula, slopes=-slopes, offsets=formula.offsets - levels))
