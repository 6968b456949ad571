"""One pass over the rows, leaving sums that add across blocks, calls and machines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace, spans, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.features._inplace import filled, into
from condrisk.learners.solvers._blocks import MEMORY, Blocks, assign

_LARGEST_SMALLEST_COUNT = 12
_TREND_ROWS = 256
_BLOCK_CELLS = 1 << 17


@dataclass(frozen=True)
class Sums:
    """With A = [1, layer(Z)] and row weights W: `gram` A'WA, `cross` A'WY, `squares` diag Y'WY.

    `count` is the number of observations. `rounding` is the epsilon of the blocks' dtype, and
    `magnitudes` the sum of squares of each unit as it was multiplied, which scales its error.
    Sums add if their rows share a scaler and their weights a unit.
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


class Sweep:
    """Passes over A = [1, layer(Z)] in blocks of `dtype`. With `hold`, the first keeps its blocks.

    Most of a unit is its linear trend, whose rounding in float32 would bury the rest. So the
    trend is taken out of each block, and put back into the float64 sums.
    """

    def __init__(
        self, layer: HiddenLayer, rows: Rows, dtype: Any, memory: int, hold: bool = False
    ) -> None:
        self._layer, self._rows, self._dtype, self._memory = layer, rows, dtype, memory
        self._q, self._p = 1 + layer.linear, 1 + layer.width
        self._detrend = dtype != rows.xp.float64 and layer.units > 0
        trend = _trend(layer, rows) if self._detrend else np.zeros((layer.units, self._q))
        self._trend = like(trend, rows.X, dtype)
        self._hold, self._held = hold, list[tuple[slice, Array]]()

    def sums(self, Y: Array) -> Sums:
        """Every sum, for targets Y, (n, k)."""
        rows, xp, p, q, k = self._rows, self._rows.xp, self._p, self._q, Y.shape[1]
        # A few targets ride in the block, so that one symmetric product gives every sum.
        riding = k <= p
        product = filled((p + k if riding else p, p + k), 0.0, Y, self._dtype)
        total, held = filled(product.shape, 0.0, Y), []
        for span, block in self._blocks(k):
            assign(block[p:, :], Y[span, :].T)
            if rows.weights is not None:
                block *= xp.astype(xp.sqrt(rows.weights[span]), self._dtype, copy=False)
            into(product, "matmul", block if riding else block[:p, :], block.T)
            total += product
            if self._hold:
                held.append((span, xp.asarray(block[:p, :], copy=True)))
        self._held = held
        host, trend = to_host(total), to_host(self._trend)
        count, magnitudes = observations(rows.weights, rows.n), np.diag(host)[q:p].copy()
        host[q:p, :] += trend @ host[:q, :]
        host[:, q:p] += host[:, :q] @ trend.T
        rounding = float(xp.finfo(self._dtype).eps)
        return Sums(host[:p, :p], host[:p, p:], self._squares(Y), count, rounding, magnitudes)

    def retarget(self, sums: Sums, Y: Array) -> Sums:
        """`sums` for other targets, without the Gram product."""
        xp, weights, q = self._rows.xp, self._rows.weights, self._q
        total = filled((self._p, Y.shape[1]), 0.0, Y)
        for span, block in self._held or self._blocks(0):
            targets = Y[span, :]
            if weights is not None:
                roots = xp.sqrt(weights[span])
                targets = targets * roots[:, None]
                if not self._held:
                    block *= xp.astype(roots, self._dtype, copy=False)
            total += block @ xp.astype(targets, self._dtype, copy=False)
        cross = to_host(total)
        cross[q:] += to_host(self._trend) @ cross[:q]
        return replace(sums, cross=cross, squares=self._squares(Y))

    def _blocks(self, spare: int) -> Iterator[tuple[slice, Array]]:
        X, q = self._rows.X, self._q
        scaler = self._rows.scaler
        blocks = Blocks(self._layer, X, self._dtype, scaler, spare=spare, memory=self._memory)
        for span in spans(self._rows.n, blocks.size):
            block = blocks(X[span, :])
            if self._detrend:
                units, part = block[q : self._p, :], blocks.scratch[:, : block.shape[1]]
                into(part, "matmul", self._trend, block[:q, :])
                units -= part
            yield span, block

    def _squares(self, Y: Array) -> np.ndarray:
        weights, total = self._rows.weights, filled((Y.shape[1],), 0.0, Y)
        size = min(Y.shape[0], max(1, _BLOCK_CELLS // Y.shape[1]))
        ones = filled((size,), 1.0, Y)
        for span in spans(Y.shape[0], size):
            part = Y[span, :]
            total += (ones[: part.shape[0]] if weights is None else weights[span]) @ (part * part)
        return to_host(total)


def _trend(layer: HiddenLayer, rows: Rows) -> np.ndarray:
    """The units' regression on the intercept and the linear columns, from a few rows."""
    step = max(1, rows.n // (_TREND_ROWS + 4 * rows.d))
    H = layer(to_host(rows.scaler(rows.X[::step, :])))
    linear = np.column_stack([np.ones(len(H)), H[:, : layer.linear]])
    moments = linear.T @ linear + np.eye(linear.shape[1])
    return np.linalg.solve(moments, linear.T @ H[:, layer.linear :]).T


def observations(weights: Array | None, n: int) -> float:
    """How many observations n rows stand for, given weights of mean 1.

    Weights in the ratios of whole numbers are repeats, and count in full. Any others are
    importance weights, and give Kish's effective sample size.
    """
    if weights is None:
        return float(n)
    xp, rate = namespace(weights), repeats_per_weight(weights)
    if rate is None:
        return n / float(xp.mean(weights * weights))
    return float(xp.sum(xp.round(rate * weights)))


def repeats_per_weight(weights: Array) -> float | None:
    """The least factor that makes every weight a whole number, if there is a modest one."""
    xp = namespace(weights)
    return next(whole_factors(weights, float(xp.min(weights))), None)


def whole_factors(weights: Array, smallest: float) -> Iterator[float]:
    """The rising factors that make these weights whole, and `smallest` a modest whole number."""
    xp = namespace(weights)
    # Past this ratio every float64 passes for a whole number.
    if float(xp.max(weights)) < 1e6 * smallest:
        for repeats in range(1, _LARGEST_SMALLEST_COUNT + 1):
            counts = weights * (repeats / smallest)
            if float(xp.max(xp.abs(counts - xp.round(counts)))) < 1e-8:
                yield repeats / smallest
