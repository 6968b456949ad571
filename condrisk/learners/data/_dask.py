"""A `Dataset` whose rows stay on Dask's workers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import Backend, like, to_host
from condrisk.learners.data._dataset import HEAD_ROWS, B, C, Dataset
from condrisk.learners.data._partitions import Paths
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.data._sampling import MANY_ROWS, spread_out
from condrisk.learners.data._survey import Survey
from condrisk.learners.estimators._stream import Chunk


@dataclass(frozen=True)
class _Reader:
    """What a worker needs to make a block. `weight` is the mean weight over all partitions."""

    scaler: Scaler
    weight: float
    device: str
    steps: tuple[Callable[[Any], Any], ...] = ()

    def __call__(self, chunk: Chunk, positions: np.ndarray | None = None) -> Any:
        backend = Backend.choose(self.device, chunk.X)
        X = backend.put(chunk.X)
        Y, weights = (
            like(a, X, backend.xp.float64) for a in (chunk.Y, chunk.weights / self.weight)
        )
        block = Rows(X, self.scaler, weights, Y=Y, positions=positions)
        for step in self.steps:
            block = step(block)
        return block

    def apply(self, kernel: Callable[[Any], Any], chunk: Chunk, first: int = 0) -> Any:
        return kernel(self(chunk, np.arange(first, first + len(chunk))))


@dataclass(frozen=True)
class OnDask(Dataset[B]):
    """Each pass reads the partitions again, and runs every step of `map` on them."""

    paths: Paths
    survey: Survey
    reader: _Reader
    lead: Rows | None
    n: int

    @staticmethod
    def of(
        paths: Paths, survey: Survey, scaler: Scaler, lead: Rows | None, device: str
    ) -> "OnDask":
        return OnDask(
            paths, survey, _Reader(scaler, survey.weight / paths.n, device), lead, paths.n
        )

    def map(self, step: Callable[[B], C]) -> "OnDask[C]":
        reader = replace(self.reader, steps=(*self.reader.steps, step))
        return OnDask(self.paths, self.survey, reader, self.lead, self.n)

    def total(self, kernel: Callable[[B], Any], add: Callable = operator.add) -> Any:
        return self.paths.total(partial(self.reader.apply, kernel), add, placed=True)

    def take(self, index: np.ndarray) -> Rows:
        usual = np.array_equal(index, spread_out(self.n, MANY_ROWS))
        chunk = self.paths.sample if usual else self.paths.take(index)
        rows = replace(self.reader, weight=chunk.weights.mean(), device="cpu")(chunk, index)
        return rows if np.ptp(to_host(rows.weights)) else replace(rows, weights=None)

    def where(self, test: Callable[[Rows], np.ndarray]) -> "OnDask[Rows]":
        paths = self.paths.where(partial(self.reader.apply, test))
        return OnDask(paths, self.survey, self.reader, None, paths.n)

    def repeats(self) -> float | None:
        return self.survey.repeats and self.survey.repeats * self.reader.weight

    def observations(self) -> float:
        return self.survey.count

    def head(self) -> Rows:
        return replace(self.take(np.arange(min(self.n, HEAD_ROWS))), lead=self.lead)
