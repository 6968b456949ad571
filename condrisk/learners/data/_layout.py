"""The caller's columns: their names, their categories, and the numbers that stand for them."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk._backend import Array, Backend, like, to_host
from condrisk.errors import DataWarning, InputError
from condrisk.learners.data._inputs import is_dask, real_array
from condrisk.learners.data._tables import (
    as_table,
    declared_categories,
    holds_text,
    is_table,
    may_hold_categories,
    plain,
)

_FEW_CATEGORIES, _MOST_CATEGORIES, _ROWS_PER_CATEGORY = 10, 1000, 5
_MOST_LISTED = 8


@dataclass(frozen=True)
class Layout:
    """How X becomes an array: a number or a flag is one column, and each category one indicator.

    Attributes
    ----------
    names : tuple or None
        Of the caller's columns. None if they go by position.
    categories : dict
        For the position of each categorical column, its values.
    awaited : tuple of int
        The indicators of categories that a stream's first chunk declared, and no row has yet had.
    """

    names: tuple[Hashable, ...] | None = None
    categories: dict[int, tuple[Hashable, ...]] = field(default_factory=dict)
    awaited: tuple[int, ...] = ()

    @classmethod
    def of(cls, X: Any, *, more_to_come: bool = False) -> "Layout":
        """The layout of training rows. If more are to come, declared categories count too."""
        if not is_table(X := as_table(X)):
            return cls()
        layout = cls(_names(X))
        places = [j for j, dtype in enumerate(X.dtypes) if may_hold_categories(dtype)]
        found = {j: _categories(X.iloc[:, [j]], layout.title(j), more_to_come) for j in places}
        layout = replace(layout, categories={j: each for j, each in found.items() if each})
        if not (more_to_come and layout.categories):
            return layout
        sources = layout._sources(X.shape[1])
        indicators = np.flatnonzero(np.isin(sources, list(layout.categories)))
        return replace(layout, awaited=tuple(indicators.tolist()))

    @property
    def feature_names(self) -> np.ndarray | None:
        """The names as scikit-learn wants them: only if all are strings."""
        return np.array(self.names, dtype=object) if _all_strings(self.names) else None

    def count(self, width: int) -> int:
        """How many of the caller's columns an array of this width stands for."""
        return width - sum(len(each) - 1 for each in self.categories.values())

    def title(self, j: int) -> str:
        """The caller's column j, for a message."""
        return f"column {j if self.names is None else self.names[j]!r} of X"

    def labels(self, width: int) -> list[Hashable]:
        """A name for each column of the array."""
        labels: list[Hashable] = []
        for j, name in enumerate(self.names or range(self.count(width))):
            labels += [(name, v) for v in self.categories[j]] if j in self.categories else [name]
        return labels

    def labelled(self, array: np.ndarray) -> Any:
        """An encoded array under its `labels`, if the columns have names."""
        if self.names is None:
            return array
        labels = pd.Index(self.labels(array.shape[1]), dtype=object, tupleize_cols=False)
        return pd.DataFrame(array, columns=labels, copy=False)

    def ordered(self, X: Any) -> Any:
        """A table's columns in the order of the fit, less any others. An array is as it was."""
        X, names = as_table(X), self.names
        if names is None or not is_table(X) or (given := _names(X)) in (None, names):
            return X
        if _numbered(names) and _numbered(given):
            return X
        places = {name: j for j, name in enumerate(given or ())}
        if not (missing := [name for name in names if name not in places]):
            return X.iloc[:, [places[name] for name in names]]
        lack = f"X lacks the fitted column {_listed(missing)}; it has {list(places)}"
        if len(places) != len(names) or (_all_strings(names) and _all_strings(given)):
            raise InputError(lack)
        if not (_numbered(names) or _numbered(given)):
            warnings.warn(f"{lack}. They are matched by position.", DataWarning, stacklevel=2)
        return X

    def typed(self, X: Any) -> Any:
        """`ordered`, and as a table whose categorical columns say so, if there are any."""
        X = self.ordered(X)
        if not self.categories or (table := _framed(X)).shape[1] <= max(self.categories):
            return X
        table = table.copy(deep=False)
        for j in self.categories:
            table.isetitem(j, table.iloc[:, j].astype("category"))
        return table

    def encoded(self, X: Any) -> Any:
        """Ordered columns with indicators in place of categories; X itself if there are none."""
        if not self.categories:
            return as_table(X)
        if is_dask(X):
            width = self._sources(len(X.columns)).size
            meta = pd.DataFrame(np.empty((0, width)))
            return X.map_partitions(self._encoded_partition, width, meta=meta)
        table = _framed(X)
        sources = self._sources(table.shape[1])
        numbers = table.copy(deep=False)
        for j in self.categories:
            numbers.isetitem(j, np.zeros(len(table), np.float32))
        array = real_array(numbers, "X", Backend(), matrix=True).take(sources, axis=1)
        for j in self.categories:
            array[np.arange(len(table)), sources.searchsorted(j) + self._codes(table, j)] = 1
        return array

    def read(self, X: Any, count: int, owner: str, backend: Backend) -> Array:
        """New rows as an array, for an `owner` that was fitted to `count` columns."""
        X = self.ordered(X)
        X = _framed(X) if self.categories else real_array(X, "X", backend, matrix=True)
        if X.shape[1] != count:
            raise InputError(
                f"X has {X.shape[1]} features, but {owner} is expecting {count} features as input"
            )
        return backend.put(self.encoded(X)) if self.categories else X

    def having_met(self, array: np.ndarray) -> "Layout":
        """The layout once a stream has had these encoded rows."""
        return replace(self, awaited=tuple(j for j in self.awaited if not array[:, j].any()))

    def refuse_awaited(self, array: Array) -> None:
        for j in self.awaited:
            if (rows := np.flatnonzero(to_host(array[:, j]))).size:
                sources = self._sources(self.count(array.shape[1]))
                source = int(sources[j])
                value = self.categories[source][j - sources.searchsorted(source)]
                raise InputError(self._unseen(source, value, int(rows[0])))

    def slopes(self, gradient: Array) -> Array:
        """A gradient in the array's columns as one in the caller's, with zero for a category."""
        if not self.categories:
            return gradient
        count = self.count(gradient.shape[-1])
        picks = (self._sources(count)[:, None] == np.arange(count)).astype(float)
        picks[:, list(self.categories)] = 0
        return gradient @ like(picks, gradient)

    def example(self, row: np.ndarray) -> np.ndarray:
        """One row in the caller's columns, with an encoded row's numbers and known categories."""
        if not self.categories:
            return row[None, :]
        sources = self._sources(self.count(row.size))
        cells = row[np.unique(sources, return_index=True)[1]].astype(object)
        for j, values in self.categories.items():
            known = enumerate(values, int(sources.searchsorted(j)))
            cells[j] = next(value for place, value in known if place not in self.awaited)
        return cells[None, :]

    def _sources(self, count: int) -> np.ndarray:
        """For each column of the array, the caller's column that it comes from."""
        return np.repeat(np.arange(count), [len(self.categories.get(j, "1")) for j in range(count)])

    def _encoded_partition(self, block: pd.DataFrame, width: int) -> pd.DataFrame:
        array = self.encoded(block) if len(block) else np.empty((0, width))
        return pd.DataFrame(array, index=block.index)

    def _codes(self, table: pd.DataFrame, j: int) -> np.ndarray:
        codes, values = pd.factorize(table.iloc[:, j])
        if (codes < 0).any():
            raise InputError(
                f"{self.title(j)} has no value at row {codes.argmin()} (counted from 0); "
                "give missing values a category of their own, or leave their rows out"
            )
        known = {value: code for code, value in enumerate(self.categories[j])}
        found = np.array([known.get(plain(value), -1) for value in values])[codes]
        if (found < 0).any():
            row = int(found.argmin())
            raise InputError(
                f"{self._unseen(j, plain(values[codes[row]]), row)}; it knows "
                f"{_listed(self.categories[j])}. Fit on rows that have it; for partial_fit, "
                "declare it in the first chunk's categorical type."
            )
        return found

    def _unseen(self, j: int, value: Hashable, row: int) -> str:
        return (
            f"{self.title(j)} has the category {value!r} at row {row} (counted from 0), "
            "which the fit never saw"
        )


