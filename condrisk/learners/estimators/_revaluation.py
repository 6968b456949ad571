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
from condrisk.learners._contracts import FitLog
from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._inputs import refuse_dask
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._rows import moments
from condrisk.learners.data._tables import as_table
from condrisk.learners.estimators._base import Estimator
from condrisk.learners.estimators._derivatives import cannot_take_derivatives
from condrisk.learners.estimators._mean import MeanRegressor
from condrisk.learners.estimators._quantile import QuantileRegressor
from condrisk.learners.estimators._risk import RiskRegressor
from condrisk.learners.estimators._screening import winsorised
from condrisk.learners.features._base import Basis
from condrisk.learners.methods._base_fit import BaseFit, CannotFollowError
from condrisk.learners.methods._degenerate import Certain, varies
from condrisk.learners.methods._joint import Joint
from condrisk.learners.methods._learners import Fitter
from condrisk.learners.methods._refit import Refitter
from condrisk.learners.solvers._kept import KeptRidge
from condrisk.learners.solvers._readout import Readout


class Revaluation:
    """Fit once, then refit cheaply as the market or the book moves.

    Each `refit` starts from the base fit and returns a new estimator, so results do not depend on
    the order of the calls, unless one of them needs a full fit and becomes the base.

    Parameters
    ----------
    estimator : MeanRegressor, QuantileRegressor or RiskRegressor
        Copies of it are fitted.
    freeze : bool
        Hold every choice of the base fit and work in float64, so that results move smoothly with
        the data. Where the base no longer suits the data, a frozen refit warns; otherwise a full
        fit is made and becomes the base.

    Attributes
    ----------
    base_ : estimator
        The fitted one that refits start from.
    route_ : {"full fit", "kept factorisation", "followed"}
        How the last result was made.
    reasons_ : tuple of str
        Why the last refit could not rely on the base, if it could not.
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        derivatives: Any = None,
    ) -> Self:
        """Make the base fit.

        Parameters
        ----------
        X, y, sample_weight, groups
            As for the estimator's `fit`.
        derivatives : None
            Refused.

        Returns
        -------
        self
            Ready to refit.
        """
        _refuse(X, derivatives)
        base = _Base(clone(self.estimator), self.freeze, as_table(X), y, sample_weight, groups)
        self._base, self.base_ = base, copy.copy(base.estimator)
        self.route_, self.reasons_ = "full fit", tuple[str, ...]()
        return self

    def refit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        derivatives: Any = None,
    ) -> Any:
        """Fit new data, starting from the base.

        Parameters
        ----------
        X, y, sample_weight, groups
            As for the estimator's `fit`.
        derivatives : None
            Refused.

        Returns
        -------
        estimator
            A new fitted one; the base is not changed by following it.
        """
        if not hasattr(self, "_base"):
            raise NotFittedError("call fit before refit, to make the base fit")
        _refuse(X, derivatives)
        base, layout = self._base, self._base.estimator._columns
        data = (layout.typed(X), y, sample_weight, groups)
        try:
            model, self.route_, doubts = base.refit(*data)
        except CannotFollowError:
            model, doubts = None, ["the base fit does not have the form that this data needs"]
        doubts = list(dict.fromkeys(doubts))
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


def _refuse(X: Any, derivatives: Any) -> None:
    refuse_dask(X, "X")
    if derivatives is not None:
        raise cannot_take_derivatives("Revaluation", "a refit follows the values alone")


class _Base:
    """The base fit, and what is kept of its rows."""

    def __init__(
        self, estimator: Any, freeze: bool, X: Any, y: Any, sample_weight: Any, groups: Any
    ) -> None:
        self.estimator, self.freeze, self.followable = estimator, freeze, True
        self._kept: KeptRidge | None = None
        estimator._fit_by(self._first, X, y, sample_weight, groups)
        self._fitted = estimator._fitted
        # Copies, so that changing an array in place cannot pass for the same rows.
        self._given = None
        if self._kept is not None and groups is None and self._rows.n == len(to_host(y)):
            X = estimator._columns.encoded(X)
            self._given = [None if a is None else np.array(to_host(a)) for a in (X, sample_weight)]

    def _first(self, fitter: Fitter, start: None) -> Any:
        estimator, rows, Y = self.estimator, fitter.rows, fitter.rows.Y
        self._model = model = estimator._fit(fitter, None)
        self._base, self._k = BaseFit(fitter.log, self.freeze), Y.shape[1]
        ridge = isinstance(estimator, MeanRegressor) and isinstance(fitter.learner, Basis)
        if ridge and isinstance(model, Readout):
            self._rows = replace(rows, X=rows.xp.asarray(rows.X, copy=True))
            self._kept = KeptRidge(model.layer, self._rows, fitter.memory)
            self._penalty = self._ridge_penalty(self._kept, fitter, Y)
            # The first solve builds what is kept, and that cost belongs here, not in a refit.
            self._kept.solve(Y, self._penalty)
            return model
        try:
            self._follow(self._base, replace(fitter, log=FitLog()))
        except CannotFollowError:
            self.followable = False
        return model

    def _ridge_penalty(self, kept: KeptRidge, fitter: Fitter, Y: Array) -> Any:
        if not self.freeze or fitter.penalty != "auto":
            return fitter.penalty
        if Y.shape[1] == 1 or fitter.rows.groups is not None:
            return fitter.log.reports["mean"].penalty
        return np.array([kept.solve(Y[:, j : j + 1], "auto")[1].penalty for j in range(self._k)])

    def refit(self, X: Any, y: Any, weights: Any, groups: Any) -> tuple[Any, str, list[str]]:
        """The new estimator, the route that was taken, and any doubts about it."""
        layout, model, base = Layout.of(X), clone(self.estimator), self._base.replay()
        alike = layout.categories == self.estimator._columns.categories
        if alike and groups is None and self._given and self._same(layout.encoded(X), weights):
            return self._on_kept_rows(model, X, y, layout), "kept factorisation", []
        if self._kept is not None and not self.freeze:  # as quick as following, and exact
            return model.fit(X, y, weights, groups), "full fit", []
        if not (self.followable and alike):
            raise CannotFollowError

        def solve(fitter: Fitter, start: None) -> Any:
            rows = fitter.rows
            if rows.Y.shape[1] != self._k or not varies(fitter.data):
                raise CannotFollowError
            fitter.log.trials.update(base.log.trials)
            if self._kept is None:
                return self._follow(base, fitter)
            kept = KeptRidge(self._model.layer, rows, fitter.memory)
            readout, fitter.log.reports["mean"] = kept.solve(rows.Y, self._penalty)
            return readout

        return model._fit_by(solve, X, y, weights, groups, self._fitted), "followed", base.doubts

    def _same(self, X: Any, weights: Any) -> bool:
        if self._given is None or not np.array_equal(to_host(X), self._given[0]):
            return False
        if weights is None or self._given[1] is None:
            return weights is None and self._given[1] is None
        return np.array_equal(to_host(weights), self._given[1])

    def _on_kept_rows(self, model: Any, X: Any, y: Any, layout: Layout) -> Any:
        assert self._kept is not None
        rows = self._rows
        Y, vector = model._targets(y, Backend.of(rows.X), rows.n)
        if np.ndim(self._penalty) and Y.shape[1] != self._k:
            raise CannotFollowError
        Y, screening = winsorised(rows, Y)
        screening.warn(layout, rows.scaler.n_inputs, X, y)
        centre, unit = model._units(InMemory.of(rows), *moments(Y, rows.weights))
        Y = (Y - like(centre, Y, rows.xp.float64)) / like(unit, Y, rows.xp.float64)
        readout, report = self._kept.solve(Y, self._penalty)
        changes = {"centre": centre, "unit": unit, "vector": vector, "recipe": ""}
        log = FitLog(reports={"mean": report})
        fitted = replace(self._fitted, model=readout, log=log, **changes)
        model._adopt(model._restored(fitted, screening), layout)
        return model

    def _follow(self, base: BaseFit, fitter: Fitter) -> Any:
        """The estimator's own method, run by a fitter that follows the base."""
        if not fitter.rows.d or isinstance(self._model, Joint | Certain):
            raise CannotFollowError
        return self.estimator._fit(Refitter(**vars(fitter), base=base), self._model)
