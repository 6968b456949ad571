"""Rows that are copies of one another, as when scenarios are drawn from a history.

Left apart, the copies would pass for evidence, and a fit would trust its own residuals. So they
are merged into weights wherever at most `MOST_DISTINCT` rows are left, in memory and on Dask.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import Array, like, to_host
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows

MOST_DISTINCT = 2_000_000

_RECURRING = 0.9
_HANDFUL = 100
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_SAMPLING_ERROR = 0.01


@dataclass(frozen=True)
class Fingerprints:
    """Hashes of the rows of a dataset of `n`, from which to count the distinct ones.

    Past `MOST_DISTINCT` rows only the lowest hashes are kept, in proportion. Copies share a hash,
    so they are kept or dropped together.
    """

    n: int
    parts: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, n: int, inputs: int | None, rows: Rows) -> "Fingerprints":
        """From the targets and the first `inputs` columns of X, or all of them if None."""
        keys = row_hashes(_columns(rows.Y[:, :inputs], rows.X[:, :inputs]))
        if n > MOST_DISTINCT:
            keys = keys[keys < np.uint64(2**64 * MOST_DISTINCT // n)]
        return cls(n, (_unique(keys),))

    def __add__(self, other: "Fingerprints") -> "Fingerprints":
        return Fingerprints(self.n, self.parts + other.parts)

    @property
    def mergeable(self) -> bool:
        """False if no two rows are equal, or if too many differ."""
        keys = self.parts[0] if len(self.parts) == 1 else _unique(np.concatenate(self.parts))
        if self.n <= MOST_DISTINCT:
            return keys.size < self.n
        return keys.size * self.n / MOST_DISTINCT <= (1 + _SAMPLING_ERROR) * MOST_DISTINCT


def without_copies(data: Dataset[Rows], glance: Fingerprints) -> Rows | None:
    """The distinct rows with their total weights, or None if `data` should stay as it is.

    So whole-number weights equal repeated rows, and no row is held out against its own copy.
    Where equal rows arise by chance, they are evidence, and weights are spread into rows instead.

    Parameters
    ----------
    data : Dataset of raw Rows
    glance : Fingerprints
        Of a column or two, which are usually enough to tell all the rows apart.
    """
    if data.n > _HANDFUL and not (
        glance.mergeable and data.total(partial(Fingerprints.of, data.n, None)).mergeable
    ):
        return None
    if (rows := data.total(_distinct, _union)) is None:
        return None
    if ties_are_draws(rows):
        return _spread(data)
    if rows.n <= _HANDFUL:  # they get an order of their own, so that the caller's cannot matter
        rows = rows.part(np.lexsort(list(_columns(rows.X, rows.Y))[::-1]))
    return rows.renumbered()


def _distinct(rows: Rows) -> Rows | None:
    """The first of each set of equal rows, with the set's weight; None if they are too many."""
    keys, own = row_hashes(_columns(rows.X, rows.Y)), np.arange(rows.n)
    _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
    firsts = first[sets]
    for column in _columns(rows.X, rows.Y):  # rows that differ may yet share a hash
        firsts = np.where(column[firsts] == column, firsts, own)
    kept = np.flatnonzero(firsts == own)
    if kept.size > MOST_DISTINCT:
        return None
    totals = np.bincount(firsts, None if rows.weights is None else to_host(rows.weights))[kept]
    return replace(rows.part(kept), weights=like(totals, rows.X, rows.xp.float64))


def _union(first: Rows | None, second: Rows | None) -> Rows | None:
    return None if first is None or second is None else _distinct(Rows.joined(first, second))


def ties_are_draws(distinct: Rows) -> bool:
    """Whether both states and losses recur among distinct rows, as with defaults by rating."""
    if _unique(row_hashes(_columns(distinct.Y))).size == distinct.n:
        return False
    return _unique(row_hashes(_columns(distinct.X))).size <= _RECURRING * distinct.n


def _spread(data: Dataset[Rows]) -> Rows | None:
    """Whole-number weights as repeated rows, if that is not too many."""
    if data.n > MOST_DISTINCT or data.head().weights is None:
        return None
    rows = data.take(np.arange(data.n))
    counts = to_host(rows.weights)
    if np.any(counts % 1) or counts.sum() > MOST_DISTINCT:
        return None
    index = np.arange(rows.n).repeat(counts.astype(np.int64))
    return replace(rows, weights=None).part(index).renumbered()


def _columns(*tables: Array) -> Iterator[np.ndarray]:
    return (to_host(table[:, j]) for table in tables for j in range(table.shape[1]))


def row_hashes(columns: Iterable[np.ndarray]) -> np.ndarray:
    keys = np.zeros(1, np.uint64)
    for column in columns:
        # Adding zero makes a copy, and one without a negative zero.
        bits = np.add(column, 0.0, dtype=np.float64).view(np.uint64)
        bits ^= keys
        bits ^= bits >> np.uint64(32)
        bits *= _HASH_FACTOR
        bits ^= bits >> np.uint64(29)
        keys = np.multiply(bits, _HASH_FACTOR, out=bits)
    return keys


def _unique(keys: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hash table is slower than a sort on keys that are mostly distinct."""
    keys = np.sort(keys)
    return np.delete(keys, np.flatnonzero(keys[1:] == keys[:-1]))