def _names(table: Any) -> tuple[Hashable, ...] | None:
    """None where numbers repeat, as they do after unnamed tables are joined."""
    names = tuple(map(plain, table.columns.tolist()))
    if len(set(names)) == len(names):
        return names
    if _all_strings(names):
        repeated = sorted(str(name) for name, count in Counter(names).items() if count > 1)
        raise InputError(f"X has more than one column named {_listed(repeated)}")
    return None


def _categories(table: Any, title: str, more_to_come: bool) -> tuple[Hashable, ...]:
    """One column's distinct values, in an order that no library changes. Empty for numbers."""
    whole = not is_dask(table)
    held = table if whole else table.map_partitions(pd.DataFrame.drop_duplicates).compute()
    declared = declared_categories(column := held.iloc[:, 0])
    if declared is None and not holds_text(column, title, whole):
        return ()
    values, most = column.dropna().unique(), _MOST_CATEGORIES
    if more_to_come and declared is not None:
        values = declared
    elif len(values) > _FEW_CATEGORIES:
        most = min(max(_FEW_CATEGORIES, len(table) // _ROWS_PER_CATEGORY), most)
    if len(values) > most:
        raise InputError(
            f"{title} has {len(values):,} distinct values in {len(table):,} rows, so it looks "
            f"like an identifier; at most {most:,} categories can be learned from them. "
            "Leave it out, or merge its rare values."
        )
    return tuple(sorted(set(map(plain, values)), key=repr))


def _framed(X: Any) -> pd.DataFrame:
    if isinstance(X := as_table(X), pd.DataFrame):
        return X
    cells = np.array(X, dtype=object) if isinstance(X, list | tuple) else to_host(X)
    if cells.ndim != 2:
        raise InputError(f"X must have shape (rows, columns); got {cells.shape}")
    return pd.DataFrame(cells)


def _numbered(names: tuple[Hashable, ...] | None) -> bool:
    """Whether pandas made the names up, so that there may be none to go by."""
    return names == tuple(range(len(names or ())))


def _all_strings(names: tuple[Hashable, ...] | None) -> bool:
    return bool(names) and all(isinstance(name, str) for name in names or ())


def _listed(values: Iterable[Hashable]) -> str:
    shown = [repr(value) for value in values]
    more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more
