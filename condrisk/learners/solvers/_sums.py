"""One pass over the rows, leaving sums that add across blocks, calls and machines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from condrisk._backend import MEMORY, Array, assign, filled, into, like, spans, to_host
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.data._rows import Rows, rows_to_sum
from condrisk.learners.data._weights import observations
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._blocks import WIDEST_FUSED, FeatureBlocks
from condrisk.learners.solvers._trend import Trend

_BLOCK_CELLS = 1 << 17


@dataclass(frozen=True)
class Sums:
    """All that least squares needs of some rows, with A = [1, layer(Z)] and row weights W.

    Sums add if their rows share a scaler and their weights a unit.

    Attributes
    ----------
    gram, cross, squares : ndarray of shape (p, p), (p, k) and (k,)
        A'WA, A'WY and the diagonal of Y'WY.
    count : float
        The number of observations.
    rounding : float
        The epsilon of the blocks' dtype.
    magnitudes : ndarray of shape (units,)
        The sum of squares of each unit as it was multiplied, which scales its error.
    """

    gram: np.ndarray
    cross: np.ndarray
    squares: np.ndarray
    count: float
    rounding: float
    magnitudes: np.ndarray

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.cross + other.cross,
            self.squares + other.squares,
            self.count + other.count,
            max(self.rounding, other.rounding),
            self.magnitudes + other.magnitudes,
        )


def accumulate(layer: HiddenLayer, rows: Rows, Y: Array, dtype: Any, memory: int = MEMORY) -> Sums:
    """Products of blocks in `dtype`, added up in float64."""
    return Sweep(layer, rows, dtype, memory).sums(Y)


def gram(layer: HiddenLayer, rows: Rows) -> np.ndarray:
    """A'WA alone, in float64."""
    no_targets = filled((rows.n, 0), 0.0, rows.X, rows.xp.float64)
    return Sweep(layer, rows, rows.xp.float64, MEMORY).products(no_targets)


class Sweep:
    """Passes over A = [1, layer(Z)] in blocks of `dtype`. With `hold`, its blocks are kept.

    In float32, the units' trend is taken out of each block, and put back into the float64 sums.
    """

    def __init__(
        self, layer: HiddenLayer, rows: Rows, dtype: Any, memory: int, hold: bool = False
    ) -> None:
        self._layer, self._rows, self._dtype, self._memory = layer, rows, dtype, memory
        self._q, self._p = 1 + layer.linear, 1 + layer.width
        narrow = dtype != rows.xp.float64 and layer.units > 0
        self._trend = Trend.of(layer, rows) if narrow else None
        self._hold, self._held = hold, list[tuple[slice, Array]]()

    def sums(self, Y: Array) -> Sums:
        """Every sum, for targets Y, (n, k)."""
        rows, p, q, total = self._rows, self._p, self._q, self.products(Y)
        count, magnitudes = observations(rows.weights, rows.n), np.diag(total)[q:p].copy()
        if self._trend is not None:
            total[q:p, :] += self._trend.matrix @ total[:q, :]
            total[:, q:p] += total[:, :q] @ self._trend.matrix.T
        rounding = float(rows.xp.finfo(self._dtype).eps)
        return Sums(total[:p, :p], total[:p, p:], self._squares(Y), count, rounding, magnitudes)

    def retarget(self, sums: Sums, Y: Array) -> Sums:
        """`sums` for other targets, without the Gram product."""
        xp, weights, q = self._rows.xp, self._rows.weights, self._q
        total = filled((self._p, Y.shape[1]), 0.0, Y)
        for span, block in self._held or self._weighted(self._blocks(0)):
            targets = (
                Y[span, :] if weights is None else Y[span, :] * xp.sqrt(weights[span])[:, None]
            )
            total += sum_over_rows(block, xp.astype(targets, self._dtype, copy=False))
        cross = to_host(total)
        if self._trend is not None:
            cross[q:] += self._trend.matrix @ cross[:q]
        return replace(sums, cross=cross, squares=self._squares(Y))

    def fitted(self, coefficients: np.ndarray) -> Array:
        """Host coefficients (k, p) times A transposed, (k, n), on float64 rows, as weighted."""
        rows = self._rows
        left = like(coefficients, rows.X, rows.xp.float64)
        out = filled((len(coefficients), rows.n), 0.0, left)
        for span, block in self._held or self._weighted(self._blocks(0)):
            into(out[:, span], "matmul", left, block)
        return out

    def products(self, Y: Array) -> np.ndarray:
        """At least the first p rows of B'WB, where B = [A less its trend, Y]."""
        rows, p, k = self._rows, self._p, Y.shape[1]
        # A few targets ride in the block, so that one symmetric product gives every sum.
        blocks, riding = self._blocks(k), k <= p
        if blocks.kernel is not None and riding and p + k <= WIDEST_FUSED:
            return blocks.kernel.gram(rows.X, Y, rows.weights, self._memory)
        product = filled((p + k if riding else p, p + k), 0.0, Y, self._dtype)
        total = filled(product.shape, 0.0, Y)
        for _, block in self._weighted(blocks, Y):
            total += sum_over_rows(block if riding else block[:p, :], block.T, product)
        return to_host(total)

    def _blocks(self, spare: int) -> FeatureBlocks:
        X, scaler, memory = self._rows.X, self._rows.scaler, self._memory
        return FeatureBlocks(
            self._layer, X, self._dtype, scaler, trend=self._trend, spare=spare, memory=memory
        )

    def _weighted(
        self, blocks: FeatureBlocks, Y: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Blocks of [A, Y] transposed, times the roots of the weights."""
        rows, xp, held = self._rows, self._rows.xp, []
        for span in spans(rows.n, blocks.size):
            block = blocks(rows.X[span, :])
            if Y is not None and Y.shape[1]:
                assign(block[self._p :, :], Y[span, :].T)
            if rows.weights is not None:
                block *= xp.astype(xp.sqrt(rows.weights[span]), self._dtype, copy=False)
            if self._hold:
                held.append((span, xp.asarray(block[: self._p, :], copy=True)))
            yield span, block
        self._held = held

    def _squares(self, Y: Array) -> np.ndarray:
        weights, total = self._rows.weights, filled((Y.shape[1],), 0.0, Y)
        size = min(Y.shape[0], rows_to_sum(Y))
        ones = filled((size,), 1.0, Y)
        for span in spans(Y.shape[0], size):
            part = Y[span, :]
            total += (ones[: part.shape[0]] if weights is None else weights[span]) @ (part * part)
        return to_host(total)
