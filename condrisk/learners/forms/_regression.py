"""One regression: inputs, a target, weights and a loss, on rows in random order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from condrisk._backend import Array, filled, like, namespace, spans, take_rows, to_host
from condrisk.learners.data._dataset import Dataset, Sampled
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._objectives import Mean, Objective

_CPU_BLOCK = 2048
_GPU_CELLS = 1 << 24
_COPIED_ROWS = 1 << 16
_SAMPLE_ROWS = 8192
_OUTLYING = 5.0


@dataclass(frozen=True)
class Regression:
    """Standardised inputs with a target to fit, in one precision and on one device.

    Attributes
    ----------
    Z : array of shape (n, d)
    target, weights : array of shape (n,)
    groups : ndarray of shape (n,), or None
        Labels of rows that share their noise.
    objective : Objective
    keys : ndarray of shape (n,), or None
        The rows' `Rows.keys`, by which they are sorted. So any leading stretch is a fair sample, a
        group is never split, and a fold is a slice. None stands for evenly spaced keys.
    """

    Z: Array
    target: Array
    weights: Array
    groups: np.ndarray | None
    objective: Objective
    keys: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Rows, offset: float = 0.0, bits: int = 32) -> "Regression":
        """The mean of the first column of `rows.Y`. `offset` is as in `Rows.keys`."""
        xp, keys = rows.xp, rows.keys(offset)
        dtype = xp.float32 if bits == 32 else xp.float64
        Z = xp.concat([rows.block(span, dtype) for span in _blocks(rows.X, _COPIED_ROWS)])
        weights = filled((rows.n,), 1.0, Z) if rows.weights is None else rows.weights
        target, weights = xp.astype(rows.Y[:, 0], dtype), xp.astype(weights, dtype)
        return cls(Z, target, weights, rows.groups, Mean(), keys).take(np.argsort(keys))

    @classmethod
    def sampled(
        cls, data: Dataset[Rows], size: int, offset: float, bits: int
    ) -> Sampled["Regression"]:
        """`of` each block, beside a sample of at most `size` rows."""
        sample = cls.of(data.sample(size), offset, bits)
        if data.n <= size:
            return Sampled.of(sample)
        return Sampled(data.map(partial(cls.of, offset=offset, bits=bits)), sample)

    @property
    def n(self) -> int:
        return self.Z.shape[0]

    @property
    def d(self) -> int:
        return self.Z.shape[1]

    @property
    def bits(self) -> int:
        return namespace(self.Z).finfo(self.Z.dtype).bits

    @property
    def y(self) -> np.ndarray:
        """The target on the host, in float64."""
        return self._host_target.astype(np.float64, copy=False)

    @property
    def w(self) -> np.ndarray:
        """The weights on the host, in float64."""
        return self._host_weights.astype(np.float64, copy=False)

    # These two are read from a device once at most, and handed on to what is made from these rows.

    @cached_property
    def _host_target(self) -> np.ndarray:
        return to_host(self.target)

    @cached_property
    def _host_weights(self) -> np.ndarray:
        return to_host(self.weights)

    def _host_copies(self) -> dict[str, np.ndarray]:
        names = () if isinstance(self.Z, np.ndarray) else ("_host_target", "_host_weights")
        return {name: vars(self)[name] for name in names if name in vars(self)}

    def _replaced(self, **changes: Any) -> "Regression":
        """`replace`, with any target and weights given on the host."""
        copies = self._host_copies()
        for name in {"target", "weights"} & set(changes):
            copies[f"_host_{name}"] = np.asarray(changes[name], dtype=f"float{self.bits}")
            changes[name] = like(copies[f"_host_{name}"], self.Z)
        result = replace(self, **changes)
        vars(result).update(copies)
        return result

    def to_host(self) -> "Regression":
        """The same rows in the host's memory, in the same precision."""
        if isinstance(self.Z, np.ndarray):
            return self
        return replace(
            self, Z=to_host(self.Z), target=self._host_target, weights=self._host_weights
        )

    def __getitem__(self, span: slice) -> "Regression":
        return self._with(span, self.Z[span, :], self.target[span], self.weights[span])

    def take(self, index: np.ndarray) -> "Regression":
        arrays = self.Z, self.target, self.weights
        if isinstance(self.Z, np.ndarray):
            return self._with(index, *(take_rows(a, index) for a in arrays))
        xp = namespace(self.Z)
        uploaded = like(index, self.Z, xp.int64)
        return self._with(index, *(xp.take(a, uploaded, axis=0) for a in arrays))

    def _with(self, chosen: slice | np.ndarray, *arrays: Array) -> "Regression":
        groups, keys = (None if a is None else a[chosen] for a in (self.groups, self.keys))
        result = Regression(arrays[0], arrays[1], arrays[2], groups, self.objective, keys)
        vars(result).update({name: copy[chosen] for name, copy in self._host_copies().items()})
        return result

    def with_target(self, target: Any, objective: Objective | None = None) -> "Regression":
        """The same rows with another host target."""
        return self._replaced(target=target, objective=objective or self.objective)

    def with_weights(self, weights: np.ndarray) -> "Regression":
        """The same rows with other host weights."""
        return self._replaced(weights=weights)

    def with_input(self, values: np.ndarray) -> "Regression":
        """The same rows with host `values` as a further input."""
        column = like(values[:, None], self.Z)
        return self._replaced(Z=namespace(column).concat([self.Z, column], axis=1))

    def boundary(self, row: int) -> int:
        """The first row from `row` on at which a group begins; `row` itself if none does."""
        if self.groups is None or not 0 < row < self.n:
            return row
        return row + int(np.argmax(self.groups[row:] != self.groups[row - 1]))

    def folds(self, count: int) -> dict[int, slice]:
        """The rows of each of `count` folds that has any here, by the fold's number."""
        cuts = np.arange(count + 1) / count
        edges = cuts * self.n if self.keys is None else np.searchsorted(self.keys, cuts)
        return {k: slice(a, b) for k, (a, b) in enumerate(pairwise(map(int, edges))) if b > a}

    def sample(self) -> np.ndarray:
        """Some of the inputs, on the host."""
        return to_host(self.Z[: min(self.n, _SAMPLE_ROWS), :]).astype(np.float64)

    def sketch(self, size: int) -> "Regression":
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
        score = self._host_weights * np.square(np.minimum(reach, _OUTLYING) ** 2, dtype=float)
        far = np.flatnonzero(reach > _OUTLYING)
        return (1 / self.n + score / score.sum()) / 2, far[np.argsort(-reach[far], kind="stable")]

    def on_host(self, *columns: np.ndarray) -> "Regression":
        """The same losses in float64 on the host, with `columns` as the inputs."""
        Z = np.stack(columns, axis=1, dtype=np.float64) if columns else np.empty((self.n, 0))
        return Regression(Z, self.y, self.w, self.groups, self.objective)


def row_reach(Z: Array) -> Array:
    """The largest size in each row. NumPy reduces short rows slowly, so it is given columns."""
    xp = namespace(Z)
    if xp is np:
        blocks = (np.abs(Z[span].T, order="C") for span in _blocks(Z, _CPU_BLOCK))
        return np.concatenate([block.max(axis=0) for block in blocks])
    return xp.concat([xp.max(xp.abs(Z[span, :]), axis=1) for span in _blocks(Z, _CPU_BLOCK)])


def _blocks(X: Array, on_host: int) -> Iterator[slice]:
    size = on_host if isinstance(X, np.ndarray) else 1 + _GPU_CELLS // max(X.shape[1], 1)
    return spans(X.shape[0], size)
