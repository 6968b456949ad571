"""Partitions as the `Parts` of a staged fit. Each pass runs the stages so far again."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._rows import Rows
from condrisk.learners._stream import Chunk
from condrisk.learners.distributed._data import Data, Units
from condrisk.learners.distributed._paths import sized
from condrisk.learners.staged._job import Test
from condrisk.learners.staged.passes._batch import Batch
from condrisk.learners.staged.passes._law import Law
from condrisk.learners.staged.passes._parts import Step
from condrisk.learners.staged.passes._regress import Expansion

sized(Expansion, Law)


@dataclass(frozen=True)
class Partitions:
    data: Data
    steps: tuple[Step, ...] = ()

    @property
    def n(self) -> int:
        return self.data.paths.n

    @property
    def repeats(self) -> float | None:
        rate = self.data.survey.repeats
        return None if rate is None else rate * self.data.units.weight

    def total(self, kernel: Callable[[Batch], Any], add: Callable = operator.add) -> Any:
        return self.data.total(partial(_over_batches, kernel, add, self.steps), add)

    def then(self, step: Step) -> "Partitions":
        return Partitions(self.data, (*self.steps, step))

    def where(self, test: Test) -> "Partitions":
        paths = self.data.paths.where(partial(_passing, test, self.data.units))
        return Partitions(replace(self.data, paths=paths))

    def take(self, index: np.ndarray) -> Batch:
        rows, Y = replace(self.data.units, device="cpu")(self.data.paths.take(index))
        return Batch(Rows(rows.X, rows.scaler), to_host(rows.weights), Y[:, 0])


def _over_batches(
    kernel: Callable[[Batch], Any], add: Callable, steps: tuple[Step, ...], rows: Rows, Y: Array
) -> Any:
    batches = Batch.each(rows, Y[:, 0])
    for step in steps:
        batches = map(step, batches)
    return reduce(add, map(kernel, batches))


def _passing(test: Test, units: Units, chunk: Chunk) -> np.ndarray:
    return test(units.losses(chunk.Y)[:, 0])
