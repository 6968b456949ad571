"""Conditional VaR and ES, at one level or many."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from condrisk._backend import MEMORY, Array, namespace, to_host
from condrisk._checks import check_choice, check_level
from condrisk.errors import InputError
from condrisk.learners._contracts import Learner
from condrisk.learners._surfaces import MEASURES, RiskModel
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._base import Estimator, check_learner, describe, lazy_on_dask
from condrisk.learners.estimators._quantile import pinball_score
from condrisk.learners.estimators._screening import Screening
from condrisk.learners.estimators._state import FitState
from condrisk.learners.methods._degenerate import Atoms, unconditional, warn_of_atoms
from condrisk.learners.methods._joint import fit_joint
from condrisk.learners.methods._learners import Fitter, Solver
from condrisk.learners.methods._two_step import fit_two_step
from condrisk.learners.neural._fissler_ziegel import JOINT_LOSSES
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.tails import Tail

# The settings that each method has no use for. Giving one is an error, not a silent no-op.
_UNUSED = {
    "staged": ("es_learner", "solver", "penalty", "tol", "max_iter", "joint_loss"),
    "two_step": ("tail", "joint_loss"),
    "joint": ("es_learner", "tail", "solver", "tol", "max_iter"),
}
_LAST_LAYER = "last_layer"


class RiskRegressor(Estimator):
    """The mean, Value-at-Risk and Expected Shortfall of a loss y given X.

    ES is never below VaR, and both rise with the level, for any X.

    Parameters
    ----------
    levels : float or sequence of float
        The confidence levels. The first is the default of every method.
    method : {"auto", "staged", "two_step", "joint"}
        "staged" learns location, scale and shape, and extends them with a tail; it serves any
        level. "two_step" learns each VaR on the pinball loss and each ES by least squares. "joint"
        learns them all with one net, on a Fissler-Ziegel loss. "auto" is "staged", unless given a
        setting that only another method uses. With the default learner and tail, it also tries a
        mixture and a direct quantile fit, and keeps whichever is best at `levels`.
    learner : "auto", basis or MLP
        For location and scale if staged, and else for VaR. The joint method takes an `MLP` only,
        and there "auto" means `MLP()`.
    es_learner : "auto", "last_layer", basis or MLP, optional
        The two-step method's learner for ES and the mean; None means `learner`. "last_layer"
        freezes the VaR net of an `MLP` and solves only a new last layer.
    tail : "auto" or Tail
        The staged method's model of its residuals, such as `GPDTail()`.
    joint_loss : {"auto", "logistic", "fz0"}
        The joint method's loss, where "auto" means "logistic".
    solver, tol, max_iter
        As in `QuantileRegressor`, for the two-step method.
    penalty : "auto" or float
        As in `MeanRegressor`, for the two-step and joint methods.
    device, random_state, warm_start, memory, progress
        As in `MeanRegressor`.
    """

    def __init__(
        self,
        levels: Any = (0.975, 0.99),
        method: str = "auto",
        learner: Learner | str = "auto",
        es_learner: Learner | str | None = None,
        tail: Tail | str = "auto",
        *,
        joint_loss: str = "auto",
        solver: str = "auto",
        penalty: float | str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        device: str = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        memory: int = MEMORY,
        progress: bool = False,
    ) -> None:
        self.levels = levels
        self.method = method
        self.learner = learner
        self.es_learner = es_learner
        self.tail = tail
        self.joint_loss = joint_loss
        self.solver = solver
        self.penalty = penalty
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.random_state = random_state
        self.warm_start = warm_start
        self.memory = memory
        self.progress = progress

    def mean(self, X: Any) -> Array:
        """The mean of y given X.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.

        Returns
        -------
        array of shape (n,)
            In the units of y.
        """
        return self._measure(X, "mean", None)

    def value_at_risk(self, X: Any, level: float | None = None) -> Array:
        """The left quantile of y given X.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        level : float, optional
            By default, the first of `levels`.

        Returns
        -------
        array of shape (n,)
            In the units of y.
        """
        return self._measure(X, "var", level)

    def expected_shortfall(self, X: Any, level: float | None = None) -> Array:
        """The mean of the conditional quantiles above `level`.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        level : float, optional
            By default, the first of `levels`.

        Returns
        -------
        array of shape (n,)
            In the units of y.
        """
        return self._measure(X, "es", level)

    def predict(self, X: Any) -> Array:
        """VaR at the first level.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.

        Returns
        -------
        array of shape (n,)
            In the units of y.
        """
        return self.value_at_risk(X)

    @lazy_on_dask
    def risk_frame(self, X: Any, interval: float | None = None) -> pd.DataFrame:
        """Tabulate every measure.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        interval : float, optional
            A confidence, such as 0.9. Each column is then followed by bounds on its true value.

        Returns
        -------
        DataFrame
            Columns `mean`, then `var_LEVEL` and `es_LEVEL` for each level, with a table's index.
            A bound's name ends in `_low` or `_high`.

        Raises
        ------
        InputError
            If `interval` is given, but the fit is two-step, joint or of an `MLP`.
        """
        state, intervals = self._state, None if interval is None else self._intervals(interval)
        wanted = self._frame_columns()
        reads = list(wanted.values())

        def columns(Z: Array) -> Array:
            values = self._measures(Z, reads)
            if intervals is not None:
                ends = intervals.of_model(state.model, state.mapped(Z), reads)
                bounds = zip(values, ends, reads, strict=True)
                values = [
                    v for own, both, each in bounds for v in (own, *self._bounds(both, *each))
                ]
            return namespace(Z).stack(values, axis=1)

        endings = ("",) if intervals is None else ("", "_low", "_high")
        names = [name + ending for name in wanted for ending in endings]
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(to_host(self._map(X, columns)), index=index, columns=names)

    @lazy_on_dask
    def gradient(self, X: Any, measure: str = "var", level: float | None = None) -> Array:
        """Differentiate a measure in each input.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        measure : {"var", "es", "mean"}
            What to differentiate.
        level : float, optional
            By default, the first of `levels`.

        Returns
        -------
        array of shape (n, d)
            Zero where the measure is flat: a VaR on an atom, or an infinite ES.
        """
        state, level = self._state, self._level(level)
        check_choice(measure, "measure", MEASURES)
        unit = float(state.unit[0])

        def slopes(Z: Array) -> Array:
            inner = state.model.gradient(state.mapped(Z), measure, level)
            return self._columns.slopes(unit * state.chain(Z, inner[:, None, :])[:, 0, :])

        return self._map(X, slopes)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant VaR's pinball loss that the fit removes, at the first level.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        y : array of shape (n,)
            The losses.
        sample_weight : array of shape (n,), optional
            Whole numbers act as repeated rows.

        Returns
        -------
        float
            1 is perfect.
        """
        return pinball_score(self.predict(X), y, self.levels_[0], sample_weight)

    def _level(self, level: float | None) -> float:
        return self.levels_[0] if level is None else check_level(level)

    def _frame_columns(self) -> dict[str, tuple[str, float]]:
        """The measure and the level of each."""
        risks = {f"{m}_{level!r}": (m, level) for level in self.levels_ for m in ("var", "es")}
        return {"mean": ("mean", self.levels_[0])} | risks

    def _measures(self, Z: Array, reads: list[tuple[str, float]]) -> list[Array]:
        state = self._fitted
        u = state.model.surface(state.mapped(Z))
        return [self._in_units(state.model.read(u, *each), *each) for each in reads]

    def _outputs(self, Z: Array) -> dict[str, Array]:
        wanted = self._frame_columns()
        return dict(zip(wanted, self._measures(Z, list(wanted.values())), strict=True))

    def _in_units(self, values: Array, measure: str, level: float) -> Array:
        state = self._fitted
        return float(state.centre[0]) + self._excess(measure, level) + float(state.unit[0]) * values

    def _excess(self, measure: str, level: float) -> float:
        return self._fitted.excess.measure(measure, level) if self._fitted.excess else 0.0

    def _bounds(self, both: tuple[Array, Array], measure: str, level: float) -> tuple[Array, Array]:
        """A gross loss may or may not be real, so the interval spans both cases."""
        low, high = (self._in_units(bound, measure, level) for bound in both)
        excess = self._excess(measure, level)
        return low - max(excess, 0.0), high - min(excess, 0.0)

    @lazy_on_dask
    def _measure(self, X: Any, measure: str, level: float | None) -> Array:
        state, chosen = self._state, self._level(level)
        if state.evidence and measure == "var":
            state.evidence.warn_at(chosen)

        def values(Z: Array) -> Array:
            return self._measures(Z, [(measure, chosen)])[0]

        return self._map(X, values, uses_scale=measure != "mean")

    def _given(self, setting: str) -> bool:
        value = getattr(self, setting)
        return value is not None and (setting == "es_learner" or value != "auto")

    def _method(self) -> str:
        if check_choice(self.method, "method", ("auto", *_UNUSED)) != "auto":
            return self.method
        if self._given("joint_loss"):
            return "joint"
        return "two_step" if any(map(self._given, _UNUSED["staged"])) else "staged"

    def _check_settings(self) -> None:
        super()._check_settings()
        _check_levels(self.levels)
        Solver(self.solver, self.tol, self.max_iter).check(self.learner)
        check_choice(self.joint_loss, "joint_loss", ("auto", *JOINT_LOSSES))
        self._check_learners()
        if self.tail != "auto" and (isinstance(self.tail, type) or not isinstance(self.tail, Tail)):
            raise InputError(
                "tail must be 'auto' or an object with fit, value_at_risk and expected_shortfall, "
                f"such as GPDTail(); got {self.tail!r}"
            )
        for setting in filter(self._given, _UNUSED[self._method()]):
            raise InputError(
                f"{setting}={getattr(self, setting)!r} has no part in method {self._method()!r}; "
                "leave it at its default, or choose another method"
            )

    def _check_learners(self) -> None:
        if self.es_learner == _LAST_LAYER:
            if not isinstance(self.learner, MLP):
                raise InputError(
                    "es_learner='last_layer' reuses the hidden layers of the VaR net, so learner "
                    f"must be an MLP; got learner={self.learner!r}"
                )
        elif self.es_learner is not None:
            check_learner(self.es_learner, "es_learner")
        if self._method() == "joint" and not isinstance(self.learner, MLP | str):
            raise InputError(
                "method 'joint' trains a net, so learner must be an MLP or 'auto'; got "
                f"learner={self.learner!r}. For a basis, use method='two_step' or 'staged'."
            )

    @property
    def _searches(self) -> bool:
        return super()._searches and self._method() != "joint" and self.solver == "auto"

    def _checked_levels(self) -> tuple[float, ...]:
        return _check_levels(self.levels)

    def _recipe(self) -> list[Any]:
        return [*super()._recipe(), describe(self.es_learner), self._method()]

    def _units(
        self, data: Dataset[Rows], mean: np.ndarray, deviation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, unit = super()._units(data, mean, deviation)
        if not data.head().d or self._method() != "staged":
            return centre, unit
        return Atoms.of(data.sample().losses).units(centre, unit)

    def _fit(self, fitter: Fitter, start: RiskModel | None) -> RiskModel:
        levels, method = tuple(sorted(_check_levels(self.levels))), self._method()
        tail = None if isinstance(self.tail, str) else self.tail
        if (model := unconditional(fitter.data, tail, levels[-1])) is not None:
            return model
        if method == "staged":
            return fitter.staged(
                tail, start, levels, self.method == "auto" and self._searches and tail is None
            )
        warn_of_atoms(fitter.data, method)
        if method == "joint":
            return fit_joint(fitter, levels, self.joint_loss, start)
        first = replace(fitter, solver=Solver(self.solver, self.tol, self.max_iter))
        return fit_two_step(first, self._second(fitter), levels, start)

    def _second(self, fitter: Fitter) -> Fitter | None:
        """How the two-step method learns ES; None for the VaR net's last layer."""
        if self.es_learner is None:
            return fitter
        if self.es_learner == _LAST_LAYER:
            return None
        return replace(fitter, learner=check_learner(self.es_learner, "es_learner"))

    def _restored(self, fitted: FitState, screening: Screening) -> FitState:
        return replace(fitted, excess=next(iter(screening.excesses), None))

    def _adopt(self, fitted: FitState, layout: Layout) -> None:
        super()._adopt(fitted, layout)
        self.levels_, self.method_ = _check_levels(self.levels), self._method()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # scikit-learn's yardstick is for a mean
        return tags


def _check_levels(levels: Any) -> tuple[float, ...]:
    """The distinct levels, in the caller's order."""
    several = isinstance(levels, list | tuple) or np.ndim(levels) > 0
    checked = [check_level(level, "levels") for level in (levels if several else [levels])]
    if not checked:
        raise InputError(f"levels must hold at least one level, such as 0.99; got {levels!r}")
    return tuple(dict.fromkeys(checked))
