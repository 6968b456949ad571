"""What learners, solvers and estimators expect of one another.

Estimators standardise X into Z and y to unit scale, so nothing below them knows of units.
Fitted objects are frozen dataclasses of NumPy arrays, numbers, strings and other such objects.
"""

from dataclasses import dataclass, field
from typing import Protocol

from sklearn.base import BaseEstimator

from condrisk._backend import Array


class Learner(BaseEstimator):
    """The kind of function to fit, such as an ELM. It holds settings, and no fit changes it."""


class Surface(Protocol):
    """A fitted function with k outputs, evaluated on the device of its float64 argument."""

    def __call__(self, Z: Array) -> Array:
        """(n, d) -> (n, k)."""

    def gradient(self, Z: Array) -> Array:
        """(n, d) -> (n, k, d)."""


@dataclass(frozen=True)
class SolverReport:
    """How a solve ended. `gap` is the solver's own relative measure of what is left to gain."""

    solver: str
    penalty: float
    iterations: int = 1
    gap: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class CandidateScore:
    """How one candidate fared on held-out rows.

    `deficit` is how far its log-likelihood there fell short of the chosen blend's, and `share`
    is its weight in that blend.
    """

    candidate: str
    share: float
    deficit: float
    rounds: int


@dataclass
class FitLog:
    """What the steps of a fit have to tell, by the name of the step. They fill it as they go.

    `fold_offset` says which rows were in which fold, if the fit had folds.
    """

    trials: dict[str, tuple[CandidateScore, ...]] = field(default_factory=dict)
    reports: dict[str, SolverReport] = field(default_factory=dict)
    fold_offset: float | None = None
