"""One conditional quantile."""

from dataclasses import replace
from typing import Any

from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags

from condrisk._backend import Array, to_host
from condrisk._checks import check_choice, check_level, check_vector, check_weights
from condrisk.learners._contracts import Learner, Surface
from condrisk.learners._estimator import SurfaceEstimator
from condrisk.learners._fitting import Fitting
from condrisk.learners.solvers._blocks import MEMORY

SOLVERS = ("auto", "newton", "irls", "adam")


class QuantileRegressor(SurfaceEstimator):
    """The quantile of y given X at `level`.

    Parameters
    ----------
    level : a probability strictly between 0 and 1.
    learner : a basis or an `MLP`, fitted on the pinball loss. "auto" uses the staged method of
        `RiskRegressor`; given a solver or a penalty, it picks a basis on held-out rows instead.
    solver : for a basis, "newton" (which "auto" means), "irls" or "adam".
    penalty, device, random_state, warm_start, memory : as in `MeanRegressor`.
    """

    def __init__(
        self,
        level: float = 0.975,
        learner: Learner | str = "auto",
        solver: str = "auto",
        penalty: float | str = "auto",
        *,
        device: str = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        memory: int = MEMORY,
    ) -> None:
        self.level = level
        self.learner = learner
        self.solver = solver
        self.penalty = penalty
        self.device = device
        self.random_state = random_state
        self.warm_start = warm_start
        self.memory = memory

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant quantile's pinball loss that the fit removes; 1 is perfect."""
        return pinball_score(self.predict(X), y, self.level, sample_weight)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_level(self.level)
        check_choice(self.solver, "solver", SOLVERS)

    def _fit(self, fitting: Fitting, Y: Array, start: Surface | None) -> Surface:
        fitting = replace(fitting, solver=self.solver)
        return fitting.quantile("quantile", Y[:, 0], float(self.level), start)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # scikit-learn's yardstick is for a mean
        return tags


def pinball_score(quantiles: Array, y: Any, level: float, sample_weight: Any) -> float:
    losses = check_vector(y, "y")
    weights = check_weights(sample_weight, losses.size)
    return float(d2_pinball_score(losses, to_host(quantiles), sample_weight=weights, alpha=level))
