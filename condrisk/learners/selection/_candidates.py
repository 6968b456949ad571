"""The structures that "auto" tries, each started from what the simpler ones have found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar

from condrisk._backend import like, namespace, spans, to_host
from condrisk.learners.forms._composite import LogMagnitude, Sum
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._objectives import Mean
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._payoffs import Extreme, Linked
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Gamma, Hinges, Term
from condrisk.learners.solvers._scoring import FittedForm, Scoring

_HINGE_BUDGET = 320
_COARSE_HINGES, _MOST_HINGES = 10, 32
_SATURATED = 0.5
_SLOPE_ROWS = 1024
_NET_BUDGET = 560
_MOST_GAMMA_INPUTS = 128
_SPECTRAL_ROWS = 65_536


@dataclass
class Search:
    """The state of a search, from which each candidate takes its starting point.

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
    def _sorted(self) -> np.ndarray:
        """Each input's values in the sample, rising: (d, rows)."""
        return np.sort(np.array(self.sample.T, order="C"), axis=1)

    @cached_property
    def bending(self) -> np.ndarray:
        """The inputs that get hinges: all, or the likeliest if that would pass the budget.

        Each is ranked by the score test of a slope and a bend in it.
        """
        problem, most = self.problem, _HINGE_BUDGET // 3
        if problem.d <= most:
            return np.arange(problem.d)
        pulls = to_host(passes_of(Affine(0), problem).derivatives(np.array([self.level]))[2])
        pulls, scores = like(pulls - pulls.mean(), problem.Z), np.zeros(problem.d)
        for power in (1, 2):
            blocks = spans(problem.n, _SPECTRAL_ROWS)
            total = to_host(sum(pulls[span] @ problem.Z[span, :] ** power for span in blocks))
            scores += total**2 / (np.var(self.sample**power, axis=0) + 1e-12)
        return np.sort(np.argsort(-scores, kind="stable")[:most])

    def slopes(self, name: str) -> np.ndarray:
        """A fitted candidate's gradient in the inputs, on a few rows."""
        few = self.sample[:_SLOPE_ROWS].astype(np.float32)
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
        term = Sum((Affine(self.problem.d), *terms))
        theta = np.zeros(term.size)
        theta[0] = self.level
        if start is not None:
            theta[-start.size :] = start
        return FittedForm(name, term, theta, term.prior())

    def hinges(self, columns: np.ndarray, budget: int = _HINGE_BUDGET) -> tuple[Hinges, ...]:
        """Hinges on those of `columns` that take enough values to bend between.

        Inputs that are known to be `sharp` get more.
        """
        steps = np.count_nonzero(self._sorted[:, 1:] != self._sorted[:, :-1], axis=1)
        columns = np.sort(columns[steps[columns] >= 2])
        most = int(np.clip(self.problem.n ** (1 / 3), 3, _MOST_HINGES))
        coarse = int(np.clip(budget // max(columns.size, 1), 3, min(most, _COARSE_HINGES)))
        sharp = self.sharp[columns]
        fine = int(np.clip(budget // max(sharp.sum(), 1), coarse, most))
        parts = ((columns[~sharp], coarse), (columns[sharp], fine))
        return tuple(Hinges.at_quantiles(self._sorted, *part) for part in parts if part[0].size)


Candidate: TypeAlias = Callable[[Search], FittedForm | None]
"""Gives a starting point, or None where the rows cannot support the structure."""


def constant(search: Search) -> FittedForm:
    return FittedForm.constant(search.level)


def linear(search: Search) -> FittedForm:
    return search.fit("linear")


def additive(search: Search) -> FittedForm:
    """Few hinges to an input, and more only where a first fit uses most of those few."""
    columns = search.bending
    coarse = search.hinges(columns)
    if not coarse:
        return search.fit("additive")
    scoring = Scoring(search.fit("additive", *coarse), search.problem)
    scoring.round()
    scoring.round()
    used = scoring.determined[1 + search.problem.d :].reshape(coarse[0].knots.shape).mean(axis=1)
    search.sharp[coarse[0].columns] = used > _SATURATED
    finer = search.hinges(columns)
    if sum(term.size for term in finer) == coarse[0].size:
        return scoring.fit
    return search.fit("additive", *finer)


def gently_additive(search: Search) -> FittedForm:
    """For a tail, whose few rows can show a trend and a bend but no more."""
    return search.fit("additive", *search.hinges(search.bending, budget=0))


def _gamma(search: Search) -> Gamma:
    return Gamma.of(search.sample, np.sort(search.ranked()[:_MOST_GAMMA_INPUTS]))


def delta_gamma(search: Search) -> FittedForm | None:
    if search.problem.d < 2:
        return None
    return search.fit("delta-gamma", *search.hinges(search.ranked()[:24], 160), _gamma(search))


def _index(search: Search, name: str, count: int, hidden: tuple[int, ...]) -> FittedForm | None:
    d = search.problem.d
    if d < count or search.problem.n < 5 * count * d or (count - 1) * d > _NET_BUDGET:
        return None
    directions = np.linalg.eigh(search.sensitivity())[1][:, ::-1][:, :count].T
    spread = (search.sample @ directions.T).std(axis=0)
    net = Net(np.arange(d), (count, *hidden), projected=True)
    mixing = directions / np.maximum(spread, 0.1)[:, None]
    return search.fit(name, net, start=net.start(search.rng, mixing))


def single_index(search: Search) -> FittedForm | None:
    return _index(search, "single-index", 1, (8,))


def _linked(search: Search, name: str, inner: FittedForm) -> FittedForm | None:
    values = inner(search.sample)
    if values.std() < 0.02 or search.problem.d < 2:
        return None
    term = Linked(inner.term, float(values.mean()), float(values.std()))
    return FittedForm(name, term, term.start(inner.theta, search.rng), term.around(inner.prior))


def additive_index(search: Search) -> FittedForm | None:
    return _linked(search, "additive index", search.fits["additive"])


def _extreme(search: Search, name: str, sign: float) -> FittedForm | None:
    """Each input starts with the direction and the weight that the additive fit gave it."""
    d, guide = search.problem.d, search.fits["additive"]
    slopes, values = search.slopes("additive").mean(axis=0), guide(search.sample)
    weights = np.abs(slopes) / (np.abs(slopes).max() + 1e-12)
    term = Sum((Affine(0), Extreme(d)))
    steepness = 2 * sign * np.sign(slopes) * np.minimum(1, 5 * weights)
    theta = np.concatenate([[0.0], steepness, np.log(weights + 1e-3), [sign]])
    soft = FittedForm(name, term, theta, term.prior())(search.sample)
    theta[-1] *= values.std() / (soft.std() + 1e-12)
    theta[0] = values.mean() - abs(theta[-1]) * soft.mean()
    return _linked(search, name, FittedForm(name, term, theta, term.prior()))


def best_of(search: Search) -> FittedForm | None:
    return _extreme(search, "best-of", 1.0)


def worst_of(search: Search) -> FittedForm | None:
    return _extreme(search, "worst-of", -1.0)


def multi_index(search: Search) -> FittedForm | None:
    d = search.problem.d
    return _index(search, "multi-index", min(d, 4), (16, 6)) if d > 1 else None


def network(search: Search) -> FittedForm | None:
    """Two hidden layers on every input, or with many inputs on those that matter."""
    importance = np.diag(search.sensitivity())
    needed = int(np.count_nonzero(importance > 0.003 * importance.max()))
    return _network(search, "network", max(needed, 16))


def focused_network(search: Search) -> FittedForm | None:
    """The same on the few inputs that the leader leans on. The rest would only fit noise."""
    importance = np.sort(np.diag(search.sensitivity()))[::-1]
    importance = np.maximum(importance / importance[0], 0.002)
    drops = np.where(importance[1:] < 0.1, importance[:-1] / importance[1:], 0.0)
    drops = drops[: int(0.7 * importance.size)]
    if drops.max(initial=0.0) < 3:
        return None
    return _network(search, "focused network", 1 + int(np.argmax(drops)))


def _network(search: Search, name: str, inputs: int) -> FittedForm | None:
    n, columns = search.problem.n, np.sort(search.ranked()[:inputs])
    if n < 300:
        return None
    budget = min(_NET_BUDGET * max(1.0, n / 50_000), n / 3)
    units = int(np.clip(budget // (columns.size + 9), 6, min(32, 8 + 4 * columns.size)))
    net = Net(columns, (units, 8))
    importance = np.diag(search.sensitivity())[columns]
    mixing = search.rng.standard_normal((units, columns.size))
    mixing *= np.sqrt(importance + 0.1 * importance.mean())
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return search.fit(name, net, start=net.start(search.rng, mixing))


def one_signed_gamma(search: Search) -> FittedForm:
    """A scale that is the size of a quadratic, started as if that never changed sign."""
    inner = Sum((Affine(search.problem.d), _gamma(search)))
    return _magnitude(search, "|delta-gamma|", inner, np.eye(1, inner.size)[0])


def signed_gamma(search: Search) -> FittedForm | None:
    """The same from a spectral start, without which a sign change is a trap.

    Residuals are small where the quadratic q is near zero. So q is close to the top eigenvector
    of the features' covariance weighted by an increasing function of |residual|, as in phase
    retrieval (Candes, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow").
    """
    problem = search.problem[: min(search.problem.n, _SPECTRAL_ROWS)]
    gamma = _gamma(search)
    inner, k = Sum((Affine(problem.d), gamma)), len(gamma.whiten)
    if problem.n < 8 * inner.size:
        return None
    xp, white = namespace(problem.Z), problem.Z @ like(gamma.whiten.T, problem.Z)
    rank = np.empty(problem.n)
    rank[np.argsort(np.abs(to_host(problem.target)))] = np.arange(1, problem.n + 1) / problem.n
    # Rows far from the centre have large features and residuals, whatever q is.
    reach = to_host(xp.vecdot(white, white)).astype(np.float64) + 2
    pull = 1 - 1 / (0.15 + 1.7 * rank)
    pull = like((pull - pull.mean()) * (reach.mean() / reach) ** 2, problem.Z)
    norms = np.ones(inner.size)
    norms[1 + problem.d : 1 + problem.d + k] = np.sqrt(0.5)
    # The gradient of a weighted sum of squares about zero is the weighted covariance times theta.
    squares = passes_of(inner, Regression(problem.Z, xp.zeros_like(pull), pull, None, Mean()))

    def apply(vector: np.ndarray) -> np.ndarray:
        return squares.totals(vector * norms).gradient * norms

    theta = _top_eigenvector(apply, search.rng.standard_normal(inner.size)) * norms
    return _magnitude(search, "|signed delta-gamma|", inner, theta)


def _magnitude(search: Search, name: str, inner: Term, direction: np.ndarray) -> FittedForm:
    term = LogMagnitude(inner)
    theta = np.append(0.8 * np.exp(search.level) * direction, search.level + np.log(0.6))
    return FittedForm(name, term, theta, term.prior())


def _top_eigenvector(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int = 20
) -> np.ndarray:
    """By a fixed number of Lanczos steps: a start needs no more, and float32 allows no more."""
    basis, images = [start / np.linalg.norm(start)], []
    for _ in range(min(steps, start.size)):
        images.append(apply(basis[-1]))
        known = np.array(basis)
        new = images[-1] - known.T @ (known @ images[-1])
        new -= known.T @ (known @ new)
        basis.append(new / max(np.linalg.norm(new), 1e-30))
    known = np.array(basis[:-1])
    return np.linalg.eigh(known @ np.array(images).T)[1][:, -1] @ known


def best_constant(problem: Regression) -> float:
    flat = passes_of(Affine(0), problem[: min(problem.n, 20_000)].on_host())
    found = minimize_scalar(
        lambda f: flat.loss(np.array([f])), bounds=(-14, 14), options={"xatol": 1e-4}
    )
    return float(found.x)


def _beyond(simple: set[str], *candidates: Candidate) -> list[Candidate]:
    """The candidates, to be run only once the blend holds something that is not `simple`."""

    def gated(candidate: Candidate) -> Candidate:
        return lambda search: candidate(search) if search.blended - simple else None

    return [gated(candidate) for candidate in candidates]


def _if_needed(name: str, candidate: Candidate) -> Candidate:
    """The candidate, unless other targets did without it and this one is so far like them."""

    def gated(search: Search) -> FittedForm | None:
        known = search.familiar
        return (
            None if known and name not in known and search.blended <= known else candidate(search)
        )

    return gated


_FLAT, _ADDITIVE = {"constant"}, {"constant", "additive"}
GENERAL: tuple[Candidate, ...] = (
    additive,
    delta_gamma,
    single_index,
    additive_index,
    *_beyond(_ADDITIVE, best_of, worst_of),
    multi_index,
    _if_needed("network", network),
    *_beyond(_ADDITIVE, _if_needed("focused network", focused_network)),
)
# A scale cannot cancel out as a mean can: if it moves at all, the first three forms show it.
SCALE: tuple[Candidate, ...] = (
    additive,
    one_signed_gamma,
    signed_gamma,
    *_beyond(_FLAT, single_index, additive_index),
    *_beyond(_ADDITIVE, best_of, worst_of),
    *_beyond(_FLAT, multi_index),
    *_beyond(_ADDITIVE, network, focused_network),
)
SIMPLE: tuple[Candidate, ...] = (additive,)
