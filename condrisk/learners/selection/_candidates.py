"""The structures that "auto" tries, each started from what the simpler ones have found."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from condrisk._backend import like, namespace, to_host
from condrisk.learners.forms._base import Term
from condrisk.learners.forms._composite import LogMagnitude, Sum
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._objectives import Mean
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._payoffs import Extreme, Linked
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Gamma, Hinges, Interactions
from condrisk.learners.selection._screening import gated_pairs
from condrisk.learners.selection._search_state import MANY, SLOPE_ROWS, Search
from condrisk.learners.solvers._scoring import FittedForm, Scoring

_SATURATED = 0.5
_NET_BUDGET = 560
_MOST_MIXED = 24  # inputs
_MOST_GAMMA_INPUTS = 128
_LEADING_SHARE = 0.02
_MOST_PAIRED = 16
_MOST_FLAGS = 64
_MOST_PAIRS = 10
_PAIR_BUDGET = 160
_PAIR_ROWS = 16_384
_SPECTRAL_ROWS = 65_536

Candidate: TypeAlias = Callable[[Search], FittedForm | None]
"""Gives a starting point, or None where the rows cannot support the structure."""


def constant(search: Search) -> FittedForm:
    return FittedForm.constant(search.level)


def linear(search: Search) -> FittedForm:
    return search.fit("linear")


def additive(search: Search) -> FittedForm:
    """Few hinges to an input, and more only where a first fit uses most of those few."""
    columns = search.relevant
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
    columns = search.relevant
    term = Sum((Affine(columns.size, columns), *search.hinges(columns, budget=0)))
    return FittedForm("additive", term, np.zeros(term.size), term.prior())


def _gamma(search: Search) -> Gamma:
    if search.problem.d <= MANY:
        return Gamma.of(search.sample, np.arange(search.problem.d))
    most = min(_MOST_GAMMA_INPUTS, int(np.sqrt(search.problem.n / 4)))
    return Gamma.of(search.sample, search.leading(most, _LEADING_SHARE))


def delta_gamma(search: Search) -> FittedForm | None:
    if search.problem.d < 2:
        return None
    return search.fit("delta-gamma", *search.hinges(search.ranked()[:24], 160), _gamma(search))


def interactions(search: Search) -> FittedForm | None:
    """The best linear form so far, plus splines whose size another input sets."""
    base = search.fits[search.leader if search.fits[search.leader].linear else "additive"]
    problem, flags = search.problem[: min(search.problem.n, _PAIR_ROWS)], search.steps == 1
    inputs = search.leading(_MOST_PAIRED)
    gates, inputs = (
        np.union1d(inputs, np.flatnonzero(flags)[:_MOST_FLAGS]),
        inputs[search.steps[inputs] > 2],
    )
    if not inputs.size or gates.size < 2:
        return None
    Z, pulls = to_host(problem.Z), to_host(passes_of(base.term, problem).derivatives(base.theta)[2])
    inputs, gates = gated_pairs(Z, pulls, inputs, gates, _MOST_PAIRS)
    if not inputs.size:
        return None
    count = int(np.clip(min(_PAIR_BUDGET // inputs.size, search.problem.n ** (1 / 3)), 3, 24))
    splines = Hinges.at_quantiles(search.rising, inputs, count).with_a_slope()
    added = Interactions(splines, gates, np.where(flags[gates], search.rising[gates, 0], 0.0))
    assert isinstance(base.term, Sum)
    term, theta = Sum((*base.term.terms, added)), np.append(base.theta, np.zeros(added.size))
    return FittedForm("interactions", term, theta, term.prior())


def _index(search: Search, name: str, count: int, hidden: tuple[int, ...]) -> FittedForm | None:
    """Several indices of many inputs are of the leading ones only."""
    d = search.problem.d
    columns = (
        np.arange(d) if count == 1 or d <= MANY else search.leading(_MOST_MIXED, _LEADING_SHARE)
    )
    if d < count or search.problem.n < 5 * count * columns.size:
        return None
    directions = np.linalg.eigh(search.sensitivity()[np.ix_(columns, columns)])[1]
    directions = directions[:, ::-1][:, :count].T
    spread = np.einsum("ij,kj->ki", search.sample[:SLOPE_ROWS, columns], directions).std(axis=1)
    net = Net(columns, (count, *hidden), projected=True)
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
    if search.problem.d > MANY:
        return _network(search, "network", search.leading(_MOST_MIXED, _LEADING_SHARE).size)
    return _network(search, "network", max(search.leading(MANY, 0.003).size, 16))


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
    inner = Sum((search.affine, _gamma(search)))
    return _magnitude(search, "|delta-gamma|", inner, np.eye(1, inner.size)[0])


def signed_gamma(search: Search) -> FittedForm | None:
    """The same from a spectral start, without which a sign change is a trap.

    Residuals are small where the quadratic q is near zero. So q is close to the top eigenvector
    of the features' covariance weighted by an increasing function of |residual|, as in phase
    retrieval (Candes, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow").
    """
    problem = search.problem[: min(search.problem.n, _SPECTRAL_ROWS)]
    gamma = _gamma(search)
    inner, k = Sum((search.affine, gamma)), len(gamma.whiten)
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
    return FittedForm(name, term, theta, search.with_known_slopes(term.prior()))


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


def _beyond(simple: set[str], *candidates: Candidate) -> list[Candidate]:
    """The candidates, to be run only once the blend holds something that is not `simple`."""

    def gated(candidate: Candidate) -> Candidate:
        return lambda search: candidate(search) if search.blended - simple else None

    return [gated(candidate) for candidate in candidates]


def _if_needed(name: str, candidate: Candidate) -> Candidate:
    """The candidate, unless other targets did without it and this one is so far like them."""

    def gated(search: Search) -> FittedForm | None:
        known = set(search.familiar or ())
        for k, form in enumerate(_NESTED):
            known.update(_NESTED[:k] if form in known else ())
        skipped = known and name not in known and search.blended <= known
        return None if skipped else candidate(search)

    return gated


_NESTED = ("additive", "delta-gamma", "interactions")  # each can hold those before it
_FLAT, _ADDITIVE = {"constant"}, {"constant", "additive"}
GENERAL: tuple[Candidate, ...] = (
    additive,
    delta_gamma,
    interactions,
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
    *_beyond(_FLAT, interactions),
    one_signed_gamma,
    signed_gamma,
    *_beyond(_FLAT, single_index, additive_index),
    *_beyond(_ADDITIVE, best_of, worst_of),
    *_beyond(_FLAT, multi_index),
    *_beyond(_ADDITIVE, network, focused_network),
)
SIMPLE: tuple[Candidate, ...] = (additive,)
# For the parts of a mixture: what the few rows of a jump can show, and the scale of the rest.
PART: tuple[Candidate, ...] = (additive, *_beyond(_FLAT, single_index))
PART_SCALE: tuple[Candidate, ...] = SCALE[:5]
