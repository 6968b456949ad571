"""The conditional mean and scale, each fitted in the light of the other.

1. On a sample: the mean by least squares, then the scale of its residuals.
2. On every row: the mean again, with each row weighted by its precision.
3. On every row: the scale again, by the Student law that suits the residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.special import gammaln

from condrisk._backend import dot
from condrisk._progress import within
from condrisk.learners.data._dataset import Sampled
from condrisk.learners.forms._objectives import LogScale
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.staged._cascade import Stage
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import GENERAL, SCALE, SIMPLE, Candidate
from condrisk.learners.selection._selector import Choice, Selector

_VARIANCE_FLOOR = 0.1  # of the mean variance; it keeps quiet regions from drawing all the fit
_WINSORISED_SHARE, _MOST_VARIANCE_KEPT = 0.005, 0.7
_LEEWAY, _HEADROOM = 0.25, 5.0
_DEGREES_OF_FREEDOM = (2.0, 3.0, 5.0, 8.0, 15.0, 30.0)
_DEGREES_ROWS = 20_000

Decide: TypeAlias = Callable[[Callable[[], Any]], Any]
"""Makes a discrete choice by calling its argument. A refit gives the base fit's answer instead."""


@dataclass(frozen=True)
class Estimate:
    """A stage of the model, with the fit that gives its values out of fold."""

    stage: Stage
    choice: Choice

    def values(self, problem: Regression) -> np.ndarray:
        values = self.choice.fit.values(problem) + self.stage.blend.shift
        return np.clip(values, self.stage.low, self.stage.high)

    def refitted(self, fit: CrossFit) -> "Estimate":
        """With `fit`'s function, on the same scale as an input to later stages."""
        blend = replace(fit.blend, shift=self.stage.blend.shift)
        return Estimate(replace(self.stage, blend=blend), Choice(fit))

    @classmethod
    def of(cls, stage: Stage) -> "Estimate":
        """A finished stage, taken as it is on every row."""
        return cls(stage, Choice(CrossFit(stage.blend)))

    def fed(self, problem: Regression) -> Regression:
        """The same regression, with this stage as a further input."""
        return self.stage.widen(problem, self.values(problem))

    def subtracted(self, problem: Regression) -> Regression:
        """For a location: the residuals, with the location as a further input."""
        values = self.values(problem)
        return self.stage.widen(problem, values).with_target(problem.y - values)

    def divided(self, problem: Regression) -> Regression:
        """For a log-scale: the standardised residuals, with the log-scale as a further input."""
        values = self.values(problem)
        return self.stage.widen(problem, values).with_target(problem.y * np.exp(-values))


def fit_mean(data: Sampled[Regression], selector: Selector, start: Blend | None = None) -> Blend:
    """The mean alone. A rough scale is enough to weight it by."""
    location = location_of(selector.choose(data.sample, GENERAL, start), data.sample)
    scale = choose_scale(location.subtracted(data.sample), Selector(None, selector.rng), SIMPLE)
    return selector.finish(by_precision(data, location, scale), location.choice).blend


def location_of(choice: Choice, sample: Regression) -> Estimate:
    return Estimate(Stage.of("location", choice.fit.blend, choice.fit.values(sample)), choice)


def choose_scale(
    residuals: Regression,
    selector: Selector,
    candidates: Sequence[Candidate] = SCALE,
    start: Blend | None = None,
) -> Estimate:
    """The log-scale of a sample of residuals."""
    log_unit = float(np.log(np.average(np.abs(residuals.y), weights=residuals.w) + 1e-30))
    problem = in_units(log_unit, LogScale(), residuals)
    with within("scale"):
        return scale_of(selector.choose(problem, candidates, start), log_unit, problem)


def in_units(log_unit: float, objective: LogScale, residuals: Regression) -> Regression:
    return residuals.with_target(residuals.y * np.exp(-log_unit), objective)


