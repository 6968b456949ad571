"""Losses and forecasts, checked and lined up, and errors that respect their dependence."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_finite, check_real
from condrisk.errors import DataWarning, InputError
from condrisk.io.tables._index import time_order


@dataclass(frozen=True)
class BacktestSample:
    """The observations that carry risk, flattened date by date.

    `cluster` labels what is independent: the path on a grid, the observation in a series.
    """

    live: np.ndarray
    losses: np.ndarray
    date: np.ndarray
    cluster: np.ndarray

    @property
    def is_grid(self) -> bool:
        return self.live.ndim == 2

    @property
    def excluded(self) -> int:
        return self.live.size - self.losses.size


def read_losses(losses: Any) -> np.ndarray:
    """A series (n,) or a grid (dates, paths). One column is a series."""
    array = _numbers(losses, "losses")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"losses must be a non-empty series (n,) or grid (dates, paths); got {array.shape}"
        )
    return array


def read_aligned(values: Any, name: str, shape: tuple[int, ...], losses: Any) -> np.ndarray:
    """`values` spread over `shape`. `losses` is the caller's own object, which may have labels."""
    array = _numbers(values, name)
    given = array.shape
    if len(shape) == 1 and given == (*shape, 1):
        array = array[:, 0]
    elif len(shape) == 2 and given == shape[:1]:
        if shape[0] == shape[1]:
            raise InputError(
                f"{name} of shape {given} could be by date or by path on a square grid; "
                f"give it the shape ({shape[0]}, 1) or (1, {shape[0]})"
            )
        array = array[:, None]
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {given}, which does not fit losses {shape}") from None
    if _is_labelled(values) and _is_labelled(losses) and not values.index.equals(losses.index):
        warnings.warn(
            f"{name} and losses have different indexes; they are matched by position",
            DataWarning,
            stacklevel=3,
        )
    return array


