"""The hidden layer a block of rows at a time, in buffers that are made once."""

from typing import Any

import array_api_compat as compat
import numpy as np

from condrisk._backend import MEMORY, Array, assign, filled, into, like, namespace, within_free
from condrisk.learners.data._rows import Scaler
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._trend import Trend

WIDEST_FUSED = 1200
"""Past this, the kernel's Gram sum leaves the cache, and BLAS does better on its blocks."""

_BYTES_PER_CELL = 16  # a float64 block and its scratch
_CACHE_CELLS = 1 << 17
_MIN_HOST_ROWS = 1500
_DEVICE_CELLS = 1 << 26


def block_rows(width: int, reference: Array, memory: int = MEMORY) -> int:
    """Rows to a block: near the cache on a CPU, and a share of the free memory on a GPU."""
    cells = max(_CACHE_CELLS, _MIN_HOST_ROWS * (width + 1))
    if compat.is_cupy_array(reference):
        cells = within_free(_DEVICE_CELLS * 2 * _BYTES_PER_CELL, reference) // (2 * _BYTES_PER_CELL)
    rows = min(cells, memory // _BYTES_PER_CELL) // (width + 1)
    # An odd multiple of 16 stays aligned, and is no power of two, which would thrash the cache.
    return 16 * (rows // 16 | 1)


class FeatureBlocks:
    """Turns up to `size` rows of X into [1, layer(Z)] transposed. Each call overwrites the last.

    Parameters
    ----------
    layer : HiddenLayer
    X : array of shape (n, columns)
        Sets the device and the greatest size.
    dtype : float32 or float64
    scaler : Scaler, optional
        Z is `scaler(X)`, or X itself if there is none.
    trend : Trend, optional
        Is taken out of the units.
    spare : int
        Rows to leave below each block, for the caller to fill.
    memory : int
        The bytes that a block and its scratch may take.

    Attributes
    ----------
    size : int
    kernel : LayerKernel or None
        The compiled kernel that makes the blocks, if any does.
    """

    def __init__(
        self,
        layer: HiddenLayer,
        X: Array,
        dtype: Any,
        scaler: Scaler | None = None,
        *,
        trend: Trend | None = None,
        spare: int = 0,
        memory: int = MEMORY,
    ) -> None:
        self.size = max(1, min(X.shape[0], block_rows(layer.width, X, memory)))
        self.kernel = layer.compiled(X, dtype, scaler, None if trend is None else trend.rest)
        self._layer, self._xp = layer, namespace(X)
        if self.kernel is None:
            self._block = filled((1 + layer.width + spare, self.size), 1.0, X, dtype)
            self._make_buffers(X, scaler, trend)
        else:
            self._block = np.empty((1 + layer.width + spare, self.size), dtype, order="F")

    def __call__(self, X: Array) -> Array:
        """(m, columns of X) -> (1 + width + spare, m). The spare rows are the caller's to fill."""
        m, q, p = X.shape[0], 1 + self._layer.linear, 1 + self._layer.width
        block = self._block[:, :m]
        if self.kernel is not None:
            self.kernel.features(X, block[:p, :].T)
            return block
        inputs, scratch = self._inputs[:, :m], self._scratch[:, :m]
        assign(inputs[1:, :], self._standardised(X))
        block[:q, :] = inputs[:q, :]
        if self._layer.units:
            units = block[q:p, :]
            self._fill(inputs, units, scratch)
            if self._trend is not None:
                into(scratch, "matmul", self._trend, block[:q, :])
                units -= scratch
        return block

    def _make_buffers(self, X: Array, scaler: Scaler | None, trend: Trend | None) -> None:
        xp, d = self._xp, X.shape[1] if scaler is None else scaler.columns.size
        self._scratch = filled((self._layer.units, self.size), 0.0, self._block)
        self._inputs = filled((1 + d, self.size), 1.0, self._block)
        self._fill = self._layer.bind(self._block)
        self._trend = None if trend is None else like(trend.matrix, self._block)
        self._columns = self._centre = self._gain = None
        if scaler is not None:
            self._centre = like(scaler.centre[:, None], X, xp.float64)
            self._gain = like(1 / scaler.scale[:, None], X, xp.float64)
            self._standard = filled((d, self.size), 0.0, X, xp.float64)
            if d < X.shape[1]:
                self._columns = like(scaler.columns, X, xp.int64)

    def _standardised(self, X: Array) -> Array:
        if self._centre is None:
            return X.T
        if self._columns is not None:
            X = self._xp.take(X, self._columns, axis=1)
        # In float64 whatever the block's dtype, or a large offset would take every digit.
        standard = self._standard[:, : X.shape[0]]
        standard[...] = X.T
        standard -= self._centre
        standard *= self._gain
        return standard
