"""The conditional mean."""

from typing import Any

from sklearn.metrics import r2_score
from sklearn.utils import Tags

from condrisk._backend import Array
from condrisk.learners._contracts import Learner, Surface
from condrisk.learners._estimator import SurfaceEstimator
from condrisk.learners._fitting import Fitting
from condrisk.learners._inputs import scored
from condrisk.learners.solvers._blocks import MEMORY


class MeanRegressor(SurfaceEstimator):
    """E[y | X], for one column of y or many.

    Parameters
    ----------
    learner : "auto" blends additive, delta-gamma, index and network candidates on held-out rows.
        A basis (`Linear`, `Polynomial`, `Spline`, `ELM`, `RBF`) is solved by ridge regression,
        and an `MLP` is trained by Adam.
    penalty : "auto", or the weight of the squared coefficients beside the mean loss, with X and y
        standardised. For a basis, "auto" is generalised cross-validation, checked on held-out
        groups where `fit` is given few of them.
    device : "auto", "cpu" or "cuda".
    random_state : a seed or a NumPy generator; the only source of randomness.
    warm_start : start from the last fit, if it had the same learner and columns.
    memory : the bytes that a basis's hidden layer may take at one time.
    """

    def __init__(
        self,
        learner: Learner | str = "auto",
        penalty: float | str = "auto",
        *,
        device: str = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        memory: int = MEMORY,
    ) -> None:
        self.learner = learner
        self.penalty = penalty
        self.device = device
        self.random_state = random_state
        self.warm_start = warm_start
        self.memory = memory

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the variance of y that the fit explains, averaged over its columns."""
        return scored(r2_score, self.predict(X), y, sample_weight)

    def _fit(self, fitting: Fitting, Y: Array, start: Surface | None) -> Surface:
        return fitting.mean("mean", Y, start)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
