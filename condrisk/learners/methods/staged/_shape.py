"""The conditional shape of the standardised loss, a few quantiles at a time.

The standardised loss is taken to be T(e), where e has one law for all X and T is increasing and
piecewise linear. Its knots are fixed in e, and its offset and log-slopes are functions of X.
Slopes are positive, so levels cannot cross anywhere. At each knot in turn, going up:

- a quantile step learns where the knot falls, by the pinball loss;
- an excess step learns the scale of all that lies beyond it, by a Pareto likelihood.

A step is kept only if it beats a constant. With none, T is the identity.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import expit

from condrisk._backend import Array, like, namespace
from condrisk._progress import within
from condrisk.learners._contracts import FitLog
from condrisk.learners.data._dataset import Sampled
from condrisk.learners.forms._objectives import LogExcess, Objective, Quantile
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.staged._cascade import Stage
from condrisk.learners.selection._blend import CrossFit
from condrisk.learners.selection._candidates import gently_additive
from condrisk.learners.selection._search_state import Search
from condrisk.learners.selection._selector import Selector

# A ratio near e^2 makes the next knot the multiple of the mean excess that is least sensitive to
# the tail's index, so one step's scale carries over to the next.
_TAIL_SHARES = (0.2, 0.035, 0.006)
_FEWEST_ABOVE = 150
_EDGE = 0.01
_CLEARANCE = 1e-6
_SMOOTHING = 0.25
_FURTHEST = 30
# Where hardly a row reaches a segment, its log-slope would run off and drag the others along.
_STEEPEST = 3.0


@dataclass(frozen=True)
class QuantileMap:
    """T, given the steps' outputs u: offset u @ `shifts`, and log-slopes u @ `stretches`.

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


def fit_shape(
    residuals: Sampled[Regression], selector: Selector, log: FitLog
) -> tuple[list[Stage], QuantileMap, Sampled[Regression]]:
    """The stages of the steps that are kept, T, and the residuals e that they leave.

    The sample sets the knots, and every row has a say in each step.
    """
    knots: list[float] = []
    kept: list[tuple[Stage, slice | None]] = []

    def attempt(name: str, step: Step, segments: slice | None) -> None:
        nonlocal residuals
        with within(name):
            problem = residuals.map(partial(_regression_of, step))
            form = gently_additive(Search(problem.sample, selector.rng))
            fit = selector.if_significant(problem, form)
        log.trials[name] = fit.blend.trials
        if not fit.blend.constant:
            stage = _stage_of(name, step, fit, problem.sample)
            residuals = residuals.map(partial(_without, step, fit, stage))
            kept.append((stage, segments))

    for share in _tail_shares(residuals.sample.n):
        level, count, e, weights = 1 - share, len(knots), residuals.sample.y, residuals.sample.w
        base, knot = knots[-1] if knots else None, quantile_of(e, weights, level)
        if np.count_nonzero(e > knot) < _FEWEST_ABOVE:
            break
        if base is not None and knot <= base:
            continue
        place = QuantileStep.of(e, weights, base, knot, level)
        attempt(f"quantile {level:.3g}", place, slice(count - 1, count) if knots else None)
        knots.append(knot)
        e = residuals.sample.y
        if (excess := e[e > knot] - knot).size >= _FEWEST_ABOVE:
            stretch = ExcessStep(knot, float(np.median(excess)))
            attempt(f"excess {level:.3g}", stretch, slice(count, None))
    stretches = np.zeros((len(kept), len(knots)))
    for row, (_, segments) in zip(stretches, kept, strict=True):
        row[segments or slice(0)] = 1.0
    shifts = np.array([float(segments is None) for _, segments in kept])
    return [stage for stage, _ in kept], QuantileMap(np.array(knots), shifts, stretches), residuals


def _tail_shares(n: int) -> list[float]:
    """Each knot's share of the rows above it. The last moves down to where there are enough."""
    least, shares = (_FEWEST_ABOVE + 1) / n, [1.0]
    for share in _TAIL_SHARES:
        if max(share, least) <= shares[-1] / 3:
            shares.append(max(share, least))
    return shares[1:]


