"""A readout on values and derivatives together, which is still one ridge regression.

A derivative is one more row of the design, with the features' slopes in place of the features.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from condrisk._backend import spans
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.features._projected import ProjectedLayer
from condrisk.learners.methods.differential._sample import FOLDS, Sample, Trust
from condrisk.learners.solvers._grouped import held_out_errors
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums

_GRID = np.logspace(-12, 1, 27)
_BLOCK_BYTES = 32 << 20


@dataclass(frozen=True)
class Equations:
    """A layer's normal equations on each fold: from the `values`, and from the `slopes`."""

    layer: HiddenLayer
    values: tuple[Sums, ...]
    slopes: tuple[Sums, ...]

    @classmethod
    def of(cls, layer: HiddenLayer, sample: Sample, trust: Trust, memory: int) -> "Equations":
        cells = (1 + layer.width) * (2 + 2 * sample.Z.shape[1])
        size = max(16, min(memory, _BLOCK_BYTES) // (8 * cells))
        values, slopes = [], []
        for fold in range(FOLDS):
            rows = np.flatnonzero(sample.folds == fold)
            blocks = [rows[span] for span in spans(rows.size, size)]
            values.append(reduce(add, (_of_values(layer, sample, trust, b) for b in blocks)))
            slopes.append(reduce(add, (_of_slopes(layer, sample, trust, b) for b in blocks)))
        return cls(layer, tuple(values), tuple(slopes))

    def without_values(self) -> "Equations":
        """The equations of the derivatives alone, under which the intercept is zero."""
        corner = np.zeros_like(self.values[0].gram)
        corner[0, 0] = 1
        blank = (replace(s, gram=corner * s.gram, cross=0 * s.cross) for s in self.values)
        return replace(self, values=tuple(blank))

    def without_slopes(self) -> "Equations":
        """The equations of the values alone."""
        blank = (replace(s, gram=0 * s.gram, cross=0 * s.cross) for s in self.slopes)
        return replace(self, slopes=tuple(blank))

    def best_penalty(self, first: int = 0) -> float:
        """By cross-validation among the folds from `first` on."""
        folds = list(map(add, self.values, self.slopes))[first:]
        total = reduce(add, folds).gram
        grid = _GRID * np.trace(total) / total[0, 0]
        errors = sum(
            held_out_errors(reduce(add, folds[:k] + folds[k + 1 :]), held, grid)[:, 0]
            for k, held in enumerate(folds)
        )
        return float(grid[np.argmin(errors)])

    def solved(self, penalty: float, without: int | None = None) -> Readout:
        """The readout on every fold, or on all but one."""
        folds = map(add, self.values, self.slopes)
        sums = reduce(add, (fold for k, fold in enumerate(folds) if k != without))
        return Readout(self.layer, *Spectrum.of(sums.gram).solve(sums, np.array([penalty])))


def _of_values(layer: HiddenLayer, sample: Sample, trust: Trust, rows: np.ndarray) -> Sums:
    block = np.column_stack([np.ones(rows.size), layer(sample.Z[rows]), sample.y[rows]])
    block *= np.sqrt(sample.weights[rows] * trust.values[rows])[:, None]
    return _as_sums(block.T @ block, rows.size)


def _of_slopes(layer: HiddenLayer, sample: Sample, trust: Trust, rows: np.ndarray) -> Sums:
    Z, weights = sample.Z[rows], sample.weights[rows] * trust.slopes[rows]
    targets, linear = sample.derivatives[rows] @ trust.root, trust.root[: layer.linear]
    products, p = np.zeros((layer.width + 2, layer.width + 2)), 1 + layer.linear
    products[1:p, 1:p] = weights.sum() * linear @ linear.T
    products[1:p, -1] = linear @ (weights @ targets)
    products[-1, -1] = weights @ np.sum(targets**2, axis=1)
    if layer.units:
        root = trust.root
        if isinstance(layer, ProjectedLayer):
            Z, root, layer = Z @ layer.directions, layer.directions.T @ root, layer.inner
        if (ridges := layer.ridges(Z)) is not None:
            # Each unit's gradient keeps its direction, so the inputs are summed over only once.
            slopes, directions = ridges[0], ridges[1] @ root
            weighted = weights[:, None] * slopes
            products[p:-1, p:-1] = (weighted.T @ slopes) * (directions @ directions.T)
            products[1:p, p:-1] = linear @ directions.T * weighted.sum(axis=0)
            products[p:-1, -1] = np.sum(weighted.T @ targets * directions, axis=1)
        else:
            turn, square = np.linalg.qr(root.T)
            slopes = layer._unit_gradient(Z, np.eye(layer.units)).transpose(0, 2, 1)
            slopes, roots = square @ np.ascontiguousarray(slopes), np.sqrt(weights)[:, None]
            products[1:p, p:-1] = linear @ turn @ np.tensordot(weights, slopes, 1)
            design = (slopes * roots[:, :, None]).reshape(-1, layer.units)
            products[p:-1, p:-1] = design.T @ design
            products[p:-1, -1] = (roots * targets @ turn).ravel() @ design
    return _as_sums(np.triu(products) + np.triu(products, 1).T, 0)


def _as_sums(products: np.ndarray, count: int) -> Sums:
    """From the products of [1, features, target]."""
    gram, cross, squares = products[:-1, :-1], products[:-1, -1:], products[-1, -1:]
    return Sums(gram, cross, squares, float(count), float(np.finfo(float).eps), np.zeros(0))
