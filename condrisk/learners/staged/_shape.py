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

import numpy as np
from scipy.stats import logistic

from condrisk._backend import Array, like, namespace, to_host
from condrisk.learners._contracts import Journal
from condrisk.learners.adaptive._candidates import SHAPE
from condrisk.learners.adaptive._objectives import LogExcess, Quantile
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend, polish, race
from condrisk.learners.staged._cascade import Stage

# A ratio near e^2 makes the next knot the multiple of the mean excess that is least sensitive to
# the tail's index, so one rung's scale carries over to the next.
_TAIL_SHARES = (0.2, 0.035, 0.006)
_FEWEST_ABOVE = 150
_SMOOTHING = 0.25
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


def smoothed_quantile(
    residuals: np.ndarray, weights: np.ndarray, level: float
) -> tuple[float, Quantile]:
    """The mean excess of residuals about their quantile, and its objective in units of that."""
    excess = float(np.average(residuals[residuals > 0], weights=weights[residuals > 0]))
    density = logistic.pdf(np.clip(residuals / excess, -30, 30), scale=_SMOOTHING)
    return excess, Quantile(level, _SMOOTHING, float(np.average(density, weights=weights)))


class Climb:
    """The ladder as it is built. `e` holds the out-of-fold residuals, less the rungs so far."""

    def __init__(
        self, problem: Problem, z: np.ndarray, rng: np.random.Generator, journal: Journal
    ) -> None:
        self.problem, self.e, self.rng, self.journal = problem, z, rng, journal
        self.weights = to_host(problem.weights).astype(np.float64)
        self.knots: list[float] = []
        self.stages: list[Stage] = []
        self._reach: list[slice | None] = []
        for share in _tail_shares(problem.n):
            knot = self._quantile(self.e, 1 - share)
            if np.count_nonzero(self.e > knot) < _FEWEST_ABOVE or not problem.d:
                break
            if self.knots and knot <= self.knots[-1]:
                continue
            self._place(knot, 1 - share)
            self._stretch(1 - share)

    def ladder(self) -> Ladder:
        stretches = np.zeros((len(self.stages), len(self.knots)))
        for row, reach in zip(stretches, self._reach, strict=True):
            row[reach or slice(0)] = 1.0
        shifts = np.array([float(reach is None) for reach in self._reach])
        return Ladder(np.array(self.knots), shifts, stretches)

    def _quantile(self, values: np.ndarray, level: float) -> float:
        return float(np.quantile(values, level, weights=self.weights, method="inverted_cdf"))

    def _place(self, knot: float, level: float) -> None:
        """Make `knot` the quantile at `level` for every X, by an offset or by the last slope."""
        if self.knots:
            base, gap = self.knots[-1], knot - self.knots[-1]
            target = np.log(np.maximum((self.e - base) / gap, 1e-6))
        else:
            target = self.e - knot
        excess, objective = smoothed_quantile(target, self.weights, level)
        rows = self.problem.aimed(np.clip(target / excess, -30, 30), objective)
        reach = slice(len(self.knots) - 1, len(self.knots)) if self.knots else None
        values = self._rung(f"quantile {level:.3g}", rows, slice(None), excess, reach)
        if values is not None and self.knots:
            stretched = gap * np.exp(values)
            inside = np.clip(self.e - base, 0, stretched)
            self.e = self.e + inside * (gap / stretched - 1)
        elif values is not None:
            self.e = self.e - values
        self.knots.append(knot)

    def _stretch(self, level: float) -> None:
        knot = self.knots[-1]
        index = np.flatnonzero(self.e > knot)
        if index.size < _FEWEST_ABOVE:
            return
        excess = self.e[index] - knot
        rows = self.problem.take(index).aimed(excess / np.median(excess), LogExcess())
        reach = slice(len(self.knots) - 1, None)
        values = self._rung(f"excess {level:.3g}", rows, index, 1.0, reach)
        if values is not None:
            self.e = np.where(self.e > knot, knot + (self.e - knot) * np.exp(-values), self.e)

    def _rung(
        self, name: str, rows: Problem, index: slice | np.ndarray, unit: float, reach: slice | None
    ) -> np.ndarray | None:
        """Fit `rows`; if X matters, add the stage and give its centred values on every row."""
        blend: Blend = race(rows, SHAPE, self.rng)
        self.journal.trials[name] = blend.trials
        if blend.constant:
            return None
        blend, fitted = polish(rows, blend, rounds=1)
        values = to_host(blend(self.problem.Z))[:, 0].astype(np.float64)
        values[index] = fitted
        centre = float(fitted.mean())
        blend = replace(blend, shares=blend.shares * unit, shift=-centre * unit)
        # At the edges of X a rung rests on a handful of rows, and each rung would amplify the last.
        low, high = np.quantile((fitted - centre) * unit, [_EDGE, 1 - _EDGE]).tolist()
        values = np.clip((values - centre) * unit, low, high)
        self.stages.append(Stage.of(name, blend, values, low, high))
        self._reach.append(reach)
        self.problem = self.stages[-1].widen(self.problem, values)
        return values
