"""The conditional mean."""

import copy
import warnings
from dataclasses import replace
from functools import reduce
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from condrisk._backend import MEMORY, Backend
from condrisk._checks import check_choice, check_random_state, check_vector, check_weights
from condrisk._progress import showing
from condrisk.errors import DataWarning, InputError
from condrisk.learners._contracts import FitLog, Learner, Surface
from condrisk.learners.data._fences import reach_of, wider
from condrisk.learners.data._inputs import is_dask, real_array, scored
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._tables import as_table
from condrisk.learners.estimators._base import check_learner, describe, warn_unconverged
from condrisk.learners.estimators._derivatives import (
    Differentials,
    cannot_take_derivatives,
    read_derivatives,
)
from condrisk.learners.estimators._screening import Screening, warn_of_kept_strays
from condrisk.learners.estimators._state import FitState
from condrisk.learners.estimators._stream import Stream
from condrisk.learners.estimators._surface import SurfaceEstimator
from condrisk.learners.features._base import Basis
from condrisk.learners.methods._intervals import Intervals
from condrisk.learners.methods._learners import Fitter, Solver
from condrisk.learners.solvers._cuml import check_cuml
from condrisk.learners.solvers._ridge import check_penalty


def _has_basis(estimator: "MeanRegressor") -> bool:
    return isinstance(estimator.learner, Basis)


