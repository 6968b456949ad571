"""Dask collections as partitions of checked rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof

from condrisk._backend import Backend, to_host
from condrisk.errors import InputError
from condrisk.learners.data._graph import Key, gathered
from condrisk.learners.data._inputs import is_dask, real_array
from condrisk.learners.data._rows import Rows

Piece = tuple[int, int]
"""The rows from one position up to another, within a partition."""


def sized(result: Any) -> Any:
    """`result`, with Dask told to count the arrays in its dataclasses when it places tasks."""
    if isinstance(result, tuple):
        for part in result:
            sized(part)
    elif is_dataclass(result):
        sizeof.register(type(result), lambda each: sum(map(sizeof, vars(each).values())))
        sized(tuple(vars(result).values()))
    return result


def is_table(collection: Any) -> bool:
    return hasattr(collection, "map_partitions")


def partitions(collection: Any, name: str) -> tuple[HighLevelGraph, list[Key]]:
    """A graph, and its key for each run of rows, with every column."""
    if not is_dask(collection) or not hasattr(collection, "ndim"):
        raise InputError(
            f"X, y and sample_weight must all be Dask arrays, DataFrames or Series if one is; "
            f"{name} is a {type(collection).__name__}. Wrap it with dask.array.from_array."
        )
    if collection.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions; it has {collection.ndim}")
    # Optimising X and y apart would read their source twice, and may regroup its files unequally.
    if is_table(collection):
        blocks = collection.to_delayed(optimize_graph=False)
    else:
        collection = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        blocks = collection.to_delayed(optimize_graph=False).ravel()
    return HighLevelGraph.merge(blocks[0].dask), [block.key for block in blocks]


def known_sizes(collection: Any) -> list[int] | None:
    if is_table(collection) or np.isnan(collection.chunks[0]).any():
        return None
    return list(collection.chunks[0])


@contextmanager
def rows_from(first: int) -> Iterator[None]:
    """Make a refusal count rows from the start of the collection, not of the partition."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"(?<=at row )\d+", lambda row: str(first + int(row[0])), str(error))
        raise type(error)(message) from None


@dataclass(frozen=True)
class Partition:
    """One partition of X from row `first` on, and the parts of y and the weights beside it.

    For each of those arguments, `blocks` has the keys of the blocks that it overlaps, and
    `pieces` the rows to take from them.
    """

    first: int
    blocks: tuple[list[Key], ...]
    pieces: tuple[list[Piece], ...]


def aligned(
    X: Any, y: Any, sample_weight: Any
) -> tuple[HighLevelGraph, list[Partition], np.ndarray]:
    """One graph, the partitions of X that have rows, and how many. Rows are matched by position."""
    given = {"X": X, "y": y} | ({} if sample_weight is None else {"sample_weight": sample_weight})
    graphs, blocks = zip(*(partitions(each, name) for name, each in given.items()), strict=True)
    graph, sizes = HighLevelGraph.merge(*graphs), list(map(known_sizes, given.values()))
    unknown = (key for keys, known in zip(blocks, sizes, strict=True) if not known for key in keys)
    found = iter(gathered(graph, ((len, key) for key in unknown)))
    edges = [
        np.cumsum([0, *(known or islice(found, len(keys)))])
        for keys, known in zip(blocks, sizes, strict=True)
    ]
    for name, each in zip(given, edges, strict=True):
        if each[-1] != edges[0][-1]:
            raise InputError(
                f"X has {edges[0][-1]} rows but {name} has {each[-1]}; they must match"
            )
    if not edges[0][-1]:
        raise InputError("X must not be empty; none of its partitions has a row")
    counts = np.diff(edges[0])
    parts = (_part(blocks, edges, *edges[0][j : j + 2]) for j in np.flatnonzero(counts))
    return graph, list(parts), counts[counts > 0]


def _part(blocks: Sequence[list[Key]], edges: list[np.ndarray], start: int, stop: int) -> Partition:
    held, pieces = [], []
    for each, edge in zip(blocks, edges, strict=True):
        near = range(edge.searchsorted(start, "right") - 1, edge.searchsorted(stop))
        met = {j: (int(edge[j]), int(edge[j + 1])) for j in near if edge[j] < edge[j + 1]}
        held.append([each[j] for j in met])
        pieces.append([(int(max(start - a, 0)), int(min(stop, b) - a)) for a, b in met.values()])
    return Partition(int(start), tuple(held), tuple(pieces))


def read(first: int, pieces: Any, *blocks: list[Any]) -> Rows:
    """The raw rows of a `Partition`, from its computed blocks."""
    names = ("X", "y", "sample_weight")
    X, y, *given = map(partial(_joined, first), names, blocks, pieces)
    Y = y.reshape(len(X), -1)
    if not given:
        return Rows.raw(X, Y)
    if given[0].size != len(X):
        raise InputError(f"sample_weight must be one column; it has {given[0].shape[1]}")
    weights = given[0].ravel().astype(np.float64, copy=False)
    if weights.min() < 0:
        row = int(weights.argmin())
        raise InputError(
            f"sample_weight must not be negative; got {weights[row]} at row {first + row}"
        )
    return Rows.raw(X, Y, weights)


def _joined(first: int, name: str, blocks: list[Any], pieces: list[Piece]) -> np.ndarray:
    arrays = []
    for block, (start, stop) in zip(blocks, pieces, strict=True):
        rows = on_host(getattr(block, "iloc", block)[start:stop])
        with rows_from(first):
            arrays.append(to_host(real_array(rows, name, Backend(), matrix=name == "X")))
        first += stop - start
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def on_host(block: Any) -> Any:
    """A cuDF partition as pandas; anything else as it is."""
    return block.to_pandas() if hasattr(block, "to_pandas") else block
