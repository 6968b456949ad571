"""Rows to fit, and the passes over them that a solver needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from condrisk._backend import Array, like, namespace, spans, take_rows, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.adaptive._objectives import Mean, Objective
from condrisk.learners.adaptive._terms import Run, Term
from condrisk.learners.features._inplace import filled

_CPU_BLOCK = 4096
_GPU_BLOCK = 1 << 16
_KEPT_CELLS = 1 << 27
_SAMPLE_ROWS = 8192
_OUTLYING = 5.0


@dataclass(frozen=True)
class Problem:
    """Inputs (n, d), targets and weights, in random order with groups kept together.

    So any leading stretch is a fair sample, and splits and folds are slices. They are float32
    unless asked otherwise.
    """

    Z: Array
    target: Array
    weights: Array
    groups: np.ndarray | None
    objective: Objective

    @classmethod
    def of(cls, rows: Rows, y: Array, order: np.ndarray, dtype: Any = None) -> "Problem":
        """The mean of y on the rows in `order`, which `rows.shuffled` gives."""
        xp = rows.xp
        dtype = xp.float32 if dtype is None else dtype
        Z = xp.concat([rows.block(span, dtype) for span in spans(rows.n, _GPU_BLOCK)])
        weights = filled((rows.n,), 1.0, y) if rows.weights is None else rows.weights
        target, weights = xp.astype(y, dtype), xp.astype(weights, dtype)
        return cls(Z, target, weights, rows.groups, Mean()).take(order)

    @property
    def n(self) -> int:
        return self.Z.shape[0]

    @property
    def d(self) -> int:
        return self.Z.shape[1]

    def __getitem__(self, span: slice) -> "Problem":
        groups = None if self.groups is None else self.groups[span]
        return Problem(
            self.Z[span, :], self.target[span], self.weights[span], groups, self.objective
        )

    def take(self, index: np.ndarray) -> "Problem":
        arrays = (take_rows(array, index) for array in (self.Z, self.target, self.weights))
        Z, target, weights = arrays
        groups = None if self.groups is None else self.groups[index]
        return Problem(Z, target, weights, groups, self.objective)

    def aimed(self, target: Any, objective: Objective) -> "Problem":
        """The same rows with another host target."""
        return replace(self, target=like(target, self.Z), objective=objective)

    def boundary(self, row: int) -> int:
        """The first row from `row` on at which a group begins; `row` itself if none does."""
        if self.groups is None or not 0 < row < self.n:
            return row
        return row + int(np.argmax(self.groups[row:] != self.groups[row - 1]))

    def folds(self, count: int) -> list[slice]:
        edges = sorted({self.boundary(self.n * k // count) for k in range(count + 1)})
        return [slice(a, b) for a, b in pairwise(edges)]

    def sample(self) -> np.ndarray:
        """Some of the inputs, on the host."""
        return to_host(self.Z[: min(self.n, _SAMPLE_ROWS), :]).astype(np.float64)

    def sketch(self, size: int) -> "Problem":
        """About `size` rows, weighted to stand for all.

        Heavy and outlying rows are taken more often. A plain sample would miss the few rows that
        an outer hinge rests on, find no curvature there, and send the solver far off.
        """
        if self.n <= 1.2 * size or not self.d:
            return self
        xp, weights = namespace(self.Z), to_host(self.weights).astype(np.float64)
        blocks = (xp.abs(self.Z[span, :]) for span in spans(self.n, _GPU_BLOCK))
        reach = to_host(xp.concat([xp.max(block, axis=1) for block in blocks]))
        reach = reach / (np.median(reach) + 1e-6) + 0.1
        score = weights * np.minimum(reach, _OUTLYING) ** 4
        chance = np.minimum(size / 2 * (1 / self.n + score / score.sum()), 1.0)
        # However light they are, the furthest rows may be all that a rare input has.
        far = np.flatnonzero(reach > _OUTLYING)
        chance[far[np.argsort(-reach[far], kind="stable")[: size // 8]]] = 1.0
        index = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        return replace(self.take(index), weights=like(weights[index] / chance[index], self.Z))

    def loss(self, f: np.ndarray) -> tuple[float, np.ndarray]:
        """The total loss of host predictions `f`, and its derivative in each."""
        weights = to_host(self.weights)
        loss, slope, _ = self.objective(f, to_host(self.target).astype(np.float64))
        return float(weights @ loss), weights * slope


class Totals(NamedTuple):
    loss: float
    gradient: np.ndarray
    dispersion: float
    """The slopes' variance over the curvature: the loss divided by it is a log-likelihood."""


class Passes:
    """A term on a problem's rows, a block at a time. Designs are kept if they fit in memory."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.term, self.problem, self.xp = term, problem, namespace(problem.Z)
        size = _CPU_BLOCK if self.xp is np else _GPU_BLOCK
        self._blocks = [problem[span] for span in spans(problem.n, size)]
        self._room = _KEPT_CELLS // (size * (int(term.prior().dense.sum()) + problem.d))
        self._designs: dict[int, Any] = {}

    def _runs(self, theta: np.ndarray) -> Iterator[tuple[Problem, Run]]:
        parameters = like(theta, self.problem.Z)
        for index, block in enumerate(self._blocks):
            design = self._designs.get(index)
            if design is None:
                design = self.term.prepare(transposed(block.Z))
                if index < self._room:
                    self._designs[index] = design
            yield block, self.term.run(parameters, design)

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = self.xp.concat([run.value for _, run in self._runs(theta)])
        return to_host(values).astype(np.float64)

    def totals(self, theta: np.ndarray) -> Totals:
        xp = self.xp
        total = filled((3 + theta.size,), 0.0, self.problem.Z, xp.float64)
        slopes = []
        for block, run in self._runs(theta):
            loss, slope, curvature = block.objective(run.value, block.target)
            slope = slope * block.weights
            rows = xp.stack([loss * block.weights, slope * slope, curvature * block.weights])
            total[:3] += xp.sum(rows, axis=1, dtype=xp.float64)
            total[3:] += run.pullback(slope)
            if block.groups is not None:
                slopes.append(slope)
        sums = to_host(total)
        if self.problem.groups is not None:  # a group's rows share noise, so it counts once
            sums[1] = np.sum(np.bincount(self.problem.groups, to_host(xp.concat(slopes))) ** 2)
        return Totals(sums[0], sums[3:], sums[1] / sums[2])

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton matrix's dense and diagonal parts."""
        xp = self.xp
        gram = diagonal = 0.0
        for block, run in self._runs(theta):
            weights = block.weights * block.objective(run.value, block.target)[2]
            dense, rest = run.curvature(xp.sqrt(weights))
            jacobian = xp.concat(dense)
            gram += xp.astype(jacobian @ jacobian.T, xp.float64)
            if rest:
                diagonal += xp.astype(xp.concat(rest), xp.float64)
        return to_host(gram), to_host(diagonal)


def transposed(Z: Array) -> Array:
    """Z.T with contiguous rows."""
    xp = namespace(Z)
    return xp.reshape(xp.reshape(Z.T, (-1,)), Z.shape[::-1]) if Z.shape[1] else Z.T
