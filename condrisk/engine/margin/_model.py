"""Dynamic initial margin: the conditional VaR or ES of the margin-period P&L at every node."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from condrisk._backend import check_device
from condrisk._checks import check_choice, check_count, check_level
from condrisk._progress import showing, within
from condrisk.engine.margin._horizon import (
    check_horizon,
    check_same_period,
    margin_periods,
    stretches,
    warn_of_period,
)
from condrisk.engine.margin._inputs import VALUE, MarginInputs, is_affordable
from condrisk.engine.margin._learned import LearnedMargin, on_device, risk_method
from condrisk.engine.margin._own_paths import OwnPaths
from condrisk.engine.margin._polynomial import PolynomialMargin
from condrisk.engine.margin._resemblance import Resemblance
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios._cube import Cube, moved_time

MIN_PATHS = 20


class DynamicMargin(BaseEstimator):
    """Initial margin on every date and path of a cube.

    It is the conditional VaR or ES of the change in value over the margin period of risk.

    Parameters
    ----------
    level : float, default 0.99
        The confidence level.
    side : {"received", "posted"}
        "received" covers a rise in the netting set's value, "posted" a fall.
    measure : {"var", "es"}
        The risk measure.
    method : {"learned", "polynomial"}
        "learned" fits one risk model to all dates. "polynomial" is ORE's method: a normal law whose
        variance is regressed date by date.
    horizon : float, optional
        The margin period in years, such as 14 / 365. Margin is scaled to it from the cube's own
        period by the square root of time. By default it is the cube's own.
    estimator : estimator, optional
        For "learned": a `RiskRegressor` set up by the caller, or anything with `fit`,
        `value_at_risk(X, level)` and `expected_shortfall(X, level)`. A copy is fitted, with its
        `levels` set to `level`.
    regressors : sequence of str, optional
        Names of factors, with "value" for the netting set's value. By default "learned" takes them
        all. "polynomial" takes every factor, or the value where there are no factors or too many
        for the paths.
    order : int, default 2
        For "polynomial", the highest total degree.
    random_state : int, Generator or None, default 0
        Seeds the default estimator, and a given one that has no seed.
    device : {"auto", "cpu", "cuda"}
        Where "learned" fits and predicts. "auto" leaves a given `RiskRegressor` its own, and other
        libraries' estimators always keep theirs. "polynomial" runs on the CPU.
    progress : bool, default False
        Show the steps of `fit` on standard error.

    Attributes
    ----------
    regressors_ : tuple of str
        The regressors that were used.
    times_ : ndarray of shape (dates,)
        The times of the fitted cube, which a cube to predict on must share.
    has_close_out_ : bool
        Whether that cube had close-out values.
    """

    device = "auto"  # For a model that was pickled without one.

    def __init__(
        self,
        level: float = 0.99,
        side: str = "received",
        measure: str = "var",
        method: str = "learned",
        *,
        horizon: float | None = None,
        estimator: Any = None,
        regressors: Sequence[str] | None = None,
        order: int = 2,
        random_state: Any = 0,
        device: str = "auto",
        progress: bool = False,
    ) -> None:
        self.level = level
        self.side = side
        self.measure = measure
        self.method = method
        self.horizon = horizon
        self.estimator = estimator
        self.regressors = regressors
        self.order = order
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, cube: Cube) -> "DynamicMargin":
        """Learn the margin from a cube's margin-period P&L.

        Parameters
        ----------
        cube : Cube
            Of at least 20 paths, with close-out values or a second date.

        Returns
        -------
        DynamicMargin
            This model, fitted.
        """
        self._fit(cube)
        return self

    def _fit(self, cube: Cube) -> np.ndarray:
        """Fit, and return the margin on the cube as `_as_if_fresh` has it."""
        level = check_level(self.level)
        measure = check_choice(self.measure, "measure", ("var", "es"))
        method = check_choice(self.method, "method", ("learned", "polynomial"))
        order = check_count(self.order, "order", minimum=0)
        horizon = check_horizon(self.horizon)
        check_device(self.device)
        losses = margin_losses(cube, self.side)
        _check_trainable(cube)
        warn_of_period(cube, horizon)
        n_dates = len(losses)
        times, values = cube.times[:n_dates], cube.values[:n_dates]
        model: PolynomialMargin | LearnedMargin
        own = None
        with showing(self.progress), within(f"Margin {self.side}"):
            inputs = MarginInputs.fit(cube, self._regressors(cube, order), n_dates)
            if method == "polynomial":
                x = inputs.of(cube)
                model = PolynomialMargin.fit(x, losses, order, level, measure)
            else:
                inputs = inputs.spreading(times).with_residual(cube)
                x, estimator = inputs.of(cube), on_device(self._estimator(level), self.device)
                model, folds = LearnedMargin.fit(
                    estimator, times, x, values, losses, level, measure
                )
                own = OwnPaths.of(cube, folds)
        self.model_ = model if horizon is None else model.stretched(stretches(cube, horizon))
        self._horizon, self._period = horizon, cube.margin_period
        self.inputs_, self.regressors_, self._own_paths = inputs, inputs.names, own
        self.times_, self.has_close_out_ = cube.times, cube.close_out is not None
        margin = self._as_if_fresh(cube, x)
        named = x[:, :, : len(inputs.names)]
        self._resemblance = Resemblance.of(named, covered_losses(self, cube), margin)
        return margin

    def predict(self, cube: Cube) -> np.ndarray:
        """Compute the margin on a cube's paths.

        Parameters
        ----------
        cube : Cube
            Of the same book and market, on the fitted cube's times and with the same factors.

        Returns
        -------
        ndarray
            Never negative, in the shape and units of `cube.margin_pnl()`.

        Warns
        -----
        DataWarning
            If the cube's inputs or P&L show that it is of another book or market.
        """
        return self._margin(cube)

    def _margin(self, cube: Cube, folds: np.ndarray | None = None) -> np.ndarray:
        """`folds` has the fold to leave out for each path, or -1."""
        inputs = self._inputs(cube)
        margin = self._evaluated(cube, inputs, folds)
        if (resemblance := getattr(self, "_resemblance", None)) is not None:
            comparable = self._horizon is None or margin_periods(cube) is not None
            losses = covered_losses(self, cube) if comparable else None
            names = self.regressors_
            resemblance.warn(
                names, inputs[:, :, : len(names)], losses, margin, self.inputs_.pinned(inputs)
            )
        return margin

    def _evaluated(self, cube: Cube, inputs: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
        model, values = self.model_, cube.values[: len(inputs)]
        if isinstance(model, LearnedMargin):
            device = check_device(self.device, here=False)
            model = replace(model, estimator=on_device(model.estimator, device))
        if folds is None or isinstance(model, PolynomialMargin):
            return np.maximum(model.predict(inputs, values), 0.0)
        return np.maximum(model.predict(inputs, values, (folds, covered_losses(self, cube))), 0.0)

    def _as_if_fresh(self, cube: Cube, inputs: np.ndarray) -> np.ndarray:
        """The margin on the fitted cube, out of sample where that takes no refit."""
        if isinstance(self.model_, PolynomialMargin):
            return self.model_.left_out(inputs, covered_losses(self, cube))
        own = self._own_paths
        return self._evaluated(cube, inputs, None if own is None else own.folds)

    def _inputs(self, cube: Cube) -> np.ndarray:
        check_is_fitted(self)
        check_same_grid(check_cube(cube), self.times_, self.has_close_out_)
        cube._caveats.check_for_margin()
        if getattr(self, "_horizon", None) is None:  # Older files have neither.
            check_same_period(cube, getattr(self, "_period", None))
        return self.inputs_.of(cube)

    def _regressors(self, cube: Cube, order: int) -> tuple[str, ...]:
        if self.regressors is not None:
            names = (self.regressors,) if isinstance(self.regressors, str) else self.regressors
            if len(names) == 0:
                raise InputError("regressors must name at least one factor, or 'value'; got none")
            return tuple(names)
        factors = tuple(sorted(cube.factors))
        if self.method == "learned":
            return (*factors, VALUE)
        return factors if factors and is_affordable(len(factors), order, cube.n_paths) else (VALUE,)

    def _estimator(self, level: float) -> Any:
        if self.estimator is None:
            from condrisk.learners import RiskRegressor

            return RiskRegressor(levels=level, random_state=self.random_state)
        risk_method(self.estimator, self.measure)
        estimator = clone(self.estimator, safe=False)
        settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
        if "levels" in settings:
            estimator.set_params(levels=level)
        if settings.get("random_state", 0) is None:
            estimator.set_params(random_state=self.random_state)
        return estimator


def margin_losses(cube: Cube, side: str) -> np.ndarray:
    """The loss that margin on this side has to cover."""
    sign = 1.0 if check_choice(side, "side", ("received", "posted")) == "received" else -1.0
    return sign * check_cube(cube).margin_pnl()


def covered_losses(model: DynamicMargin, cube: Cube) -> np.ndarray:
    """The losses to set against a fitted model's margin: the cube's, scaled as the margin was."""
    losses = margin_losses(cube, model.side)
    if (horizon := getattr(model, "_horizon", None)) is None:
        return losses
    stretch = stretches(cube, horizon)[:, None]
    drift = model.model_.drift(cube.values[: len(losses)])
    return drift + np.sqrt(stretch) * (losses - drift / stretch)


def check_same_grid(cube: Cube, times: np.ndarray, has_close_out: bool) -> None:
    """Refuse a cube whose dates or margin period differ from those of the fit."""
    if cube.n_dates != len(times):
        difference = f"it has {cube.n_dates} dates, not {len(times)}"
    elif moved := moved_time(cube, times):
        difference = moved
    elif (cube.close_out is not None) != has_close_out:
        difference = "only one of the two has close-out values"
    else:
        return
    raise InputError(f"cube must be on the grid that the margin is fitted on, but {difference}")


def check_cube(cube: Any) -> Cube:
    if not isinstance(cube, Cube):
        raise InputError(f"cube must be a Cube, as from read_ore; got {type(cube).__name__}")
    return cube


def _check_trainable(cube: Cube) -> None:
    if cube.n_paths < MIN_PATHS:
        raise InputError(f"cube must have at least {MIN_PATHS} paths to fit; got {cube.n_paths}")
    if cube.close_out is None and cube.n_dates == 1:
        raise InputError("cube must have close-out values or a second date; got one date")
    cube._caveats.check_for_margin()
    if cube._caveats.payments:
        warnings.warn(cube._caveats.payments, DataWarning, stacklevel=3)
