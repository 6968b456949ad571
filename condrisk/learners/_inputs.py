"""Callers' X, y, weights and groups as checked arrays on one device."""

from typing import Any

import array_api_compat as compat
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from condrisk._backend import Array, Backend, like, namespace, take_rows, to_host
from condrisk._checks import check_finite, check_weights
from condrisk.errors import InputError

_MOST_ROWS_TO_MERGE = 2_000_000
_MOST_ROWS_TO_SORT = 100


def column_names(X: Any) -> np.ndarray | None:
    """The columns of a table, if all are strings."""
    columns = list(getattr(X, "columns", ()))
    if not columns or not all(isinstance(name, str) for name in columns):
        return None
    if len(set(columns)) < len(columns):
        repeated = sorted({name for name in columns if columns.count(name) > 1})
        raise InputError(f"X has more than one column named {', '.join(map(repr, repeated))}")
    return np.array(columns, dtype=object)


def by_name(X: Any, names: np.ndarray | None) -> Any:
    """A table's columns in the order of the fit; anything else as it is."""
    if names is None or (given := column_names(X)) is None or np.array_equal(given, names):
        return X
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"X lacks the fitted column {', '.join(map(repr, missing))}; it has {given.tolist()}"
        )
    return X[names.tolist()]


def real_array(values: Any, name: str, backend: Backend, *, matrix: bool) -> Array:
    """Finite float32 or float64 on `backend`, copied only if its type or device calls for it."""
    if matrix and isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, np.ma.MaskedArray):
        values = values.astype(np.float64).filled(np.nan)
    if compat.is_array_api_obj(values) and not compat.is_numpy_array(values):
        values = backend.put(values)
    if isinstance(values, np.ndarray) or not compat.is_array_api_obj(values):
        values = backend.put(_host_array(values, name, matrix))
    xp = namespace(values)
    if values.ndim not in ((2,) if matrix else (1, 2)) or 0 in values.shape:
        wanted = "(rows, columns)" if matrix else "(rows,) or (rows, targets)"
        raise InputError(f"{name} must have shape {wanted} and not be empty; got {values.shape}")
    if xp.isdtype(values.dtype, "complex floating"):
        raise InputError(f"{name} must hold real numbers; its dtype is {values.dtype}")
    if values.dtype not in (xp.float32, xp.float64):
        values = xp.astype(values, xp.float64)
    check_finite(values, name)
    return values


def _host_array(values: Any, name: str, matrix: bool) -> np.ndarray:
    plain = type(values) is np.ndarray and values.dtype.kind == "f"
    if plain and values.ndim == 2 and values.size:
        return values
    dtypes = values.dtypes if isinstance(values, pd.DataFrame) else [getattr(values, "dtype", "")]
    if any(getattr(dtype, "kind", "") in ("m", "M") for dtype in dtypes):
        raise InputError(f"{name} holds dates or durations; give them as numbers, such as years")
    try:
        return check_array(
            values, dtype=(np.float64, np.float32), ensure_2d=matrix, ensure_all_finite=False
        )
    except ValueError as error:
        raise InputError(f"{name} cannot be used: {error}") from None


def group_codes(groups: Any, n: int) -> np.ndarray | None:
    if groups is None:
        return None
    labels = to_host(groups)
    if labels.shape != (n,):
        raise InputError(f"groups must have one label for each of {n} rows; got {labels.shape}")
    return pd.factorize(labels, use_na_sentinel=False)[0]


def distinct_rows(
    X: Array, Y: Array, sample_weight: Any, groups: np.ndarray | None
) -> tuple[Array, Array, Array | None, np.ndarray | None]:
    """Drop rows of weight zero, and merge exact repeats into weights.

    So whole-number weights equal repeated rows, and no row is held out against its own copy.
    """
    n = X.shape[0]
    weights = check_weights(sample_weight, n)
    index = None
    if weights is not None and not weights.all():
        index = np.flatnonzero(weights)
        weights = weights[index]
    if n <= _MOST_ROWS_TO_MERGE:
        index, weights = _merged(X, Y, index, weights)
    if index is not None:
        X, Y = take_rows(X, index), take_rows(Y, index)
        groups = None if groups is None else pd.factorize(groups[index])[0]
    if weights is None or not np.ptp(weights):
        return X, Y, None, groups
    return X, Y, like(weights / weights.max(), X, namespace(X).float64), groups


def _merged(
    X: Array, Y: Array, index: np.ndarray | None, weights: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The first of each set of equal rows among `index`, and the sets' weights."""
    chosen = slice(None) if index is None else index
    losses = to_host(Y[:, 0])[chosen]
    if losses.size > _MOST_ROWS_TO_SORT and np.diff(np.sort(losses)).all():
        return index, weights
    table = np.column_stack([to_host(X)[chosen], to_host(Y)[chosen]]) + 0.0  # no negative zero
    keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}")[:, 0]
    _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
    # A handful of rows is put in an order of its own, so that the caller's cannot matter.
    few = first.size <= _MOST_ROWS_TO_SORT
    order = np.lexsort(table[first].T[::-1]) if few else np.argsort(first)
    kept = first[order] if index is None else index[first[order]]
    return kept, np.bincount(sets, weights)[order].astype(np.float64)