def scale_of(choice: Choice, log_unit: float, sample: Regression) -> Estimate:
    """The stage for a fit to residuals in units of exp(`log_unit`).

    A straight line in the logarithm grows exponentially, past the data and at its thin edges, so
    the stage is bounded near the range that it has on the rows.
    """
    fit = choice.fit
    least, most, largest = fit.extent or (*[float(fit.values(sample[:1])[0])] * 2, np.inf)
    leeway, ceiling = _LEEWAY * (most - least), float(np.log(_HEADROOM * largest + 1e-30))
    low, high = (min(bound, ceiling) + log_unit for bound in (least - leeway, most + leeway))
    values = np.clip(fit.values(sample) + log_unit, low, high)
    return Estimate(
        Stage.of("scale", replace(fit.blend, shift=log_unit), values, low, high), choice
    )


@dataclass(frozen=True)
class _Weighting:
    """Weights by precision.

    Residuals are winsorised at `bound` scales, and what that cuts off goes back to every row as
    `refund` scales, so that the mean is kept.
    """

    floor: float
    bound: float = np.inf
    refund: float = 0.0
    mean_precision: float = 1.0

    def sums(self, block: tuple[Regression, np.ndarray, np.ndarray]) -> np.ndarray:
        """The variance kept, all of it, the two sides of the refund's ratio, and the precision."""
        residuals, kept, scale, precision = self._parts(*block)
        terms = kept**2, residuals**2, residuals - kept, scale, np.ones_like(scale)
        return np.array([dot(precision, term) for term in terms])

    def weighted(self, block: tuple[Regression, np.ndarray, np.ndarray]) -> Regression:
        problem, (residuals, kept, scale, precision) = block[0], self._parts(*block)
        target = problem.y - (residuals - kept) + self.refund * scale
        return problem.with_weights(precision / self.mean_precision).with_target(target)

    def _parts(self, problem: Regression, residuals: np.ndarray, variance: np.ndarray) -> tuple:
        scale = np.sqrt(variance + self.floor)
        kept = np.clip(residuals, -self.bound * scale, self.bound * scale)
        return residuals, kept, scale, problem.w / (variance + self.floor)


def _with_errors(location: Estimate, scale: Estimate, problem: Regression) -> tuple:
    residuals = location.subtracted(problem)
    return problem, residuals.y, np.exp(2 * scale.values(residuals))


def by_precision(
    data: Sampled[Regression],
    location: Estimate,
    scale: Estimate,
    decide: Decide = lambda choose: choose(),
) -> Sampled[Regression]:
    """The regression for the mean, given a first location and scale.

    It is winsorised only if a few residuals hold much of the variance. The sample says where, and
    all the rows say whether.
    """
    blocks = data.map(partial(_with_errors, location, scale))
    sample, residuals, variance = blocks.sample
    floor = _VARIANCE_FLOOR * float(np.average(variance, weights=sample.w))
    sizes = np.abs(residuals) / np.sqrt(variance + floor)
    weighting = _Weighting(floor, decide(lambda: float(np.quantile(sizes, 1 - _WINSORISED_SHARE))))
    kept, whole, cut, room, precision = blocks.whole.total(weighting.sums)
    if decide(lambda: kept <= _MOST_VARIANCE_KEPT * whole):
        weighting = replace(weighting, refund=float(cut / room))
    else:
        weighting = _Weighting(floor)
    return blocks.map(replace(weighting, mean_precision=precision / data.whole.n).weighted)


def best_student_law(residuals: Regression, scale: Estimate) -> LogScale:
    """The law that fits the standardised residuals best, each tried at its own best scale."""
    head = residuals[: min(residuals.n, _DEGREES_ROWS)]
    square, weights = (head.y * np.exp(-scale.values(head))) ** 2, head.w / head.w.sum()

    def likelihood(nu: float) -> float:
        variance = 1.0
        for _ in range(12):
            variance = dot(weights, (nu + 1) * square / (nu + square / variance)) + 1e-30
        spread = dot(weights, np.log1p(square / (nu * variance)))
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * variance)
        return constant - (nu + 1) / 2 * spread

    return LogScale(max(_DEGREES_OF_FREEDOM, key=likelihood))
