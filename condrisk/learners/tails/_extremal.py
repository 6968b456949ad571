"""The extremal index: how strongly the largest values of a series cluster in time."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_choice, check_count
from condrisk.errors import InputError
from condrisk.learners.tails._series import check_series
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import MIN_EXCEEDANCES, given_threshold

_RUN_LENGTH = 5


@dataclass(frozen=True)
class ExtremalIndex:
    """How strongly the extremes of a series cluster. `float()` of it is the estimate.

    Attributes
    ----------
    estimate : float
        In (0, 1]; 1 without clusters.
    mean_cluster_size : float
        1 / estimate.
    method : str
        The estimator used.
    threshold : float
        The loss above which an observation counted as extreme.
    n_exceedances : int
        The number of those.
    """

    estimate: float
    mean_cluster_size: float
    method: str
    threshold: float
    n_exceedances: int

    def __float__(self) -> float:
        return self.estimate

    def to_frame(self) -> pd.DataFrame:
        """Lay the result out as a table.

        Returns
        -------
        DataFrame
            One row, with a column to each attribute.
        """
        return pd.DataFrame([asdict(self)])


def extremal_index(
    series: Any,
    threshold: float | str = "auto",
    *,
    method: str = "intervals",
    threshold_level: float | None = None,
    n_exceedances: int | None = None,
    run_length: int | None = None,
    block_size: int | None = None,
) -> ExtremalIndex:
    """Estimate the theta for which the maximum of n losses is that of n theta independent ones.

    Parameters
    ----------
    series : array of shape (n,)
        Losses, oldest first.
    threshold : float or "auto", default "auto"
        "auto" leaves the lesser of n / 20 and n^(2/3) losses above it, and at least 10.
    method : {"intervals", "runs", "blocks"}, default "intervals"
        Ferro and Segers's moment estimator on the gaps between exceedances; clusters per
        exceedance; or an estimate from the share of blocks with no exceedance.
    threshold_level : float, optional
        Take the sample's quantile at this level as the threshold instead.
    n_exceedances : int, optional
        Take the threshold that leaves this many losses above it (fewer on ties) instead.
    run_length : int, optional
        For "runs", the number of quiet steps that ends a cluster; 5 by default.
    block_size : int, optional
        For "blocks"; by default the mean gap between exceedances.

    Returns
    -------
    ExtremalIndex
        The estimate, in (0, 1], and what it rests on.
    """
    check_choice(method, "method", ("intervals", "runs", "blocks"))
    for name, value, owner in (
        ("run_length", run_length, "runs"),
        ("block_size", block_size, "blocks"),
    ):
        if value is not None:
            check_count(value, name)
            if method != owner:
                raise InputError(f"{name} applies to method={owner!r} only; got {method!r}")
    values = check_series(series, "series")
    n, sample = values.size, Sample.of(values)
    cut = given_threshold(sample, threshold, threshold_level, n_exceedances)
    if cut is None:
        cut = sample.below_top(int(min(max(min(n / 20, n ** (2 / 3)), MIN_EXCEEDANCES), n - 1)))
    times = np.flatnonzero(values > cut)
    if not MIN_EXCEEDANCES <= times.size <= n / 2:
        raise InputError(
            f"threshold must leave at least {MIN_EXCEEDANCES} exceedances and at most half of the "
            f"series; {cut:g} leaves {times.size} of {n}"
        )
    gaps = np.diff(times).astype(np.float64)
    if method == "intervals":
        theta = _intervals(gaps)
    elif method == "runs":
        theta = (1 + np.count_nonzero(gaps > (run_length or _RUN_LENGTH))) / times.size
    else:
        theta = _blocks(times, n, block_size or round(n / times.size))
    theta = min(float(theta), 1.0)
    return ExtremalIndex(theta, 1 / theta, method, cut, times.size)


def _intervals(gaps: np.ndarray) -> float:
    """2 E[T - 1]^2 / E[(T - 1)(T - 2)] for gaps T, which is 1 where they are geometric."""
    if gaps.max() <= 2:
        # The moments cannot tell one unbroken spell from no clustering at all.
        raise InputError(
            f"all {gaps.size + 1} exceedances lie in one spell, so there are no gaps between "
            "clusters to measure. Lower the threshold, and check that the series is stationary."
        )
    return float(2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)))


def _blocks(times: np.ndarray, n: int, size: int) -> float:
    """Solve P(a block is quiet) = F(u)^(size theta). Blocks slide, so none is left over."""
    lulls = np.diff(times, prepend=-1, append=n) - 1
    quiet = np.maximum(lulls - size + 1, 0).sum()
    if quiet == 0:
        raise InputError(
            f"block_size must be at most {lulls.max()}, the longest stretch with no exceedance; "
            f"got {size}"
        )
    return math.log(quiet / (n - size + 1)) / (size * math.log1p(-times.size / n))