class MeanRegressor(SurfaceEstimator):
    """The mean of y given X, for one column of y or many.

    Parameters
    ----------
    learner : "auto", basis or MLP
        "auto" blends additive, delta-gamma, index and network candidates on held-out rows. A basis
        (`Linear`, `Polynomial`, `Spline`, `ELM`, `RBF`) is solved by ridge regression, and an `MLP`
        is trained by Adam.
    penalty : "auto" or float
        The weight of the squared coefficients beside the mean loss, with X and y standardised. For
        a basis, "auto" is generalised cross-validation, checked on held-out groups where `fit` is
        given few of them.
    solver : {"auto", "cuml"}
        cuML's ridge regression needs a GPU, a basis, a numeric penalty, and room in `memory` for
        the whole hidden layer.
    device : {"auto", "cpu", "cuda"}
        Where the fit runs.
    random_state : int or Generator, optional
        The only source of randomness.
    warm_start : bool
        Start from the last fit, if it had the same learner and columns.
    memory : int
        The bytes that a basis's hidden layer may take at one time.
    progress : bool
        Show the steps of `fit` on standard error.
    """

    def __init__(
        self,
        learner: Learner | str = "auto",
        penalty: float | str = "auto",
        *,
        solver: str = "auto",
        device: str = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        memory: int = MEMORY,
        progress: bool = False,
    ) -> None:
        self.learner = learner
        self.penalty = penalty
        self.solver = solver
        self.device = device
        self.random_state = random_state
        self.warm_start = warm_start
        self.memory = memory
        self.progress = progress

    @available_if(_has_basis)
    def partial_fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, derivatives: Any = None
    ) -> Self:
        """Add rows, for the result of `fit` on all so far. Offered only with a basis as learner.

        The first 100,000 rows are kept until more come; after that, only sums are. A warning says
        if later rows are unlike the first. The readout is solved when it is next needed.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        y : array of shape (n,) or (n, k)
            The losses. Only a mean takes several columns.
        sample_weight : array of shape (n,), optional
            Whole numbers act as repeated rows.
        derivatives : None
            Refused.

        Returns
        -------
        self
            The fitted estimator.
        """
        if derivatives is not None:
            raise cannot_take_derivatives("partial_fit", "they are checked on all rows at once")
        if self.solver == "cuml":
            raise InputError("solver='cuml' needs every row at once; use fit, or solver='auto'")
        self._check_settings()
        backend, host = Backend.choose(self.device, X), Backend()
        stream: Stream | None = getattr(self, "_stream", None)
        known = self.__sklearn_is_fitted__() or stream is not None
        if known:
            layout, array = self._columns, self._known_columns(X, host)
        else:
            layout = Layout.of(X, more_to_come=True)
            array = real_array(layout.encoded(X), "X", host, matrix=True)
        Y, vector = self._targets(y, host, len(array))
        chunk = _weighted(array, Y, sample_weight)
        stream = stream or self._new_stream(vector, Y.shape[1])
        if describe(self.learner) != describe(stream.basis):
            raise InputError(
                f"learner is {self.learner!r}, but partial_fit began with {stream.basis!r}; "
                "use a new estimator to change it"
            )
        if Y.shape[1] != stream.targets:
            raise InputError(f"y has {Y.shape[1]} columns, but earlier rows had {stream.targets}")
        # Until there is a summary, the rows that are kept are screened by `fit` itself.
        unseen = [rows for rows in (chunk, *(() if stream.summary else stream.waiting)) if rows.n]
        stream = replace(stream, penalty=self.penalty).plus(chunk, backend, self.memory)
        if unseen and stream.summary and stream.summary.fences:
            reach = reduce(wider, map(reach_of, unseen))
            warn_of_kept_strays(stream.summary.fences, reach, layout, array.shape[1])
        self._note_columns(array.shape[1], layout.having_met(chunk.X))
        self._stream = stream
        self.__dict__.pop("_fitted", None)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the variance of y that the fit explains, averaged over its columns.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        y : array of shape (n,) or (n, k)
            The losses. Only a mean takes several columns.
        sample_weight : array of shape (n,), optional
            Whole numbers act as repeated rows.

        Returns
        -------
        float
            1 is perfect.
        """
        return scored(r2_score, self.predict(X), y, sample_weight)

    @property
    def derivatives_used_(self) -> bool | np.ndarray:
        """Whether derivatives shaped the fit; one answer to a column, if y had columns."""
        state = self._state
        used = np.zeros(state.unit.size, bool) if state.derivatives is None else state.derivatives
        return bool(used[0]) if state.vector else used.copy()

    def _fit_with(self, derivatives: Any, X: Any, y: Any, weights: Any, groups: Any) -> Self:
        if self.solver == "cuml":
            raise cannot_take_derivatives("solver='cuml'", "its ridge regression fits values only")
        if any(map(is_dask, (X, y, weights, groups, derivatives))):
            raise cannot_take_derivatives("a fit on Dask", "they are checked on all rows at once")
        layout, host = Layout.of(X := as_table(X)), Backend()
        array = real_array(layout.encoded(X), "X", host, matrix=True)
        Y, _ = self._targets(y, host, len(array))
        slopes = read_derivatives(derivatives, layout, len(Y), Y.shape[1], array.shape[1])
        # On a copy, so that a fit that fails later leaves the last one in place.
        plain = copy.copy(self)._fit_by(self._fit, X, y, weights, groups)._state
        told, learner = set(plain.log.reports), check_learner(self.learner, "learner")
        with showing(self.progress):
            state = Differentials(array, Y, slopes, weights, groups).fitted(
                plain, learner, self.penalty, check_random_state(self.random_state), self.memory
            )
        reports = state.log.reports.items()
        warn_unconverged(FitLog(reports={name: r for name, r in reports if name not in told}))
        self._adopt(state, layout)
        return self

    def _intervals(self, interval: float) -> Intervals:
        if np.any(self.derivatives_used_):
            raise InputError(
                "a fit that used derivatives cannot give an interval; fit without them"
            )
        return super()._intervals(interval)

    def _fit(self, fitter: Fitter, start: Surface | None) -> Surface:
        return replace(fitter, solver=Solver(self.solver)).mean("mean", start)

    def _backend(self, X: Any) -> Backend:
        # cuML needs the GPU however few the rows are.
        return Backend.choose(self.device, X, np.inf if self.solver == "cuml" else None)

    def _check_settings(self) -> None:
        super()._check_settings()
        if check_choice(self.solver, "solver", ("auto", "cuml")) == "cuml":
            check_cuml(self.learner, self.penalty, self.device)

    @property
    def _is_least_squares(self) -> bool:
        return _has_basis(self)

    def _restored(self, fitted: FitState, screening: Screening) -> FitState:
        return replace(fitted, centre=screening.restored(fitted.centre, "mean"))

    def _adopt(self, fitted: FitState, layout: Layout) -> None:
        super()._adopt(fitted, layout)
        self.__dict__.pop("_stream", None)

    def _new_stream(self, vector: bool, targets: int) -> Stream:
        rng, seed = check_random_state(self.random_state), self.random_state
        if self.__sklearn_is_fitted__():
            warnings.warn(
                "fit keeps no rows, so partial_fit starts afresh and drops that fit. "
                "Give every chunk, the first included, to partial_fit.",
                DataWarning,
                stacklevel=3,
            )
        seed = int(seed if isinstance(seed, Integral) else rng.integers(2**31))
        return Stream(clone(self.learner), seed, self.penalty, vector, targets)

    @property
    def _state(self) -> FitState:
        if not hasattr(self, "_fitted") and self.__sklearn_is_fitted__():
            self._fitted = self._solved(self._stream)
        return super()._state

    def _solved(self, stream: Stream) -> FitState:
        device = "cpu" if self.device == "cpu" else "auto"
        if stream.summary is None:
            rows = Rows.joined(*stream.waiting)
            settings = {"device": device, "random_state": stream.seed, "memory": self.memory}
            whole = MeanRegressor(stream.basis, stream.penalty).set_params(**settings)
            X = self._columns.labelled(rows.X)
            return replace(whole.fit(X, rows.Y, rows.weights)._fitted, vector=stream.vector)
        summary, log = stream.summed(Backend.choose(device, None), self.memory), FitLog()
        if stream.waiting:
            summary.warn_of_drift()
        model = summary.solve(check_penalty(stream.penalty), log)
        units = summary.centre, summary.unit
        return FitState(
            model, summary.scaler, *units, stream.vector, "", log, limits=summary.limits
        )

    def __sklearn_is_fitted__(self) -> bool:
        stream = getattr(self, "_stream", None)
        streamed = stream is not None and bool(stream.waiting or stream.summary)
        return streamed or super().__sklearn_is_fitted__()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _weighted(X: np.ndarray, Y: np.ndarray, sample_weight: Any) -> Rows:
    """The rows of positive weight. Unlike a whole sample, a chunk may have none."""
    if sample_weight is None:
        return Rows.raw(X, Y, np.ones(len(X)))
    weights = check_vector(sample_weight, "sample_weight")
    if weights.any() or weights.size != len(X):
        check_weights(weights, len(X))
    return Rows.raw(X, Y, weights)
