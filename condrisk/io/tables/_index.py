"""The order in time of a pandas index, whatever its labels are."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from condrisk.io.tables import _times


def time_order(index: pd.Index | None) -> np.ndarray | None:
    """The positions from oldest to newest; None if they are so already, or are not times."""
    if index is None or len(index) < 2:
        return None
    levels = [_keys(index.get_level_values(k)) for k in range(index.nlevels)]
    if not (keys := [level for level in levels if level is not None]):
        return None
    ranks = np.column_stack([np.unique(key, return_inverse=True)[1] for key in keys])
    times = ranks[:, 0] if len(keys) == 1 else np.unique(ranks, axis=0, return_inverse=True)[1]
    times = times.ravel()
    return None if (times[1:] >= times[:-1]).all() else _times.oldest_first(times)


def _keys(index: pd.Index) -> np.ndarray | None:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return np.asarray(index.array.view("i8"))
    named = bool(_times.TIME_WORDS & set(re.findall("[a-z]+", str(index.name).lower())))
    if index.hasnans:
        return None
    if index.dtype.kind in "iuf":
        return _numbered(index.to_numpy(float), named)
    if not _may_be_time(index[0]):
        return None
    cells = pa.array([str(label).strip() for label in index], pa.large_string())
    try:
        numbers = cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return _spelled(cells)
    respelled = _times.respelled(cells)
    return _numbered(numbers, named) if respelled is None else _spelled(respelled)


def _may_be_time(label: Any) -> bool:
    return isinstance(label, str | int | datetime.date | datetime.time | pd.Period | np.datetime64)


def _numbered(numbers: np.ndarray, named: bool) -> np.ndarray | None:
    if np.isfinite(numbers).all() and (named or _times.look_like_times(numbers)):
        return _times.numbered_times(numbers)
    return None


def _spelled(cells: pa.Array) -> np.ndarray | None:
    """Of day first and month first, the reading in which the labels run one way."""
    readings = []
    for order in ("dmy", "mdy"):
        try:
            readings.append(_times.spelled_times(cells, order))
        except _times.UnclearTime:
            continue
        if _times.is_monotonic(readings[-1]):
            return readings[-1]
    return readings[0] if readings else _times.falling_years(cells.to_pylist())
