"""One pass over the rows, leaving sums that add across blocks, calls and machines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace, spans, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.features._inplace import filled, into
from condrisk.learners.solvers._blocks import MEMORY, Blocks, assign

_LARGEST_SMALLEST_COUNT = 12
_TREND_ROWS = 256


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
    """Products of blocks in `dtype`, added up in float64.

    Most of a unit is its linear trend, whose rounding in float32 would bury the rest. So the
    trend is taken out of each block, and put back into the float64 sums.
    """
    xp, p, k = rows.xp, 1 + layer.width, Y.shape[1]
    # A few targets ride in the block, so that one symmetric product gives every sum.
    riding = k <= p
    blocks = Blocks(layer, rows.X, dtype, rows.scaler, spare=k, memory=memory)
    product = filled((p + k if riding else p, p + k), 0.0, Y, dtype)
    total, squares = filled(product.shape, 0.0, Y), filled((k,), 0.0, Y)
    q, detrend = 1 + layer.linear, dtype != xp.float64 and layer.units > 0
    trend = like(_trend(layer, rows) if detrend else np.zeros((layer.units, q)), Y, dtype)
    for span in spans(rows.n, blocks.size):
        block = blocks(rows.X[span, :])
        if detrend:
            units, part = block[q:p, :], blocks.scratch[:, : block.shape[1]]
            into(part, "matmul", trend, block[:q, :])
            units -= part
        assign(block[p:, :], Y[span, :].T)
        if rows.weights is not None:
            block *= xp.astype(xp.sqrt(rows.weights[span]), dtype, copy=False)
        into(product, "matmul", block if riding else block[:p, :], block.T)
        total += product
        squares += xp.sum(block[p:, :] ** 2, axis=1)
    host, rounding = to_host(total), float(xp.finfo(dtype).eps)
    count, magnitudes = observations(rows.weights, rows.n), np.diag(host)[q:p].copy()
    host[q:p, :] += to_host(trend) @ host[:q, :]
    host[:, q:p] += host[:, :q] @ to_host(trend).T
    return Sums(host[:p, :p], host[:p, p:], to_host(squares), count, rounding, magnitudes)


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
    xp = namespace(weights)
    smallest = float(xp.min(weights))
    # Past this ratio every float64 passes for a whole number.
    if float(xp.max(weights)) < 1e6 * smallest:
        for repeats in range(1, _LARGEST_SMALLEST_COUNT + 1):
            counts = weights * (repeats / smallest)
            if float(xp.max(xp.abs(counts - xp.round(counts)))) < 1e-8:
                return float(xp.sum(xp.round(counts)))
    return n / float(xp.mean(weights * weights))
