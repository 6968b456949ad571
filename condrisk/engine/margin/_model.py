"""Dynamic initial margin: the conditional VaR or ES of the margin-period P&L at every node."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_choice, check_count, check_level
from condrisk._progress import showing, within
from condrisk.engine.margin._inputs import VALUE, MarginInputs, is_affordable
from condrisk.engine.margin._learned import LearnedMargin, risk_method
from condrisk.engine.margin._own_paths import OwnPaths
from condrisk.engine.margin._polynomial import PolynomialMargin
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios import Cube

MIN_PATHS = 20
_HALF_A_DAY = 0.5 / 365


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

    def __init__(
        self,
        level: float = 0.99,
        side: str = "received",
        measure: str = "var",
        method: str = "learned",
        *,
        estimator: Any = None,
        regressors: Sequence[str] | None = None,
        order: int = 2,
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.level = level
        self.side = side
        self.measure = measure
        self.method = method
        self.estimator = estimator
        self.regressors = regressors
        self.order = order
        self.random_state = random_state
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
        level = check_level(self.level)
        measure = check_choice(self.measure, "measure", ("var", "es"))
        method = check_choice(self.method, "method", ("learned", "polynomial"))
        order = check_count(self.order, "order", minimum=0)
        losses = margin_losses(cube, self.side)
        _check_trainable(cube)
        n_dates = len(losses)
        self.model_: PolynomialMargin | LearnedMargin
        own = None
        with showing(self.progress), within(f"Margin {self.side}"):
            inputs = MarginInputs.fit(cube, self._regressors(cube, order), n_dates)
            if method == "polynomial":
                self.model_ = PolynomialMargin.fit(inputs.of(cube), losses, order, level, measure)
            else:
                inputs = inputs.with_residual(cube)
                times, values = cube.times[:n_dates], cube.values[:n_dates]
                self.model_, folds = LearnedMargin.fit(
                    self._estimator(level), times, inputs.of(cube), values, losses, level, measure
                )
                own = OwnPaths.of(cube, folds)
        self.inputs_, self.regressors_, self._own_paths = inputs, inputs.names, own
        self.times_, self.has_close_out_ = cube.times, cube.close_out is not None
        return self

    def predict(self, cube: Cube) -> np.ndarray:
        """Compute the margin on a cube's paths.

        Parameters
        ----------
        cube : Cube
            On the fitted cube's times, with the same factors.

        Returns
        -------
        ndarray
            Never negative, in the shape and units of `cube.margin_pnl()`.
        """
        inputs, values = self._inputs(cube)
        return np.maximum(self.model_.predict(inputs, values), 0.0)

    def _inputs(self, cube: Cube) -> tuple[np.ndarray, np.ndarray]:
        """The standardised inputs and the values, on the dates that have a margin."""
        check_is_fitted(self)
        check_same_grid(check_cube(cube), self.times_, self.has_close_out_)
        inputs = self.inputs_.of(cube)
        return inputs, cube.values[: len(inputs)]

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


def check_same_grid(cube: Cube, times: np.ndarray, has_close_out: bool) -> None:
    """Refuse a cube whose dates or margin period differ from those of the fit."""
    if cube.n_dates != len(times):
        difference = f"it has {cube.n_dates} dates, not {len(times)}"
    elif (moved := np.abs(cube.times - times) > _HALF_A_DAY).any():
        row = int(moved.argmax())
        difference = f"its time at row {row} is {cube.times[row]:g}, not {times[row]:g}"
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
    if cube.close_out is not None:
        return
    steps = np.diff(cube.times) * 365
    if steps.size == 0:
        raise InputError("cube must have close-out values or a second date; got one date")
    if steps.max() > 1.5 * steps.min() or steps.max() > 35:
        warnings.warn(
            "the cube has no close-out values, so its margin period is the step to the next date, "
            f"here {steps.min():.0f} to {steps.max():.0f} days; simulate a close-out grid for a "
            "fixed, shorter period",
            DataWarning,
            stacklevel=3,
        )