def named_factors(factors: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Factors by name, from a mapping, a table, or an array with factors on its last axis."""
    if factors is None:
        return {}
    if isinstance(factors, Mapping | pd.DataFrame):
        named = {str(name): values for name, values in factors.items()}
        if len(named) != len(factors.keys()):
            raise InputError(f"factors must have distinct names; got {list(factors.keys())}")
        return named
    if isinstance(factors, pd.Series) and factors.name is not None:
        return {str(factors.name): factors}
    array = _numbers(factors, "factors")
    if array.ndim != len(shape) + 1:
        return {"factor 0": array}
    return {f"factor {k}": array[..., k] for k in range(array.shape[-1])}


def read_dates(dates: Any, losses: Any, count: int) -> pd.Index:
    """One label to a row: `dates`, else the index of `losses`, else positions."""
    if dates is None:
        dates = losses.index if _is_labelled(losses) else pd.RangeIndex(count)
    if np.ndim(dates) != 1 or len(dates) != count:
        raise InputError(
            f"dates must hold {count} labels, one to a row of losses; got shape {np.shape(dates)}"
        )
    labels = pd.Index(dates, name="date")
    if labels.hasnans:
        raise InputError(f"dates has no value at row {labels.isna().argmax()} (counted from 0)")
    return labels


def rows_in_time(losses: np.ndarray, labels: Any) -> np.ndarray | slice:
    """The rows of a series, oldest first. `labels` is an index, or an object that may have one."""
    index = labels.index if _is_labelled(labels) else labels
    order = time_order(index) if isinstance(index, pd.Index) and losses.ndim == 1 else None
    # Dates that repeat out of order are several series end to end, which sorting would mix.
    if order is None or not (index.is_unique or (np.diff(order) < 0).all()):
        return slice(None)
    warnings.warn(
        "The dates of losses do not run from oldest to newest, so the rows were sorted by them",
        DataWarning,
        stacklevel=3,
    )
    return order


def at_risk(losses: np.ndarray, *forecasts: np.ndarray | None) -> BacktestSample:
    """Set aside the cells where the loss and every forecast are zero, as after expiry."""
    live = losses != 0
    for forecast in forecasts:
        if forecast is not None:
            live |= forecast != 0
    if not live.any():
        raise InputError("losses and forecasts are zero everywhere, so there is nothing to test")
    position = np.nonzero(live)
    return BacktestSample(live, losses[live], position[0], position[-1])


def check_shortfall(var: np.ndarray, es: np.ndarray | None, name: str) -> None:
    """Warn of an ES below its VaR."""
    if es is not None and (below := np.count_nonzero(es < var - 1e-6 * np.abs(var))):
        warnings.warn(
            f"{name} is below its VaR in {below} of {var.size} observations, which no "
            "distribution allows; check the order and signs of the arguments",
            DataWarning,
            stacklevel=3,
        )


def check_signs(sample: BacktestSample, var: np.ndarray, level: float, name: str) -> None:
    """Warn of a VaR quoted as a return, or of a VaR that fits the gains and not the losses."""
    losses = sample.losses
    expected = losses.size * (1 - level)
    breaches, mirrored = np.count_nonzero(losses > var), np.count_nonzero(-losses > var)
    imbalance = cluster_sums((losses > var).astype(float) - (-losses > var), sample.cluster)
    lopsided = abs(breaches - mirrored) > max(4 * np.sqrt(imbalance @ imbalance), 0.75 * expected)
    if level > 0.5 and np.mean(var < 0) > 0.5 and breaches > losses.size / 2:
        seen = f"{name} is mostly negative and {breaches} of {losses.size} losses exceed it"
    elif lopsided and abs(mirrored - expected) < min(expected, abs(breaches - expected)) / 2:
        seen = (
            f"{name} is breached {breaches} times where {expected:.1f} are expected, "
            f"but {mirrored} times by the negated losses"
        )
    else:
        return
    warnings.warn(
        f"The signs look reversed: {seen}. Losses, VaR and ES are positive when money is lost; "
        "negate returns or P&L",
        DataWarning,
        stacklevel=3,
    )


def cluster_sums(values: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """The sum of `values` in each cluster that has any."""
    return np.bincount(cluster, values)[np.bincount(cluster) > 0]


def clustered_variance(values: np.ndarray, cluster: np.ndarray) -> float:
    """Variance of the sum of `values` over independent clusters; NaN if there is only one."""
    sums = cluster_sums(values - values.mean(), cluster)
    return float(sums @ sums) * sums.size / (sums.size - 1) if sums.size > 1 else np.nan


def design_effect(hits: np.ndarray, cluster: np.ndarray) -> float:
    """How many observations are worth one independent one: between 1 and the dates on a path."""
    sizes = cluster_sums(np.ones(hits.size), cluster)
    worst = float(sizes @ sizes) / hits.size
    rate = float(hits.mean())
    if rate in (0, 1) or sizes.size == 1:
        # Nothing here shows how breaches bunch, so a path counts as one observation.
        return worst
    binomial = hits.size * rate * (1 - rate)
    return min(max(clustered_variance(hits.astype(float), cluster) / binomial, 1.0), worst)


def mean_standard_error(values: np.ndarray, sample: BacktestSample) -> tuple[float, int]:
    """Standard error of the mean, and its degrees of freedom.

    A grid is clustered by path. A series uses its 0.4 n^(2/3) slowest cosine waves (Lazarus,
    Lewis, Stock and Watson, "HAR Inference: Recommendations for Practice").
    """
    from scipy.fft import dct

    n = values.size
    if sample.is_grid:
        paths = np.count_nonzero(np.bincount(sample.cluster))
        return float(np.sqrt(clustered_variance(values, sample.cluster))) / n, int(paths) - 1
    if n == 1:
        return np.nan, 0
    count = max(1, int(0.4 * n ** (2 / 3)))
    waves = dct(values - values.mean(), norm="ortho")[1 : count + 1]
    return float(np.sqrt(np.mean(waves**2) / n)), count


def _is_labelled(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _numbers(values: Any, name: str) -> np.ndarray:
    array = check_real(values, name)
    if array.ndim > 3:
        raise InputError(f"{name} has too many axes: its shape is {array.shape}")
    check_finite(np.atleast_1d(array), name)
    return array
