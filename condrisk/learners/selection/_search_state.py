"""The state of a search, from which each candidate takes its starting point."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from condrisk._backend import to_host
from condrisk.learners.forms._base import Term
from condrisk.learners.forms._composite import Sum
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._prior import Prior
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Hinges
from condrisk.learners.selection._screening import forward_selection
from condrisk.learners.solvers._scoring import FittedForm

_HINGE_BUDGET = 320
_COARSE_HINGES = 10
_MOST_HINGES = 32
SLOPE_ROWS = 1024
_FEWEST_LEADING = 6
_MOST_TESTED = 1 << 24  # cells
MANY = 48  # inputs


@dataclass
class Search:
    """The rows, and what the fits so far have shown of the inputs.

    Attributes
    ----------
    problem : Regression
        The training rows.
    rng : Generator
    familiar : frozenset of str, optional
        The forms that won on other targets of the same rows, if there have been enough of those.
    fits : dict
        The candidates that have been trained so far, by name.
    leader : str
        The largest part of the blend or, while that is the constant, the latest candidate.
    blended : set of str
        The names of the blend's parts.
    sharp : ndarray of bool
        The inputs in which the additive fit needed more hinges.
    """

    problem: Regression
    rng: np.random.Generator
    familiar: frozenset[str] | None = None
    fits: dict[str, FittedForm] = field(default_factory=dict)
    leader: str = "constant"
    blended: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.sharp = np.zeros(self.problem.d, dtype=bool)
        self._sensitivities: dict[str, np.ndarray] = {}

    @cached_property
    def level(self) -> float:
        """The best constant."""
        return best_constant(self.problem)

    @cached_property
    def sample(self) -> np.ndarray:
        return self.problem.sample()

    @cached_property
    def rising(self) -> np.ndarray:
        """Each input's values in the sample, rising: (d, rows)."""
        return np.sort(np.array(self.sample.T, order="C"), axis=1)

    @cached_property
    def relevant(self) -> np.ndarray:
        """The inputs that get hinges: all if they are few, and else those that a test picks."""
        problem = self.problem
        if problem.d <= MANY:
            return np.arange(problem.d)
        head = problem[: min(problem.n, _MOST_TESTED // problem.d)]
        pulls = to_host(passes_of(Affine(0), head).derivatives(np.array([self.level]))[2])
        return forward_selection(to_host(head.Z), pulls, _HINGE_BUDGET // 3)

    @cached_property
    def affine(self) -> Affine:
        d = self.problem.d
        return Affine(d, strong=self.relevant if d > MANY else None)

    def slopes(self, name: str) -> np.ndarray:
        """A fitted candidate's gradient in the inputs, on a few rows."""
        few = self.sample[:SLOPE_ROWS].astype(np.float32)
        return self.fits[name].gradient(few)[:, 0, :].astype(np.float64)

    def sensitivity(self) -> np.ndarray:
        """The mean outer product of the leader's gradient. Its top eigenvectors are indices."""
        if self.leader not in self._sensitivities:
            slopes, floor = self.slopes(self.leader), 1e-12 * np.eye(self.problem.d)
            self._sensitivities[self.leader] = slopes.T @ slopes / len(slopes) + floor
        return self._sensitivities[self.leader]

    def ranked(self) -> np.ndarray:
        """The inputs, from the most important to the least."""
        return np.argsort(-np.diag(self.sensitivity()), kind="stable")

    def fit(self, name: str, *terms: Term, start: np.ndarray | None = None) -> FittedForm:
        """An affine function plus `terms`, whose last parameters are `start`."""
        term = Sum((self.affine, *terms))
        theta = np.zeros(term.size)
        theta[0] = self.level
        if start is not None:
            theta[-start.size :] = start
        return FittedForm(name, term, theta, self.with_known_slopes(term.prior()))

    def with_known_slopes(self, prior: Prior) -> Prior:
        """Among many inputs, the slopes start from the precisions that the additive fit learned."""
        d = self.problem.d
        if d <= MANY or "additive" not in self.fits:
            return prior
        known = self.fits["additive"].prior.precision[: 1 + d]
        return replace(prior, precision=np.r_[known, prior.precision[1 + d :]])

    def leading(self, most: int, share: float = 0.0) -> np.ndarray:
        """At most `most` inputs, of those with `share` of the top importance; in order."""
        importance = np.diag(self.sensitivity())
        count = max(_FEWEST_LEADING, np.count_nonzero(importance >= share * importance.max()))
        return np.sort(self.ranked()[: min(count, most)])

    @cached_property
    def steps(self) -> np.ndarray:
        """The number of distinct values of each input in the sample, less one."""
        return np.count_nonzero(self.rising[:, 1:] != self.rising[:, :-1], axis=1)

    def hinges(self, columns: np.ndarray, budget: int = _HINGE_BUDGET) -> tuple[Hinges, ...]:
        """Hinges on those of `columns` that take enough values to bend between.

        Inputs that are known to be `sharp` get more.
        """
        columns = np.sort(columns[self.steps[columns] >= 2])
        most = int(np.clip(self.problem.n ** (1 / 3), 3, _MOST_HINGES))
        coarse = int(np.clip(budget // max(columns.size, 1), 3, min(most, _COARSE_HINGES)))
        sharp = self.sharp[columns]
        fine = int(np.clip(budget // max(sharp.sum(), 1), coarse, most))
        parts = ((columns[~sharp], coarse), (columns[sharp], fine))
        return tuple(Hinges.at_quantiles(self.rising, *part) for part in parts if part[0].size)


def best_constant(problem: Regression) -> float:
    flat = passes_of(Affine(0), problem[: min(problem.n, 20_000)].on_host())
    found = minimize_scalar(
        lambda f: flat.loss(np.array([f])), bounds=(-14, 14), options={"xatol": 1e-4}
    )
    return float(found.x)
