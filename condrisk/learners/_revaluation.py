"""Refitting at every revaluation, at a fraction of the first fit's cost."""

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from condrisk._backend import Array, Backend, like, to_host
from condrisk.errors import DataWarning, InputError
from condrisk.learners._contracts import Journal
from condrisk.learners._estimator import Estimator
from condrisk.learners._fitting import Fitting
from condrisk.learners._inputs import by_name, column_names
from condrisk.learners._mean import MeanRegressor
from condrisk.learners._quantile import QuantileRegressor
from condrisk.learners._risk import RiskRegressor
from condrisk.learners._rows import Rows
from condrisk.learners._surfaces import Stack
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.features._base import Basis
from condrisk.learners.revaluation._tape import CannotFollowError, Tape, columns
from condrisk.learners.revaluation._walks import Walk
from condrisk.learners.solvers._kept import KeptRidge
from condrisk.learners.solvers._readout import Readout


class Revaluation:
    """Fit once, then refit cheaply as the market or the book moves.

    Each `refit` starts from the base fit and returns a new estimator, so results do not depend on
    the order of the calls, unless one of them needs a full fit and becomes the base.

    Parameters
    ----------
    estimator : a `MeanRegressor`, `QuantileRegressor` or `RiskRegressor`. Copies are fitted.
    freeze : hold every choice of the base fit and work in float64, so that results move smoothly
        with the data. Where the base no longer suits the data, a frozen refit warns; otherwise a
        full fit is made and becomes the base.

    Attributes
    ----------
    base_ : the fitted estimator that refits start from.
    route_ : how the last result was made: "full fit", "kept factorisation" or "followed".
    reasons_ : why the last refit could not rely on the base, if it could not.
    """

    def __init__(self, estimator: Estimator, *, freeze: bool = False) -> None:
        if not isinstance(estimator, MeanRegressor | QuantileRegressor | RiskRegressor):
            raise InputError(
                "estimator must be a MeanRegressor, QuantileRegressor or RiskRegressor; "
                f"got {estimator!r}"
            )
        if not isinstance(freeze, bool | np.bool_):
            raise InputError(f"freeze must be True or False; got {freeze!r}")
        if freeze and isinstance(estimator, RiskRegressor) and estimator._method() == "joint":
            raise InputError("freeze=True is not offered for method 'joint'; use another method")
        self.estimator, self.freeze = clone(estimator), freeze

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Make the base fit. The arguments are those of the estimator's `fit`."""
        base = _Base(clone(self.estimator), self.freeze, X, y, sample_weight, groups)
        self._base, self.base_ = base, copy.copy(base.estimator)
        self.route_, self.reasons_ = "full fit", tuple[str, ...]()
        return self

    def refit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Any:
        """A new fitted estimator for this data."""
        if not hasattr(self, "_base"):
            raise NotFittedError("call fit before refit, to make the base fit")
        base, data = self._base, (X, y, sample_weight, groups)
        try:
            model, self.route_, doubts = base.refit(*data)
        except CannotFollowError:
            model, doubts = None, ["the base fit does not have the form that this data needs"]
        if self.freeze and doubts and base.followable:
            outcome = "so it was fitted afresh" if model is None else "so the result may be poor"
            message = f"{'; '.join(doubts)}, {outcome}. Call fit for a new base."
            warnings.warn(f"frozen refit: {message}", DataWarning, stacklevel=2)
        if self.freeze and model is None:
            model, self.route_ = clone(self.estimator).fit(*data), "full fit"
        elif not self.freeze and doubts:
            model = copy.copy(self.fit(*data).base_)
        self.reasons_ = tuple(doubts)
        return model


