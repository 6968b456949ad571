"""Dask collections as a dataset to fit, and what is refused on them."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk._backend import Backend
from condrisk.errors import InputError
from condrisk.learners.data._dask import OnDask
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._extent import Extent
from condrisk.learners.data._fences import Fences, reach_of, wider
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._rows import Rows, moments
from condrisk.learners.data._sampling import MANY_ROWS
from condrisk.learners.data._survey import Moments
from condrisk.learners.estimators._preparation import prepared
from condrisk.learners.estimators._screening import Screening
from condrisk.learners.neural._mlp import MLP

_WIDENED = 1.1


def on_dask(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Dataset[Rows], Moments, bool, Screening]:
    """`Estimator._dataset` for Dask input. Rows no more than a sample come to the caller."""
    _refuse_what_needs_every_row(estimator, groups)
    raw = OnDask.of(X, y, sample_weight, estimator.device)
    # The caller may have no GPU, though the workers do.
    backend = Backend.choose("cpu" if estimator.device == "cpu" else "auto", None)
    if raw.n <= MANY_ROWS:
        few = raw.sample()
        Y = few.Y[:, 0] if y.ndim == 1 else few.Y
        backend = Backend.to_predict(estimator.device, few.X)
        return estimator._in_memory(few.X, Y, few.weights, None, backend)
    data, targets = prepared(raw, backend, estimator._is_least_squares)
    # Either set of rows has to come to the caller anyway.
    seen = getattr(data, "lead", None) or data.sample()
    screening = Screening(
        Limits.of(Extent.of(seen.X)), unscreened=(Fences.of(seen), _reach(raw, seen, targets, data))
    )
    if estimator.__sklearn_tags__().target_tags.multi_output:
        return data, targets, y.ndim == 1, screening
    if (k := targets.mean.size) > 1:
        raise InputError(
            f"y must be one column of losses for {type(estimator).__name__}; it has {k}"
        )
    if isinstance(data, OnDask) and not data.head().d and targets.deviation.any():
        raise InputError(
            "no column of X varies, so there is no readout to distribute. Fit a tail such as "
            "AutoTail() to y.compute() instead."
        )
    return data, targets, True, screening


def _reach(raw: Dataset[Rows], seen: Rows, targets: Moments, data: Dataset[Rows]) -> np.ndarray:
    """The reach of the rows `seen`, or of all if the others widen a column's deviation.

    A value too small to do that does no harm, and is not worth a pass.
    """
    scaler = data.head().scaler
    inputs = moments(seen.X, seen.normalised().weights)[1][scaler.columns]
    own = np.r_[inputs, moments(seen.Y, seen.normalised().weights)[1]]
    if (np.r_[scaler.scale, targets.deviation] > _WIDENED * own).any():
        return raw.total(reach_of, wider)
    return reach_of(seen)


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
