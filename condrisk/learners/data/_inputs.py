"""Callers' X, y, weights and groups as checked arrays on one device."""

from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from condrisk._backend import Array, Backend, like, namespace, take_rows, to_host
from condrisk._checks import check_finite, check_weights
from condrisk.errors import InputError

_RECURRING = 0.9
_MOST_ROWS_TO_MERGE = 2_000_000
_MOST_ROWS_TO_SORT = 100
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


def is_dask(values: Any) -> bool:
    """Whether `values` is a Dask collection, told without importing Dask."""
    return type(values).__module__.startswith("dask")


def refuse_dask(values: Any, name: str) -> None:
    if is_dask(values):
        raise InputError(
            f"{name} is a Dask collection, and this call would bring all of it to one machine. "
            f"If it fits there, pass {name}.compute()."
        )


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
    refuse_dask(values, name)
    if matrix and isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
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


def scored(
    metric: Callable[..., float], predictions: Array, y: Any, sample_weight: Any, **settings: Any
) -> float:
    """One of scikit-learn's metrics, for arrays on any device."""
    refuse_dask(predictions, "X")
    found, losses = to_host(predictions), real_array(y, "y", Backend(), matrix=False)
    if losses.shape[0] != found.shape[0] or losses.size != found.size:
        raise InputError(f"y has shape {losses.shape} but the predictions have {found.shape}")
    weights = check_weights(sample_weight, losses.shape[0])
    return float(metric(losses, found, sample_weight=weights, **settings))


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
    Where equal rows arise by chance, they are evidence, and weights are spread into rows instead.
    """
    n = X.shape[0]
    weights = check_weights(sample_weight, n)
    index = None
    if weights is not None and not weights.all():
        index = np.flatnonzero(weights)
        weights = weights[index]
    if n <= _MOST_ROWS_TO_MERGE:
        merged, totals = equal_rows(X, Y, index, weights)
        if merged is not None and ties_are_draws(X, Y, merged):
            index, weights = _spread(np.arange(n) if index is None else index, weights)
        else:
            index, weights = merged, totals
    if index is not None:
        X, Y = take_rows(X, index), take_rows(Y, index)
        groups = None if groups is None else pd.factorize(groups[index])[0]
    return X, Y, uneven(weights, X), groups


def uneven(weights: np.ndarray | None, X: Array) -> Array | None:
    """Host weights on the device of X, or None if they are all the same."""
    if weights is None or not np.ptp(weights):
        return None
    return like(weights / weights.max(), X, namespace(X).float64)


def ties_are_draws(X: Array, Y: Array, distinct: np.ndarray) -> bool:
    """Whether both states and losses recur among distinct rows, as with defaults by rating."""
    losses = to_host(take_rows(Y, distinct))
    if len(np.unique(losses, axis=0)) == distinct.size:
        return False
    return len(np.unique(to_host(take_rows(X, distinct)), axis=0)) <= _RECURRING * distinct.size


def _spread(index: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Whole-number weights as repeated rows, if that is not too many."""
    if weights is None or np.any(weights % 1) or weights.sum() > _MOST_ROWS_TO_MERGE:
        return index, weights
    return index.repeat(weights.astype(np.int64)), None


def equal_rows(
    X: Array, Y: Array, index: np.ndarray | None, weights: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The first of each set of equal rows among `index`, and the sets' weights."""
    chosen = slice(None) if index is None else index
    if (X.shape[0] if index is None else index.size) > _MOST_ROWS_TO_SORT and _differ(X, Y, chosen):
        return index, weights
    table = np.column_stack([to_host(X)[chosen], to_host(Y)[chosen]]) + 0.0  # no negative zero
    keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}")[:, 0]
    _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
    # A handful of rows is put in an order of its own, so that the caller's cannot matter.
    few = first.size <= _MOST_ROWS_TO_SORT
    order = np.lexsort(table[first].T[::-1]) if few else np.argsort(first)
    kept = first[order] if index is None else index[first[order]]
    return kept, np.bincount(sets, weights)[order].astype(np.float64)


def _differ(X: Array, Y: Array, chosen: slice | np.ndarray) -> bool:
    """True only if no two rows are equal. A hash takes in columns until it tells them all apart.

    One input or the losses alone usually do, and two or three columns do where both have ties.
    """
    first = np.sort(to_host(X[:, 0])[chosen])
    if np.all(first[1:] != first[:-1]):
        return True
    columns = [(Y, 0), *((X, j) for j in range(X.shape[1]))]
    keys: Any = np.uint64(0)
    for count, (table, j) in enumerate(columns, start=1):
        bits = np.add(to_host(table[:, j])[chosen], 0.0, dtype=np.float64).view(np.uint64)
        keys = (keys ^ bits) * _HASH_FACTOR
        keys ^= keys >> np.uint64(32)
        due = count.bit_count() == 1 or count == len(columns)
        if due and np.diff(np.sort(keys)).all():
            return True
    return False