def quantile_of(e: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The left quantile, but clear of the row that sets it.

    Otherwise rounding would say on which side that row falls.
    """
    row = np.quantile(e, level, weights=weights if np.ptp(weights) else None, method="inverted_cdf")
    return float(row + _CLEARANCE * (1 + abs(row)))


def _regression_of(step: "Step", residuals: Regression) -> Regression:
    index = step.rows(residuals.y)
    rows = residuals if index is None else residuals.take(index)
    return rows.with_target(step.target(rows.y), step.objective)


def _stage_of(name: str, step: "Step", fit: CrossFit, sample: Regression) -> Stage:
    """The fit in the step's own units, about its mean."""
    values = np.clip(fit.values(sample) * step.unit, -step.limit, step.limit)
    centre = float(values.mean())
    blend = replace(fit.blend, shares=fit.blend.shares * step.unit, shift=-centre)
    # At the edges of X a step rests on a handful of rows, and each step would amplify the last.
    low, high = np.quantile(values - centre, [_EDGE, 1 - _EDGE]).tolist()
    return Stage.of(name, blend, np.clip(values - centre, low, high), low, high)


def _without(step: "Step", fit: CrossFit, stage: Stage, residuals: Regression) -> Regression:
    values = np.clip(fit.values(residuals) * step.unit + stage.blend.shift, stage.low, stage.high)
    return stage.widen(residuals, values).with_target(step.removed(residuals.y, values))


def smoothed_quantile(
    residuals: np.ndarray, weights: np.ndarray, level: float
) -> tuple[float, Quantile]:
    """The mean excess of residuals about their quantile, and its objective in units of that."""
    excess = float(np.average(residuals[residuals > 0], weights=weights[residuals > 0]))
    below = expit(residuals / (excess * _SMOOTHING))
    density = below * (1 - below) / _SMOOTHING
    return excess, Quantile(level, _SMOOTHING, float(np.average(density, weights=weights)))


@dataclass(frozen=True)
class QuantileStep:
    """Make `knot` the quantile for every X: by the slope from the knot `base`, or by an offset.

    The target is in multiples of `unit`.
    """

    base: float | None
    knot: float
    unit: float
    objective: Objective

    @classmethod
    def of(
        cls, e: np.ndarray, weights: np.ndarray, base: float | None, knot: float, level: float
    ) -> "QuantileStep":
        return cls(base, knot, *smoothed_quantile(_height(e, base, knot), weights, level))

    @property
    def limit(self) -> float:
        """On the size of the output."""
        return math.inf if self.base is None else _STEEPEST

    def rows(self, e: np.ndarray) -> np.ndarray | None:
        """The rows that take part, or None for all."""
        return None

    def target(self, e: np.ndarray) -> np.ndarray:
        return np.clip(_height(e, self.base, self.knot) / self.unit, -_FURTHEST, _FURTHEST)

    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.base is None:
            return e - values
        gap = self.knot - self.base
        stretched = gap * np.exp(values)
        return e + np.clip(e - self.base, 0, stretched) * (gap / stretched - 1)


def _height(e: np.ndarray, base: float | None, knot: float) -> np.ndarray:
    return (
        e - knot
        if base is None
        else np.log(np.maximum((e - base) / (knot - base), math.exp(-_STEEPEST)))
    )


@dataclass(frozen=True)
class ExcessStep:
    """The logarithm of the scale of all that lies beyond `knot`, whose median excess is given."""

    knot: float
    median: float
    unit: float = 1.0
    limit: float = _STEEPEST
    objective: Objective = LogExcess()  # noqa: RUF009

    def rows(self, e: np.ndarray) -> np.ndarray | None:
        return np.flatnonzero(e > self.knot)

    def target(self, e: np.ndarray) -> np.ndarray:
        return (e - self.knot) / self.median

    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(e > self.knot, self.knot + (e - self.knot) * np.exp(-values), e)


Step: TypeAlias = QuantileStep | ExcessStep
