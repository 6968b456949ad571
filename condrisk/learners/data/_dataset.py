"""Training data, wherever it is held. A fit reaches it only through sums and samples."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.data._sampling import MANY_ROWS, spread_out
from condrisk.learners.data._weights import observations, repeats_per_weight

HEAD_ROWS = 256

B = TypeVar("B")
C = TypeVar("C")


class Dataset(ABC, Generic[B]):
    """Blocks of rows: one in memory, or one to a partition on Dask.

    A block starts as `Rows`, and `map` turns it into anything else. Functions that are given to a
    dataset may run on a worker, and more than once, so they must pickle and change nothing.

    Attributes
    ----------
    n : int
        The number of rows, before any `map`.
    """

    n: int

    @abstractmethod
    def map(self, step: Callable[[B], C]) -> "Dataset[C]":
        """Apply `step` to each block: at once in memory, and in every later pass on Dask."""

    @abstractmethod
    def total(self, kernel: Callable[[B], Any], add: Callable = operator.add) -> Any:
        """Make one pass: `kernel` of each block, combined in order by `add`."""

    @abstractmethod
    def take(self: "Dataset[Rows]", index: np.ndarray) -> Rows:
        """Bring the rows at the rising positions `index` to the caller."""

    @abstractmethod
    def where(self: "Dataset[Rows]", test: Callable[[Rows], np.ndarray]) -> "Dataset[Rows]":
        """Keep the rows that `test` marks, of which there must be some, and number them afresh."""

    @abstractmethod
    def repeats(self: "Dataset[Rows]") -> float | None:
        """The factor that makes the blocks' weights whole numbers, if they stand for repeats."""

    @abstractmethod
    def observations(self: "Dataset[Rows]") -> float:
        """How many observations the rows stand for."""

    @abstractmethod
    def head(self: "Dataset[Rows]") -> Rows:
        """A few leading rows, with the dataset's scaler and `lead`."""

    @abstractmethod
    def scaled(self: "Dataset[Rows]", scaler: Scaler, lead: Rows | None) -> "Dataset[Rows]":
        """Raw rows made ready to fit: with a scaler, a `lead` and weights of mean 1."""

    def sample(self: "Dataset[Rows]", size: int = MANY_ROWS) -> Rows:
        """At most `size` rows, spread over all the positions."""
        return self.take(spread_out(self.n, size))


@dataclass(frozen=True)
class InMemory(Dataset[B]):
    """A dataset of one block."""

    block: B
    n: int

    @staticmethod
    def of(block: C) -> "InMemory[C]":
        return InMemory(block, block.n)  # type: ignore[attr-defined]

    def map(self, step: Callable[[B], C]) -> "InMemory[C]":
        return InMemory(step(self.block), self.n)

    def total(self, kernel: Callable[[B], Any], add: Callable = operator.add) -> Any:
        return kernel(self.block)

    def take(self: "InMemory[Rows]", index: np.ndarray) -> Rows:
        if index.size == self.n:
            return self.block
        leading = index.size and index[-1] == index.size - 1
        return self.block.take(slice(index.size) if leading else index)

    def where(self: "InMemory[Rows]", test: Callable[[Rows], np.ndarray]) -> "InMemory[Rows]":
        kept = self.block.take(np.flatnonzero(test(self.block)))
        return InMemory.of(kept.renumbered())

    def repeats(self: "InMemory[Rows]") -> float | None:
        weights = self.block.weights
        return 1.0 if weights is None else repeats_per_weight(weights)

    def observations(self: "InMemory[Rows]") -> float:
        return observations(self.block.weights, self.n)

    def head(self: "InMemory[Rows]") -> Rows:
        if self.n <= HEAD_ROWS:
            return self.block
        return replace(self.block.take(slice(HEAD_ROWS)), lead=self.block.lead)

    def scaled(self: "InMemory[Rows]", scaler: Scaler, lead: Rows | None) -> "InMemory[Rows]":
        return InMemory.of(replace(self.block.normalised(), scaler=scaler, lead=lead))


@dataclass(frozen=True)
class Sampled(Generic[B]):
    """A dataset beside a sample of it. Choices are made on the sample, and fits end on all rows.

    Where the rows are few, the sample is the dataset's one block.
    """

    whole: Dataset[B]
    sample: B

    @staticmethod
    def of(block: C) -> "Sampled[C]":
        """Rows that are their own sample."""
        return Sampled(InMemory.of(block), block)

    @property
    def complete(self) -> bool:
        """Whether the sample holds every row."""
        return isinstance(self.whole, InMemory) and self.whole.block is self.sample

    def map(self, step: Callable[[B], C]) -> "Sampled[C]":
        whole = self.whole.map(step)
        return Sampled(whole, whole.total(lambda own: own) if self.complete else step(self.sample))


def add_each(first: tuple, second: tuple) -> tuple:
    """For kernels that give several sums."""
    return tuple(map(operator.add, first, second))
