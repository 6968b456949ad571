"""The check shared by the estimators for which the order of the observations matters."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_vector, check_weights
from condrisk.errors import DataWarning, InputError
from condrisk.io.tables._index import time_order

# Fewer observations than this can be in order by chance.
_CHANCE_RUN = 10


def check_series(series: Any, name: str, sample_weight: Any = None) -> np.ndarray:
    """A finite vector of equally weighted observations, oldest first."""
    values = check_vector(series, name)
    weights = check_weights(sample_weight, values.size)
    if weights is not None and np.ptp(weights) > 0:
        raise InputError(
            f"sample_weight must be None or constant, since {name} is read as a series in time; "
            f"got weights from {weights.min():g} to {weights.max():g}. GPDTail takes any weights."
        )
    index = index_of(series)
    undated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.hasnans
    if undated or time_order(index) is not None:
        raise InputError(
            f"{name} must run from oldest to newest; its dates do not. Sort by date (text must "
            "first become dates), or pass .to_numpy() if the index does not hold times."
        )
    steps = np.diff(values)
    if np.count_nonzero(steps) >= _CHANCE_RUN and (steps.min() >= 0 or steps.max() <= 0):
        warnings.warn(
            f"{name} is sorted by size, but this estimator needs the order of observation.",
            DataWarning,
            stacklevel=3,
        )
    return values


def index_of(series: Any) -> pd.Index | None:
    return series.index if isinstance(series, pd.Series | pd.DataFrame) else None