class _Base:
    """The base fit, and what is kept of its rows."""

    def __init__(
        self, estimator: Any, freeze: bool, X: Any, y: Any, sample_weight: Any, groups: Any
    ) -> None:
        self.estimator, self.freeze, self.followable = estimator, freeze, True
        self._kept: KeptRidge | None = None
        self._tape = Tape(exact=freeze)
        estimator._fit_by(self._first, X, y, sample_weight, groups)
        self._fitted = estimator._fitted
        # Copies, so that changing an array in place cannot pass for the same rows.
        self._given = None
        if self._kept is not None and groups is None and self._rows.n == len(to_host(y)):
            self._given = [None if a is None else np.array(to_host(a)) for a in (X, sample_weight)]

    def _first(self, fitting: Fitting, Y: Array, start: None) -> Any:
        estimator, rows = self.estimator, fitting.rows
        self._model = model = estimator._fit(fitting, Y, None)
        self._journal, self._k = fitting.journal, Y.shape[1]
        ridge = isinstance(estimator, MeanRegressor) and isinstance(fitting.learner, Basis)
        if ridge and isinstance(model, Readout):
            self._rows = replace(rows, X=rows.xp.asarray(rows.X, copy=True))
            self._kept = KeptRidge(model.layer, self._rows, fitting.memory)
            self._penalty = self._ridge_penalty(self._kept, fitting, Y)
            # The first solve builds what is kept, and that cost belongs here, not in a refit.
            self._kept.solve(Y, self._penalty)
            return model
        try:
            self._walk(self._tape, rows, Y)
        except CannotFollowError:
            self.followable = False
        return model

    def _ridge_penalty(self, kept: KeptRidge, fitting: Fitting, Y: Array) -> Any:
        if not self.freeze or fitting.penalty != "auto":
            return fitting.penalty
        if Y.shape[1] == 1 or fitting.rows.groups is not None:
            return fitting.journal.reports["mean"].penalty
        return np.array([kept.solve(Y[:, j : j + 1], "auto")[1].penalty for j in range(self._k)])

    def refit(self, X: Any, y: Any, weights: Any, groups: Any) -> tuple[Any, str, list[str]]:
        """The new estimator, the route that was taken, and any doubts about it."""
        names = getattr(self.estimator, "feature_names_in_", None)
        X, model, tape = by_name(X, names), clone(self.estimator), self._tape.replay()
        if groups is None and self._same(X, weights):
            return self._on_kept_rows(model, y, column_names(X)), "kept factorisation", []
        if self._kept is not None and not self.freeze:  # as quick as following, and exact
            return model.fit(X, y, weights, groups), "full fit", []
        if not self.followable:
            raise CannotFollowError

        def solve(fitting: Fitting, Y: Array, start: None) -> Any:
            rows, new, old = fitting.rows, fitting.rows.scaler, self._fitted.scaler
            alike = new.n_inputs == old.n_inputs and np.array_equal(new.columns, old.columns)
            if not alike or Y.shape[1] != self._k or not bool(rows.xp.any(Y[:1, :] != Y)):
                raise CannotFollowError
            fitting.journal.trials.update(self._journal.trials)
            if self._kept is None:
                return self._walk(tape, rows, Y)
            kept = KeptRidge(self._model.layer, rows, fitting.memory)
            readout, fitting.journal.reports["mean"] = kept.solve(Y, self._penalty)
            return readout

        return model._fit_by(solve, X, y, weights, groups), "followed", tape.doubts

    def _same(self, X: Any, weights: Any) -> bool:
        if self._given is None or not np.array_equal(to_host(X), self._given[0]):
            return False
        if weights is None or self._given[1] is None:
            return weights is None and self._given[1] is None
        return np.array_equal(to_host(weights), self._given[1])

    def _on_kept_rows(self, model: Any, y: Any, names: np.ndarray | None) -> Any:
        assert self._kept is not None
        rows = self._rows
        Y, vector = model._targets(y, Backend.of(rows.X), rows.n)
        if np.ndim(self._penalty) and Y.shape[1] != self._k:
            raise CannotFollowError
        centre, unit = model._units(rows, Y)
        Y = (Y - like(centre, Y, rows.xp.float64)) / like(unit, Y, rows.xp.float64)
        readout, report = self._kept.solve(Y, self._penalty)
        changes = {"centre": centre, "unit": unit, "vector": vector, "recipe": ""}
        journal = Journal(reports={"mean": report})
        model._adopt(replace(self._fitted, model=readout, journal=journal, **changes), names)
        return model

    def _walk(self, tape: Tape, rows: Rows, Y: Array) -> Any:
        walk, order = Walk(tape, self._journal), rows.shuffled(np.random.default_rng(0))
        dtype = rows.xp.float64 if self.freeze else rows.xp.float32
        problem, losses = Problem.of(rows, Y[:, 0], order, dtype), to_host(Y)[order]
        if not rows.d:
            raise CannotFollowError
        if isinstance(self.estimator, RiskRegressor):
            return walk.risk(self._model, problem, losses[:, 0])
        if isinstance(self.estimator, QuantileRegressor):
            level = float(self.estimator.level)
            return walk.quantile("quantile", self._model, problem, losses[:, 0], level)
        parts = columns(self._model)
        if len(parts) != self._k:
            raise CannotFollowError
        aimed = (problem.aimed(column, problem.objective) for column in losses.T)
        return Stack(tuple(walk.mean("mean", p, own) for p, own in zip(parts, aimed, strict=True)))
