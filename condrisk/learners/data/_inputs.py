"""Callers' X, y, weights and groups as checked arrays on one device."""

from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from condrisk._backend import Array, Backend, namespace, to_host
from condrisk._checks import check_finite, check_weights
from condrisk.errors import InputError


def is_dask(values: Any) -> bool:
    """Whether `values` is a Dask collection, told without importing Dask."""
    return type(values).__module__.startswith("dask")


def refuse_dask(values: Any, name: str) -> None:
    if is_dask(values):
        raise InputError(
            f"{name} is a Dask collection, and this call would bring all of it to one machine. "
            f"If it fits there, pass {name}.compute()."
        )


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
