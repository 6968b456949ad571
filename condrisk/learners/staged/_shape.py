"""The conditional shape of the standardised loss, as a ladder of quantiles.

The standardised loss is taken to be T(e), where e has one law for all X and T is increasing and
piecewise linear. Its knots are fixed in e, and its offset and log-slopes are functions of X.
Slopes are positive, so levels cannot cross anywhere. Going up the ladder, each rung learns from
the rows that the last one left above it:

- "quantile": where the next knot falls, by the pinball loss;
- "excess": the scale of all that lies beyond a knot, by a Pareto likelihood.

A rung is kept only if it wins on held-out rows. With none, T is the identity.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from condrisk._backend import Array, like, namespace, to_host
from condrisk._progress import within
from condrisk.learners._contracts import Journal
from condrisk.learners.adaptive._candidates import SHAPE
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend, polish, race
from condrisk.learners.staged._cascade import Stage
from condrisk.learners.staged._rungs import Place, Rung, Stretch

# A ratio near e^2 makes the next knot the multiple of the mean excess that is least sensitive to
# the tail's index, so one rung's scale carries over to the next.
_TAIL_SHARES = (0.2, 0.035, 0.006)
_FEWEST_ABOVE = 150
_EDGE = 0.01


@dataclass(frozen=True)
class Ladder:
    """T, given the rungs' outputs u: offset u @ `shifts`, and log-slopes u @ `stretches`.

    Segment j runs from `knots[j]` to the next, or to infinity. Below the first, the slope is 1.
    """

    knots: np.ndarray
    shifts: np.ndarray
    stretches: np.ndarray

    def parts(self, u: Array) -> tuple[Array, Array]:
        """The offset (n,), and each segment's slope less the one before, (n, knots)."""
        xp = namespace(u)
        slopes = xp.exp(u @ like(self.stretches, u)) - 1.0
        k = self.knots.size
        return u @ like(self.shifts, u), slopes @ like(np.eye(k) - np.eye(k, k, 1), u)

    def inverse(self, u: Array, z: Array) -> Array:
        """The e at which T(e) = z."""
        xp = namespace(u)
        e = z - u @ like(self.shifts, u)
        slopes = xp.exp(u @ like(self.stretches, u))
        ratios = like(np.ones(1), u)
        for j, knot in enumerate(map(float, self.knots)):
            e = xp.where(e > knot, knot + (e - knot) * ratios / slopes[:, j], e)
            ratios = slopes[:, j]
        return e


def _tail_shares(n: int) -> list[float]:
    """Each knot's share of the rows above it. The last moves down to where there are enough."""
    least, shares = (_FEWEST_ABOVE + 1) / n, [1.0]
    for share in _TAIL_SHARES:
        if max(share, least) <= shares[-1] / 3:
            shares.append(max(share, least))
    return shares[1:]


class Residuals(Protocol):
    """`e` holds standardised residuals, less the rungs so far, and `weights` their weights."""

    @property
    def e(self) -> np.ndarray: ...

    @property
    def weights(self) -> np.ndarray: ...

    def knot(self, level: float) -> float:
        """A point with about `level` of e at or below it."""

    def take_out(self, name: str, rung: Rung) -> bool:
        """Fit the rung. If X matters to it, say so, keep its stage and remove it from e."""


def climb(residuals: Residuals) -> Ladder:
    """The ladder of the rungs that `residuals` keeps."""
    knots: list[float] = []
    kept: list[slice | None] = []

    def attempt(name: str, rung: Rung, segments: slice | None) -> None:
        with within(name):
            if residuals.take_out(name, rung):
                kept.append(segments)

    for share in _tail_shares(residuals.e.size):
        level, count = 1 - share, len(knots)
        base, knot = knots[-1] if knots else None, residuals.knot(level)
        if np.count_nonzero(residuals.e > knot) < _FEWEST_ABOVE:
            break
        if base is not None and knot <= base:
            continue
        place = Place.of(residuals.e, residuals.weights, base, knot, level)
        attempt(f"quantile {level:.3g}", place, slice(count - 1, count) if knots else None)
        knots.append(knot)
        excess = residuals.e[residuals.e > knot] - knot
        if excess.size >= _FEWEST_ABOVE:
            stretch = Stretch(knot, float(np.median(excess)))
            attempt(f"excess {level:.3g}", stretch, slice(count, None))
    stretches = np.zeros((len(kept), len(knots)))
    for row, segments in zip(stretches, kept, strict=True):
        row[segments or slice(0)] = 1.0
    shifts = np.array([float(segments is None) for segments in kept])
    return Ladder(np.array(knots), shifts, stretches)


def rung_stage(
    name: str, blend: Blend, rung: Rung, fitted: np.ndarray, values: np.ndarray
) -> tuple[Stage, np.ndarray]:
    """A rung's stage and output, from `blend` on the rows it was `fitted` to and on all rows."""
    unit = rung.unit
    fitted = np.clip(fitted, -rung.limit / unit, rung.limit / unit)
    centre = float(fitted.mean())
    blend = replace(blend, shares=blend.shares * unit, shift=-centre * unit)
    # At the edges of X a rung rests on a handful of rows, and each rung would amplify the last.
    low, high = np.quantile((fitted - centre) * unit, [_EDGE, 1 - _EDGE]).tolist()
    values = np.clip((values - centre) * unit, low, high)
    return Stage.of(name, blend, values, low, high), values


class OutOfFold:
    """`Residuals` of every row of `problem`, each from fits that left its fold out."""

    def __init__(
        self, problem: Problem, z: np.ndarray, rng: np.random.Generator, journal: Journal
    ) -> None:
        self.problem, self.e, self.rng, self.journal = problem, z, rng, journal
        self.weights = to_host(problem.weights).astype(np.float64)
        self.stages: list[tuple[Stage, np.ndarray]] = []

    def knot(self, level: float) -> float:
        return float(np.quantile(self.e, level, weights=self.weights, method="inverted_cdf"))

    def take_out(self, name: str, rung: Rung) -> bool:
        index = rung.rows(self.e)
        rows = self.problem if index is None else self.problem.take(index)
        chosen = slice(None) if index is None else index
        rows = rows.aimed(rung.target(self.e[chosen]), rung.objective)
        blend = race(rows, SHAPE, self.rng)
        self.journal.trials[name] = blend.trials
        if blend.constant:
            return False
        blend, fitted = polish(rows, blend, rounds=1)
        values = to_host(blend(self.problem.Z))[:, 0].astype(np.float64)
        values[chosen] = fitted
        stage, values = rung_stage(name, blend, rung, fitted, values)
        self.problem, self.e = stage.widen(self.problem, values), rung.removed(self.e, values)
        self.stages.append((stage, values))
        return True
