"""Many rows that are copies of a few, as when scenarios are drawn from a history.

Left apart, the copies would pass for evidence, and a fit would trust its own residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from condrisk._backend import Array, like, spans, take_rows, to_host
from condrisk._checks import check_weights
from condrisk.learners.data._inputs import equal_rows, ties_are_draws
from condrisk.learners.data._sampling import MANY_ROWS, spread_out
from condrisk.learners.estimators._stream import Chunk

_MOST_DISTINCT = 0.9
_SLICE_ROWS = 1 << 18


class Chunks(Protocol):
    """Rows of positive weight, wherever they are."""

    @property
    def sample(self) -> Chunk:
        """Those at `spread_out(n, MANY_ROWS)`."""

    def total(self, kernel: Callable[[Chunk], Any], add: Callable) -> Any: ...


def condensed(chunks: Chunks) -> Chunk | None:
    """The distinct rows with their total weights, if copies abound and few enough are left."""
    sample = chunks.sample
    index, _ = equal_rows(sample.X, sample.Y, None, None)
    if index is None or index.size > _MOST_DISTINCT * len(sample):
        return None
    if ties_are_draws(sample.X, sample.Y, index):
        return None
    found: Chunk | None = chunks.total(_distinct, _union)
    # An order of their own leaves no trace of how the rows were cut up.
    return None if found is None else found.part(np.lexsort([*found.Y.T, *found.X.T]))


def _distinct(chunk: Chunk) -> Chunk | None:
    index, totals = equal_rows(chunk.X, chunk.Y, None, chunk.weights)
    if index is not None and totals is not None:
        chunk = Chunk(chunk.X[index], chunk.Y[index], totals)
    return chunk if len(chunk) <= MANY_ROWS else None


def _union(first: Chunk | None, second: Chunk | None) -> Chunk | None:
    return None if first is None or second is None else _distinct(Chunk.joined(first, second))


@dataclass(frozen=True)
class Arrays:
    """`Chunks` of arrays on any device. `weights` are on the host, or None if not given."""

    X: Array
    Y: Array
    weights: np.ndarray | None

    @classmethod
    def of(cls, X: Array, Y: Array, sample_weight: Any) -> "Arrays":
        """The rows of positive weight."""
        weights = check_weights(sample_weight, X.shape[0])
        whole = cls(X, Y, weights)
        return whole if weights is None or weights.all() else whole._at(np.flatnonzero(weights))

    @property
    def many(self) -> bool:
        return bool(self.X.shape[0] > MANY_ROWS)

    @property
    def sample(self) -> Chunk:
        return self._at(spread_out(self.X.shape[0], MANY_ROWS))._chunk(slice(None))

    def total(self, kernel: Callable[[Chunk], Any], add: Callable) -> Any:
        return reduce(add, map(kernel, map(self._chunk, spans(self.X.shape[0], _SLICE_ROWS))))

    def condensed(self) -> "Arrays":
        """These rows, or the few that they are copies of."""
        if not self.many or (few := condensed(self)) is None:
            return self
        return Arrays(like(few.X, self.X), like(few.Y, self.Y), few.weights)

    def _at(self, index: np.ndarray) -> "Arrays":
        weights = None if self.weights is None else self.weights[index]
        return Arrays(take_rows(self.X, index), take_rows(self.Y, index), weights)

    def _chunk(self, span: slice) -> Chunk:
        X, Y = to_host(self.X[span, :]), to_host(self.Y[span, :])
        return Chunk(X, Y, np.ones(len(X)) if self.weights is None else self.weights[span])
