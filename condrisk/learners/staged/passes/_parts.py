"""Rows in batches, which a fit reaches only through sums and samples."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol, TypeAlias

import numpy as np

from condrisk._backend import Array, within_free
from condrisk.learners._rows import Rows
from condrisk.learners.solvers._sums import repeats_per_weight
from condrisk.learners.staged._job import Test
from condrisk.learners.staged.passes._batch import Batch

Step: TypeAlias = Callable[[Batch], Batch]


class Parts(Protocol):
    """Every row, in the caller's order. `where` and `take` come before any `then`."""

    @property
    def n(self) -> int: ...

    @property
    def repeats(self) -> float | None:
        """The factor that makes the weights whole numbers, if they are repeats."""

    def total(self, kernel: Callable[[Batch], Any], add: Callable = operator.add) -> Any:
        """One pass: `kernel` of each batch, added up."""

    def then(self, step: Step) -> "Parts":
        """With `step` applied to each batch."""

    def where(self, test: Test) -> "Parts":
        """The rows whose losses pass. There must be some."""

    def take(self, index: np.ndarray) -> Batch:
        """The rows at the rising positions `index`."""


@dataclass(frozen=True)
class Held:
    """`Parts` in memory. The batches are views of X, and keep what each step gives."""

    batches: tuple[Batch, ...]
    repeats: float | None = None

    @classmethod
    def of(cls, rows: Rows, y: Array, memory: int) -> "Held":
        repeats = 1.0 if rows.weights is None else repeats_per_weight(rows.weights)
        return cls(tuple(Batch.each(rows, y, within_free(memory, rows.X) // 2)), repeats)

    @property
    def n(self) -> int:
        return sum(batch.e.size for batch in self.batches)

    def total(self, kernel: Callable[[Batch], Any], add: Callable = operator.add) -> Any:
        return reduce(add, map(kernel, self.batches))

    def then(self, step: Step) -> "Held":
        return replace(self, batches=tuple(map(step, self.batches)))

    def where(self, test: Test) -> "Held":
        return self._at([np.flatnonzero(test(batch.e)) for batch in self.batches])

    def take(self, index: np.ndarray) -> Batch:
        starts = np.cumsum([0, *(batch.e.size for batch in self.batches)])[:-1]
        cuts = np.split(index, np.searchsorted(index, starts[1:]))
        return Batch.joined(self._at(list(map(operator.sub, cuts, starts))).batches)

    def _at(self, indices: list[np.ndarray]) -> "Held":
        pairs = zip(self.batches, indices, strict=True)
        return replace(self, batches=tuple(batch.take(own) for batch, own in pairs if own.size))
