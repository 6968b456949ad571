"""One conditional quantile."""

from dataclasses import replace
from typing import Any

from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags

from condrisk._backend import MEMORY, Array
from condrisk._checks import check_level
from condrisk.learners._contracts import Learner, Surface
from condrisk.learners.data._inputs import scored
from condrisk.learners.estimators._screening import Screening
from condrisk.learners.estimators._state import FitState
from condrisk.learners.estimators._surface import SurfaceEstimator
from condrisk.learners.methods._learners import Fitter, Solver


class QuantileRegressor(SurfaceEstimator):
    """The quantile of y given X at `level`.

    Parameters
    ----------
    level : float
        A probability strictly between 0 and 1.
    learner : "auto", basis or MLP
        A basis or an `MLP` is fitted on the pinball loss. "auto" uses the default method of
        `RiskRegressor`; given a penalty or any solver setting, it picks a basis on held-out rows.
    solver : {"auto", "newton", "irls", "adam"}
        For a basis, where "auto" means "newton".
    tol : float, optional
        The relative gap at which that solver stops. None means the solver's own.
    max_iter : int, optional
        Its limit on iterations. An `MLP` has `epochs` and `patience` instead.
    penalty, device, random_state, warm_start, memory, progress
        As in `MeanRegressor`.
    """

    def __init__(
        self,
        level: float = 0.975,
        learner: Learner | str = "auto",
        solver: str = "auto",
        penalty: float | str = "auto",
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        device: str = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        memory: int = MEMORY,
        progress: bool = False,
    ) -> None:
        self.level = level
        self.learner = learner
        self.solver = solver
        self.penalty = penalty
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.random_state = random_state
        self.warm_start = warm_start
        self.memory = memory
        self.progress = progress

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant quantile's pinball loss that the fit removes.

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
        return pinball_score(self.predict(X), y, self.level, sample_weight)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_level(self.level)
        Solver(self.solver, self.tol, self.max_iter).check(self.learner)

    @property
    def _searches(self) -> bool:
        return super()._searches and Solver(self.solver, self.tol, self.max_iter) == Solver()

    def _checked_levels(self) -> tuple[float, ...]:
        return (float(self.level),)

    def _fit(self, fitter: Fitter, start: Surface | None) -> Surface:
        fitter = replace(fitter, solver=Solver(self.solver, self.tol, self.max_iter))
        return fitter.quantile("quantile", float(self.level), start)

    def _restored(self, fitted: FitState, screening: Screening) -> FitState:
        return replace(fitted, centre=screening.restored(fitted.centre, "var", float(self.level)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # scikit-learn's yardstick is for a mean
        return tags


def pinball_score(quantiles: Array, y: Any, level: float, sample_weight: Any) -> float:
    return scored(d2_pinball_score, quantiles, y, sample_weight, alpha=level)
