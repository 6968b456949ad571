"""What every estimator shares: reading input, units, warm starts, and telling of the fit."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial, wraps
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from condrisk._backend import Array, Backend, namespace, returned, spans
from condrisk._checks import check_count, check_number, check_random_state, check_weights
from condrisk._progress import check_progress, showing, within
from condrisk.errors import ConvergenceWarning, InputError
from condrisk.learners._contracts import FitLog, Learner
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._inputs import group_codes, is_dask, real_array
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import coarse
from condrisk.learners.data._survey import Moments
from condrisk.learners.data._tables import as_table
from condrisk.learners.estimators._derivatives import cannot_take_derivatives
from condrisk.learners.estimators._evidence import Evidence, FitSummary, summary_of
from condrisk.learners.estimators._held_scale import warn_of_held_scale
from condrisk.learners.estimators._preparation import has_coarse_units, prepared
from condrisk.learners.estimators._screening import Screening, screened, warn_of_extrapolation
from condrisk.learners.estimators._small_samples import warn_of_scarce_rows
from condrisk.learners.estimators._state import FitState, holding_idle_inputs
from condrisk.learners.features._input_map import InputMap
from condrisk.learners.methods._base_fit import CannotFollowError
from condrisk.learners.methods._degenerate import exact_plane
from condrisk.learners.methods._intervals import Intervals, can_give_intervals
from condrisk.learners.methods._learners import Fitter, standardised
from condrisk.learners.solvers._ridge import check_penalty

_BLOCK_ROWS = 1 << 15
_MAP_ROWS = 8192

Method = TypeVar("Method", bound=Callable[..., Any])


def lazy_on_dask(method: Method) -> Method:
    """Make a method of X return a lazy result when X is a Dask collection."""

    @wraps(method)
    def dispatch(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_dask(X):
            return method(self, X, *args, **kwargs)
        from condrisk.learners.estimators._dask_predict import lazily

        return lazily(self, method, X, args, kwargs)

    return cast(Method, dispatch)


class Estimator(RegressorMixin, BaseEstimator):
    """Subclasses give `_fit`, which works in standard units."""

    learner: Learner | str
    penalty: float | str
    device: str
    random_state: Any
    warm_start: bool
    memory: int
    progress: bool

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        derivatives: Any = None,
    ) -> Self:
        """Fit the model. A fit that fails leaves the last one in place.

        Dask arrays and tables are fitted where they lie, by any learner but an `MLP`.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        y : array of shape (n,) or (n, k)
            The losses. Only a mean takes several columns.
        sample_weight : array of shape (n,), optional
            Whole numbers act as repeated rows.
        groups : array of shape (n,), optional
            Rows that share a label, such as draws from one outer state, are never split between
            training and held-out rows.
        derivatives : array or table of shape (n, d), optional
            For a mean only: the pathwise derivative of y in each input, in the units of y and X.
            For k columns of y, an array of shape (n, k, d) or a list of k tables. A table's columns
            are matched by name. If they disagree with y, a warning says so and they are not used.

        Returns
        -------
        self
            The fitted estimator.
        """
        if derivatives is not None:
            return self._fit_with(derivatives, X, y, sample_weight, groups)
        return self._fit_by(self._fit, X, y, sample_weight, groups)

    def _fit_with(self, derivatives: Any, X: Any, y: Any, weights: Any, groups: Any) -> Self:
        raise cannot_take_derivatives(type(self).__name__, "they are unbiased only for the mean")

    def _fit_by(
        self,
        solve: Callable[[Fitter, Any], Any],
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        base: FitState | None = None,
    ) -> Self:
        """`fit`, with the model made by `solve` in place of `_fit`.

        A refit gives the `base` whose inputs it must have, and whose map of them it keeps.
        """
        self._check_settings()
        with showing(self.progress):
            layout = Layout.of(X := as_table(X))
            given = layout.encoded(X), y, sample_weight, groups
            data, targets, vector, screening = self._dataset(*given)
            scaler = data.head().scaler
            screening.warn(layout, scaler.n_inputs, X, y)
            centre, unit = self._units(data, targets.mean, targets.deviation)
            labels = layout.labels(scaler.n_inputs)
            recipe = repr((self._recipe(), [labels[j] for j in scaler.columns], centre.size))
            earlier = getattr(self, "_fitted", None) if self.warm_start else None
            data = data.map(partial(standardised, centre, unit))
            inputs, sample = self._input_map(data, base), None
            if inputs is not None:
                sample, data = data.sample(_MAP_ROWS), data.map(inputs.rows)
            fitter = Fitter(
                data,
                check_learner(self.learner, "learner"),
                check_random_state(self.random_state),
                FitLog(),
                self.penalty,
                memory=self.memory,
            )
            with within(f"Fitting {data.n:,} rows"):
                model = solve(
                    fitter, earlier.model if earlier and earlier.recipe == recipe else None
                )
        if inputs is not None and sample is not None and base is None:
            inputs = holding_idle_inputs(inputs, model, sample, data.n)
        evidence = Evidence.of(model, fitter, self._checked_levels())
        # The caller may have made warnings into errors, so they come before anything is replaced.
        warn_unconverged(fitter.log)
        evidence.warn()
        warn_of_scarce_rows(model, fitter, self._checked_levels(), evidence.observations)
        state = FitState(model, scaler, centre, unit, vector, recipe, fitter.log, inputs, evidence)
        self._adopt(self._restored(replace(state, limits=screening.limits), screening), layout)
        return self

    def summary(self) -> FitSummary:
        """Report what the fit chose, and how it fared in its coverage check.

        Returns
        -------
        FitSummary
            Print it, or read its `passed`, `coverage` and `choices`.
        """
        return summary_of(self, self._state.evidence)

    def _checked_levels(self) -> tuple[float, ...]:
        return ()

    def _intervals(self, interval: float) -> Intervals:
        state, confidence = self._state, check_number(interval, "interval", above=0, below=1)
        able = state.scaler.columns.size and can_give_intervals(state.model, self._searches)
        if state.evidence is None or not able:
            raise InputError(
                "this fit cannot give an interval. That takes inputs that vary and a fit by this "
                "release, with learner='auto' and the default method and solver, or with "
                "method='staged' and a basis."
            )
        acting = state.scaler.columns.size - (state.inputs.idle if state.inputs else 0)
        return Intervals(confidence, state.evidence.observations, acting)

    @property
    def _searches(self) -> bool:
        """Whether the default learner's search makes the fit."""
        return self.learner == "auto" and self.penalty == "auto"

    def _input_map(self, data: Dataset[Rows], base: FitState | None) -> InputMap | None:
        scaler = data.head().scaler
        if base is not None:
            alike = np.array_equal(scaler.columns, base.scaler.columns)
            if not alike or scaler.n_inputs != base.scaler.n_inputs:
                raise CannotFollowError
            return base.inputs
        if not (self._searches and scaler.columns.size) or exact_plane(data) is not None:
            return None
        return InputMap.fit(data.sample(_MAP_ROWS))

    def _dataset(
        self, X: Any, y: Any, weights: Any, groups: Any
    ) -> tuple[Dataset[Rows], Moments, bool, Screening]:
        """The rows ready to fit, their targets' moments, whether y is a vector, and any faults."""
        if any(map(is_dask, (X, y, weights, groups))):
            from condrisk.learners.estimators._dask_fit import on_dask

            return on_dask(self, X, y, weights, groups)
        return self._in_memory(X, y, weights, groups, self._backend(X))

    def _backend(self, X: Any) -> Backend:
        return Backend.choose(self.device, X)

    def _in_memory(
        self, X: Any, y: Any, weights: Any, groups: Any, backend: Backend
    ) -> tuple[Dataset[Rows], Moments, bool, Screening]:
        X = real_array(X, "X", backend, matrix=True)
        Y, vector = self._targets(y, backend, X.shape[0])
        codes, weights = group_codes(groups, X.shape[0]), check_weights(weights, X.shape[0])
        rows = Rows.raw(X, Y, weights)
        if codes is not None:
            kept = (
                codes
                if rows.n == codes.size
                else group_codes(codes[np.flatnonzero(weights)], rows.n)
            )
            rows = replace(rows, groups=kept)
        rows, screening = screened(rows, weights)
        return *prepared(InMemory.of(rows), backend, self._is_least_squares), vector, screening

    @property
    def choices_(self) -> pd.DataFrame:
        """Each candidate that "auto" tried at each stage, and how it fared on held-out rows.

        `share` is its weight in the blend. `deficit` is the held-out log-likelihood by which it
        fell short of that blend, and `rounds` is how long it was given.
        """
        trials = self._state.log.trials.items()
        table = [{"stage": stage, **asdict(trial)} for stage, each in trials for trial in each]
        return pd.DataFrame(table, columns=["stage", "candidate", "share", "deficit", "rounds"])

    @property
    def solves_(self) -> pd.DataFrame:
        """Each readout or net that was solved: its penalty, iterations and final gap."""
        reports = self._state.log.reports.items()
        columns = ["stage", "solver", "penalty", "iterations", "gap", "converged"]
        return pd.DataFrame([{"stage": k, **asdict(r)} for k, r in reports], columns=columns)

    @property
    def n_iter_(self) -> int:
        """The most iterations, or rounds, that any step of the fit took."""
        log = self._state.log
        rounds = (trial.rounds for trials in log.trials.values() for trial in trials)
        return max([1, *rounds, *(report.iterations for report in log.reports.values())])

    @property
    def gap_(self) -> float:
        """The largest relative gap that a solver left."""
        return max([0.0, *(report.gap for report in self._state.log.reports.values())])

    @property
    def _state(self) -> FitState:
        check_is_fitted(self)
        return self._fitted

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _fit(self, fitter: Fitter, start: Any) -> Any:
        raise NotImplementedError

    def _restored(self, fitted: FitState, screening: Screening) -> FitState:
        """The fit, given back what winsorising took from the measure that it predicts."""
        raise NotImplementedError

    def _adopt(self, fitted: FitState, layout: Layout) -> None:
        """The only step of a fit that changes the estimator."""
        self._fitted = fitted
        self._note_columns(fitted.scaler.n_inputs, layout)

    def _note_columns(self, width: int, layout: Layout) -> None:
        self.n_features_in_, self._layout = layout.count(width), layout
        self.__dict__.pop("feature_names_in_", None)
        if (names := layout.feature_names) is not None:
            self.feature_names_in_ = names

    @property
    def _columns(self) -> Layout:
        """The layout of the fit. Older saved models have only their names."""
        names = getattr(self, "feature_names_in_", None)
        return getattr(self, "_layout", None) or Layout(None if names is None else tuple(names))

    @property
    def _is_least_squares(self) -> bool:
        """Whether the whole fit is one ridge readout."""
        return False

    def _check_settings(self) -> None:
        check_learner(self.learner, "learner")
        check_penalty(self.penalty)
        check_count(self.memory, "memory")
        check_progress(self.progress)
        if not isinstance(self.warm_start, bool | np.bool_):
            raise InputError(f"warm_start must be True or False; got {self.warm_start!r}")

    def _recipe(self) -> list[Any]:
        """The settings that fix the form of the model."""
        return [describe(self.learner)]

    def _units(
        self, data: Dataset[Rows], mean: np.ndarray, deviation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the unit of each target."""
        if not data.head().d:  # a statistic of the sample must come back without rounding
            return np.zeros(mean.size), np.ones(mean.size)
        unit = np.where(deviation > 0, deviation, 1.0)
        rounded = has_coarse_units(data.n, self._is_least_squares) and deviation.any()
        return coarse(mean, unit) if rounded else (mean, unit)

    def _targets(self, y: Any, backend: Backend, n: int) -> tuple[Array, bool]:
        """y as (n, k), and whether predictions should be a vector."""
        name = type(self).__name__
        if y is None:
            raise InputError(f"{name} requires y to be passed, but the target y is None")
        Y = real_array(y, "y", backend, matrix=False)
        if Y.shape[0] != n:
            raise InputError(f"X has {n} rows but y has {Y.shape[0]}; they must match")
        if Y.ndim == 1:
            return Y[:, None], True
        if self.__sklearn_tags__().target_tags.multi_output:
            return Y, False
        if Y.shape[1] > 1:
            raise InputError(f"y must be one column of losses for {name}; got shape {Y.shape}")
        message = "A column-vector y was passed when a 1d array was expected; it is read as one."
        warnings.warn(message, DataConversionWarning, stacklevel=6)
        return Y, True

    def _known_columns(self, X: Any, backend: Backend) -> Array:
        """X, checked against the columns of the fit, put in their order and encoded."""
        return self._columns.read(X, self.n_features_in_, type(self).__name__, backend)

    def _map(self, X: Any, function: Callable[[Array], Array], uses_scale: bool = True) -> Array:
        """`function` of the standardised rows of X, a block at a time, in the caller's library."""
        scaler = self._state.scaler
        backend = Backend.to_predict(self.device, X)
        array = self._known_columns(X, backend)
        self._columns.refuse_awaited(array)
        if not warn_of_extrapolation(self._state.limits, self._columns, array) and uses_scale:
            warn_of_held_scale(self._state, array)
        parts = [function(scaler(array[span, :])) for span in spans(array.shape[0], _BLOCK_ROWS)]
        return returned(parts[0] if len(parts) == 1 else namespace(array).concat(parts), X)


def warn_unconverged(log: FitLog) -> None:
    for stage, report in log.reports.items():
        if not report.converged:
            warnings.warn(
                f"solver {report.solver!r} stopped short on the {stage} after "
                f"{report.iterations} iterations, with a relative gap of {report.gap:.2g}. "
                "Raise max_iter (for an MLP, its epochs), tol or penalty, or try another solver.",
                ConvergenceWarning,
                stacklevel=4,
            )


def check_learner(learner: Any, name: str) -> Learner | None:
    """The learner, or None for "auto"."""
    if isinstance(learner, Learner):
        return learner
    if isinstance(learner, str) and learner == "auto":
        return None
    raise InputError(f"{name} must be 'auto' or a learner such as ELM() or MLP(); got {learner!r}")


def describe(learner: Any) -> Any:
    """A learner's class and settings, in full; its repr may be abridged."""
    return (
        (type(learner).__name__, learner.get_params()) if isinstance(learner, Learner) else learner
    )
