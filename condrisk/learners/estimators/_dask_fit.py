"""Dask collections as a dataset to fit, and what is refused on them."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk.errors import InputError
from condrisk.learners.data import _lead
from condrisk.learners.data._dask import OnDask
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._partitions import Paths, sized
from condrisk.learners.data._repeats import condensed
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import MANY_ROWS, coarse_scaler
from condrisk.learners.data._survey import Survey
from condrisk.learners.estimators._stream import Chunk
from condrisk.learners.forms._passes import Totals
from condrisk.learners.methods.staged._tail import Histogram
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.solvers._sums import Sums

sized(Chunk, Histogram, Sums, Totals)


def on_dask(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Dataset[Rows], tuple[np.ndarray, np.ndarray], bool]:
    """As `Estimator._in_memory`. Rows that are no more than a sample come to the caller."""
    _refuse_what_needs_every_row(estimator, groups)
    paths, sampled = Paths.of(X, y, sample_weight), estimator._chooses_on_a_sample
    few = paths.sample if paths.n <= MANY_ROWS else condensed(paths) if sampled else None
    if few is not None:
        device = "auto" if estimator.device == "cuda" else estimator.device  # it may have no GPU
        Y = few.Y[:, 0] if y.ndim == 1 else few.Y
        return estimator._in_memory(few.X, Y, few.weights, None, device)
    survey = Survey.of(paths)
    lead = None if sampled else _lead_of(paths, survey)
    scaler = survey.scaler() if lead is None else lead.scaler
    data = OnDask.of(
        paths, survey, coarse_scaler(scaler) if sampled else scaler, lead, estimator.device
    )
    if estimator.__sklearn_tags__().target_tags.multi_output:
        return data, survey.units(), y.ndim == 1
    _check_for_quantiles(estimator, survey.units()[1], scaler.columns.size)
    return data, survey.units(), True


def _refuse_what_needs_every_row(estimator: Any, groups: Any) -> None:
    remedy = "or bring the rows to one machine with .compute()"
    for name in ("learner", "es_learner"):
        learner = getattr(estimator, name, None)
        if isinstance(learner, MLP) or (name == "learner" and _is_joint(estimator)):
            raise InputError(
                f"{name}={learner!r} is not distributed. On Dask input, choose 'auto' or a "
                f"basis such as ELM(), with a method other than 'joint', {remedy}."
            )
    if groups is not None:
        raise InputError(f"groups cannot be used on Dask input. Leave them out, {remedy}.")
    for name, allowed in (("solver", ("auto", "newton")), ("warm_start", (False,))):
        if (value := getattr(estimator, name)) not in allowed:
            raise InputError(
                f"{name}={value!r} is not distributed. Use {name}={allowed[0]!r}, {remedy}."
            )
    tail = getattr(estimator, "tail", "auto")
    if not isinstance(tail, str) and not has_fit_parameter(tail, "sample_weight"):
        raise InputError(
            f"tail={tail!r} takes no sample_weight, so it needs every residual. On Dask input, "
            f"choose one that does, such as GPDTail(), {remedy}."
        )


def _is_joint(estimator: Any) -> bool:
    return hasattr(estimator, "_method") and estimator._method() == "joint"


def _check_for_quantiles(estimator: Any, deviation: np.ndarray, d: int) -> None:
    if deviation.size > 1:
        name = type(estimator).__name__
        raise InputError(f"y must be one column of losses for {name}; it has {deviation.size}")
    if not d and deviation.any():
        raise InputError(
            "no column of X varies, so there is no readout to distribute. Fit a tail such as "
            "AutoTail() to y.compute() instead."
        )


def _lead_of(paths: Paths, survey: Survey) -> Rows | None:
    """The leading rows, where a mean on one machine would place its basis on just those."""
    head = paths.take(np.arange(min(paths.n, _lead.LEAD_ROWS + 1)))
    if (found := _lead.leading_rows(head.X, head.weights)) is None:
        return None
    lead, spread = found
    return lead if lead.d and spread.resembles(survey.inputs) else None
