"""The matrix A = [1, layer(Z)], held whole if it fits the budget and rebuilt by blocks if not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from condrisk._backend import Array, assign, filled, like, namespace, spans, to_host, within_free
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._blocks import WIDEST_FUSED, FeatureBlocks


def pick(array: Array, index: Array) -> Array:
    """The rows of `array` at `index`, which is on the same device."""
    # NumPy's take would first copy the whole of a strided array.
    if isinstance(array, np.ndarray):
        return array[index]
    return namespace(array).take(array, index, axis=0)


def rows_within(memory: int, p: int) -> int:
    """The most rows of p columns that an exact solve may take, in `memory` bytes."""
    return memory // (64 * p)


class DesignMatrix:
    """Products with A. Vectors over rows are float64 on the device; all else is on the host.

    Parameters
    ----------
    layer : HiddenLayer
    rows : Rows
    dtype : float32 or float64
        The precision of A.
    memory : int
        Half of these bytes may hold A. The rest is for blocks and for `take`, whose callers
        should ask for no more than `rows_within` it.
    """

    def __init__(self, layer: HiddenLayer, rows: Rows, dtype: Any, memory: int) -> None:
        self.xp, self.n, self.p = rows.xp, rows.n, 1 + layer.width
        memory = within_free(memory, rows.X)
        self._X, self.dtype = rows.X, dtype
        self._blocks = FeatureBlocks(layer, rows.X, dtype, rows.scaler, memory=memory // 8)
        # Making rows afresh in the cache costs less than fetching and widening the held ones.
        fused = self.p <= WIDEST_FUSED
        self._exact = layer.compiled(rows.X, self.xp.float64, rows.scaler) if fused else None
        self._memory, self._held = memory // 8, None
        if self.n * self.p * self.xp.finfo(dtype).bits // 8 <= memory // 2:
            held = self.xp.empty((self.n, self.p), dtype=dtype, device=rows.X.device)
            if self._blocks.kernel is not None:
                self._blocks.kernel.features(rows.X, held)
            else:
                for span, block in self._every_block():
                    held[span, :] = block
            self._held = held

    def times(self, beta: np.ndarray) -> Array:
        """A beta."""
        if self._held is None and self._blocks.kernel is not None:
            return self._blocks.kernel.readout(self._X, beta[:, None])[:, 0].astype(np.float64)
        vector, out = like(beta, self._X, self.dtype), self._zeros(self.n)
        for span, block in self._every_block():
            assign(out[span], block @ vector)
        return out

    def total(self, values: Array) -> np.ndarray:
        """A' values. Only rows with a value are visited, where those are few."""
        xp, out = self.xp, self._zeros(self.p)
        index = xp.nonzero(values != 0)[0]
        if index.shape[0] < self.n // 4:
            for span, block in self._blocks_at(index):
                out += pick(values, index[span]) @ block
        else:
            values = xp.astype(values, self.dtype, copy=False)
            for span, block in self._every_block():
                out += sum_over_rows(values[span], block)
        return to_host(out)

    def gram(self, index: Array, weights: Array) -> np.ndarray:
        """A' diag(weights) A over the rows at `index`, which `weights` follows."""
        if self._exact is not None:
            return self._exact.gram(pick(self._X, index), None, weights, self._memory)
        out, roots = self._zeros(self.p, self.p), self.xp.sqrt(weights)
        for span, block in self._blocks_at(index):
            block *= roots[span][:, None]
            out += block.T @ block
        return to_host(out)

    def take(self, index: Array) -> Array:
        """A fresh float64 copy of the rows at `index`."""
        out = self._zeros(index.shape[0], self.p)
        for span, block in self._blocks_at(index):
            out[span, :] = block
        return out

    def release(self) -> None:
        """Give back the memory that holds A."""
        self._held = None

    def _zeros(self, *shape: int) -> Array:
        return filled(shape, 0.0, self._X, self.xp.float64)

    def _every_block(self) -> Iterator[tuple[slice, Array]]:
        for span in spans(self.n, self._blocks.size):
            held = self._held
            yield span, self._blocks(self._X[span, :]).T if held is None else held[span, :]

    def _blocks_at(self, index: Array) -> Iterator[tuple[slice, Array]]:
        for span in spans(index.shape[0], self._blocks.size):
            if self._held is None:
                block = self._blocks(pick(self._X, index[span])).T
            else:
                block = pick(self._held, index[span])
            yield span, self.xp.astype(block, self.xp.float64, copy=self._held is None)
