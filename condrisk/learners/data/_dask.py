"""A `Dataset` whose rows stay on Dask's workers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from condrisk._backend import Backend
from condrisk.errors import InputError
from condrisk.learners.data._dataset import HEAD_ROWS, B, C, Dataset
from condrisk.learners.data._graph import Task, gathered, summed
from condrisk.learners.data._partitions import Partition, aligned, read, sized
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.data._sampling import MANY_ROWS
from condrisk.learners.data._weights import WeightSums, whole_factors

Step = Callable[[Any], Any]


@dataclass(frozen=True)
class OnDask(Dataset[B]):
    """Each pass reads or computes the partitions again, and runs every step of `map` on them.

    Attributes
    ----------
    graph : HighLevelGraph
        It computes the blocks of the parts.
    parts : tuple of Partition
    counts : ndarray
        How many rows each part has of positive weight that pass the `filters`.
    device : str
        Where a worker puts its rows once they have a `scaler`. Until then they are raw.
    weight : float
        The mean of the caller's weights.
    repeats_per_weight : float or None
        The factor that makes them whole numbers, if there is one.
    count : float
        The number of observations that they stand for.
    fetched : list of Rows
        Raw samples that have come to the caller. A later one within them reads nothing.
    """

    graph: HighLevelGraph
    parts: tuple[Partition, ...]
    counts: np.ndarray
    n: int
    device: str
    count: float
    weight: float = 1.0
    repeats_per_weight: float | None = 1.0
    scaler: Scaler | None = None
    lead: Rows | None = None
    filters: tuple[Step, ...] = ()
    steps: tuple[Step, ...] = ()
    fetched: list[Rows] = field(default_factory=list)

    @staticmethod
    def of(X: Any, y: Any, sample_weight: Any, device: str) -> "OnDask[Rows]":
        """The raw rows of Dask collections. It takes a pass only if there are weights."""
        graph, parts, counts = aligned(X, y, sample_weight)
        n = int(counts.sum())
        data: OnDask[Rows] = OnDask(graph, tuple(parts), counts, n, device, float(n))
        return data if sample_weight is None else data._recounted()

    def map(self, step: Callable[[B], C]) -> "OnDask[C]":
        return replace(self, steps=(*self.steps, step))  # type: ignore[return-value]

    def total(self, kernel: Callable[[B], Any], add: Callable = operator.add) -> Any:
        whole = self._on_workers(kernel)
        firsts = np.cumsum([0, *self.counts]).tolist()
        tasks = (self._task(whole, *each) for each in zip(self.parts, firsts, strict=False))
        return summed(self.graph, tasks, add)

    def take(self, index: np.ndarray) -> Rows:
        rows = self._fetch(index)
        if self.scaler is not None:
            rows = _scaled(self.scaler, 1.0, "cpu", rows.normalised())
        return _chain(self.steps, rows)

    def where(self, test: Callable[[Rows], np.ndarray]) -> "OnDask[Rows]":
        filters = (*self.filters, self._on_workers(test))
        return replace(self, filters=filters, lead=None, fetched=[])._recounted()

    def repeats(self) -> float | None:
        return self.repeats_per_weight and self.repeats_per_weight * self.weight

    def observations(self) -> float:
        return self.count

    def head(self) -> Rows:
        return replace(self.take(np.arange(min(self.n, HEAD_ROWS))), lead=self.lead)

    def scaled(self, scaler: Scaler, lead: Rows | None) -> "OnDask[Rows]":
        return replace(self, scaler=scaler, lead=lead)  # type: ignore[return-value]

    def _on_workers(self, kernel: Step) -> Step:
        """`kernel` as a function of a partition's raw rows."""
        ready = (
            ()
            if self.scaler is None
            else (partial(_scaled, self.scaler, self.weight, self.device),)
        )
        return partial(_chain, (*ready, *self.steps, kernel))

    def _task(self, kernel: Step, part: Partition, first: int = 0) -> Task:
        run = partial(_run, self.filters, first, part.first, part.pieces, kernel)
        return (run, *part.blocks)

    def _fetch(self, index: np.ndarray) -> Rows:
        """The raw rows at `index`."""
        for rows in self.fetched:
            assert rows.positions is not None
            places = np.searchsorted(rows.positions, index).clip(max=rows.n - 1)
            if np.array_equal(rows.positions[places], index):
                return rows.part(places)
        edges = np.cumsum([0, *self.counts])
        cuts = np.split(index, np.searchsorted(index, edges[1:-1]))
        tasks = [
            self._task(partial(Rows.part, index=cut - first), part)
            for part, first, cut in zip(self.parts, edges, cuts, strict=False)
            if cut.size
        ]
        rows = replace(Rows.joined(*gathered(self.graph, tasks)), positions=index)
        if rows.n <= MANY_ROWS:
            self.fetched.append(rows)
        return rows

    def _recounted(self) -> "OnDask":
        """With the counts and weights of the rows that are left. One pass, and seldom two."""
        counts, least, sums = summed(
            self.graph, [self._task(_counted, part) for part in self.parts], _add_counts
        )
        if not sum(counts):
            raise InputError(
                "sample_weight is zero everywhere; at least one weight must be positive"
            )
        left, n = np.flatnonzero(counts), sum(counts)
        data = replace(
            self, parts=tuple(self.parts[j] for j in left), counts=np.array(counts)[left], n=n
        )
        repeats = sums.repeats
        if sums.levels is None and _factors(least, data._fetch(np.arange(HEAD_ROWS))):
            tasks = [data._task(partial(_factors, least), part) for part in data.parts]
            repeats = min(summed(self.graph, tasks, operator.and_), default=None)
        count = sums.observations(repeats)
        return replace(data, count=count, weight=sums.total / n, repeats_per_weight=repeats)


def _run(
    filters: tuple[Step, ...], first: int, start: int, pieces: Any, kernel: Step, *blocks: Any
) -> Any:
    """`kernel` of one partition's raw rows, which are numbered from `first`."""
    rows = read(start, pieces, *blocks)
    for marks in filters:
        rows = rows.part(np.flatnonzero(marks(rows)))
    return sized(kernel(replace(rows, positions=np.arange(first, first + rows.n))))


def _chain(steps: tuple[Step, ...], block: Any) -> Any:
    for step in steps:
        block = step(block)
    return block


def _scaled(scaler: Scaler, weight: float, device: str, rows: Rows) -> Rows:
    weights = None if rows.weights is None else rows.weights / weight
    rows = replace(rows, scaler=scaler, weights=weights, Y=rows.Y.astype(np.float64, copy=False))
    return rows.on(Backend.choose(device, rows.X))


def _counted(rows: Rows) -> tuple[list[int], float, WeightSums]:
    """The number of rows, the least weight, and the weights' sums."""
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    return [rows.n], float(weights.min(initial=np.inf)), WeightSums.of(weights)


def _add_counts(first: tuple, second: tuple) -> tuple:
    return first[0] + second[0], min(first[1], second[1]), first[2] + second[2]


def _factors(least: float, rows: Rows) -> set[float]:
    return set(whole_factors(rows.weights, least))
