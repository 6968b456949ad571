"""Any library's table as a pandas one, and what kind of values each of its columns holds."""

import re
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from condrisk.errors import InputError
from condrisk.learners.data._inputs import is_dask

_STORED_INDEX = re.compile(r"__index_level_\d+__")


def as_table(X: Any) -> Any:
    """A table or a series as a pandas DataFrame, or as a Dask one. Anything else as it is.

    A series is a column with no name.
    """
    if isinstance(X, np.ndarray | pd.DataFrame):
        return X
    if isinstance(X, pd.Series) or is_dask(X):
        return X.to_frame(0) if X.ndim == 1 and hasattr(X, "to_frame") else X
    try:
        if type(X).__name__ == "RecordBatch":
            X = nw.from_arrow(X, backend="pyarrow")
        table = nw.from_native(X, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"X has more than one column of the same name. {error}") from None
    if isinstance(table, nw.LazyFrame):
        raise InputError("X is a lazy table; collect it first")
    if isinstance(table, nw.Series):
        return as_table(table.to_pandas())
    if not isinstance(table, nw.DataFrame):
        return X
    names = [name for name in table.columns if not _STORED_INDEX.fullmatch(str(name))]
    return pd.DataFrame({name: table[name].to_pandas() for name in names}, copy=False)


def is_table(X: Any) -> bool:
    """Whether what `as_table` returned has named columns."""
    return isinstance(X, pd.DataFrame) or (is_dask(X) and hasattr(X, "columns"))


def plain(label: Any) -> Hashable:
    """A column's name or a category as a value that a file can hold, and that equals itself."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, str):
        return str.__str__(label)
    if type(label) in (int, float, bool) and label == label:
        return label
    return type(label).__name__, str(label)


def may_hold_categories(dtype: Any) -> bool:
    """Whether a column of this type must be looked into; numbers, flags and dates need not be."""
    return dtype.kind in "OUS"


def declared_categories(column: pd.Series) -> pd.Index | None:
    """The categories that a column's type lists, if it is a categorical type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return pd.Index(column.dropna().unique().tolist())
    return None


def holds_text(column: pd.Series, name: str, whole: bool) -> bool:
    """Whether a column holds words. Numbers that are spelled out are still numbers.

    A column that is mostly numbers is refused at its first other cell, since one slip of the hand
    must not turn a risk factor into categories. Its row is told by position if this is the `whole`
    column, and else by index label.
    """
    present = column.notna().to_numpy()
    if not any(isinstance(cell, str) for cell in column[present]):
        kind = pd.api.types.infer_dtype(column)
        if kind.startswith(("date", "time", "period")):
            raise InputError(
                f"{name} holds dates or durations; give them as numbers, such as years"
            )
        return False
    codes, cells = pd.factorize(column.astype(str))
    words = present & ~np.array([_is_number(cell) for cell in cells])[codes]
    if 2 * words.sum() > present.sum():
        return True
    if words.any():
        row = int(words.argmax())
        place = f"row {row} (counted from 0)" if whole else f"index {column.index[row]}"
        raise InputError(
            f"{name} is mostly numbers, but has {column.iloc[row]!r} at {place}. "
            "Correct it, or give the column a categorical type if it holds categories."
        )
    return False


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
