"""Rows to fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace, spans, take_rows, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.adaptive._objectives import Mean, Objective
from condrisk.learners.features._inplace import filled

_CPU_BLOCK = 2048
_GPU_BLOCK = 1 << 16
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
        shares, furthest = self._importance
        chance = np.minimum(size * shares, 1.0)
        # However light they are, the furthest rows may be all that a rare input has.
        chance[furthest[: size // 8]] = 1.0
        passed = (np.cumsum(chance) + 0.5).astype(np.int64)
        index = np.flatnonzero(passed != np.concatenate([[0], passed[:-1]]))
        taken = self.take(index)
        return replace(taken, weights=taken.weights / like(chance[index], self.Z))

    @cached_property
    def _importance(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's share of a sketch, and the outlying rows, furthest first."""
        reach = to_host(row_reach(self.Z))
        reach = reach / (np.median(reach[:_SAMPLE_ROWS]) + 1e-6) + 0.1
        score = to_host(self.weights) * np.square(np.minimum(reach, _OUTLYING) ** 2, dtype=float)
        far = np.flatnonzero(reach > _OUTLYING)
        return (1 / self.n + score / score.sum()) / 2, far[np.argsort(-reach[far], kind="stable")]

    def on_host(self, *columns: np.ndarray) -> "Problem":
        """The same losses in float64 on the host, with `columns` as the inputs."""
        target, weights = (to_host(a).astype(np.float64) for a in (self.target, self.weights))
        Z = np.stack(columns, axis=1, dtype=np.float64) if columns else np.empty((self.n, 0))
        return Problem(Z, target, weights, self.groups, self.objective)


def row_reach(Z: Array) -> Array:
    """The largest size in each row. NumPy reduces short rows slowly, so it is given columns."""
    xp = namespace(Z)
    if xp is np:
        blocks = (np.abs(Z[span].T, order="C") for span in spans(Z.shape[0], _CPU_BLOCK))
        return np.concatenate([block.max(axis=0) for block in blocks])
    return xp.concat([xp.max(xp.abs(Z[span, :]), axis=1) for span in spans(Z.shape[0], _GPU_BLOCK)])
