"""The conditional mean and scale, each fitted in the light of the other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from condrisk._backend import dot, like, to_host
from condrisk._progress import within
from condrisk.learners.adaptive._candidates import GENERAL, SCALE, SIMPLE, Candidate
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._objectives import LogScale
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.staged._cascade import Stage
from condrisk.learners.staged._job import Starts

_VARIANCE_FLOOR = 0.1
CLIPPED_SHARE = 0.005
_LEEWAY = 0.25
_HEADROOM = 5.0
_FREEDOMS = (2.0, 3.0, 5.0, 8.0, 15.0, 30.0)


class Fitted(NamedTuple):
    """A stage, and its out-of-fold values on the training rows."""

    stage: Stage
    values: np.ndarray


def fit_mean(problem: Problem, fitter: Fitter, start: Blend | None = None) -> Blend:
    """The mean alone. A rough scale is enough to weight it by."""
    location = _location(*fitter.choose(problem, GENERAL, start))
    scale = _scale(problem, location, Fitter(None, fitter.rng), SIMPLE)
    return _reweighted(problem, location, scale, fitter).stage.blend


def fit_location_scale(problem: Problem, fitter: Fitter, starts: Starts) -> tuple[Fitted, Fitted]:
    """The mean, and the logarithm of the scale about it."""
    with within("location"):
        location = _location(*fitter.choose(problem, GENERAL, starts[0]))
    with within("scale"):
        scale = _scale(problem, location, fitter, SCALE, starts[1])
    location = _reweighted(problem, location, scale, fitter)
    residuals = _residuals(problem, location)
    freedom = best_freedom(residuals * np.exp(-scale.values), to_host(problem.weights))
    inputs = location.stage.widen(problem, location.values)
    unit = scale.stage.blend.shift
    inputs = inputs.aimed(residuals * np.exp(-unit), LogScale(freedom))
    blend, values = fitter.refine(
        inputs, replace(scale.stage.blend, shift=0.0), scale.values - unit
    )
    return location, _log_scale(inputs, blend, values, unit)


def _location(blend: Blend, values: np.ndarray) -> Fitted:
    return Fitted(Stage.of("location", blend, values), values)


def _log_scale(inputs: Problem, blend: Blend, values: np.ndarray, unit: float) -> Fitted:
    """`inputs` has the residuals as its target, in units of exp(`unit`)."""
    largest = float(np.abs(to_host(inputs.target)).max())
    # Where a few rows alone hold up a term, the step that leaves them out can land anywhere.
    values = np.clip(values, *scale_bounds(to_host(blend(inputs.Z)), largest))
    low, high = scale_bounds(values, largest)
    values = np.clip(values, low, high) + unit
    stage = Stage.of("scale", replace(blend, shift=unit), values, low + unit, high + unit)
    return Fitted(stage, values)


def scale_bounds(log_scale: np.ndarray, largest: float) -> tuple[float, float]:
    """Bounds on fitted values, given the largest residual.

    A logarithm's straight line grows exponentially, past the data and at its thin edges.
    """
    low, high = float(log_scale.min()), float(log_scale.max())
    leeway, ceiling = _LEEWAY * (high - low), float(np.log(_HEADROOM * largest + 1e-30))
    return min(low - leeway, ceiling), min(high + leeway, ceiling)


def log_unit(residuals: np.ndarray, weights: np.ndarray) -> float:
    return float(np.log(np.average(np.abs(residuals), weights=weights) + 1e-30))


def _residuals(problem: Problem, location: Fitted) -> np.ndarray:
    return to_host(problem.target) - location.values


def _scale(
    problem: Problem,
    location: Fitted,
    fitter: Fitter,
    candidates: Sequence[Candidate],
    start: Blend | None = None,
) -> Fitted:
    residuals = _residuals(problem, location)
    unit = log_unit(residuals, to_host(problem.weights))
    inputs = location.stage.widen(problem, location.values)
    inputs = inputs.aimed(residuals * np.exp(-unit), LogScale())
    return _log_scale(inputs, *fitter.choose(inputs, candidates, start), unit)


def _reweighted(problem: Problem, location: Fitted, scale: Fitted, fitter: Fitter) -> Fitted:
    """The mean again, with rows weighted by their precision and wild residuals tamed."""
    bound = wild_bound(problem, location.values, scale.values)
    weighted = by_precision(problem, location.values, scale.values, bound)
    blend, values = fitter.refine(weighted, location.stage.blend, location.values)
    return Fitted(replace(location.stage, blend=blend), values)


def variance_floor(log_scale: np.ndarray, weights: np.ndarray) -> float:
    """What is added to each row's variance, to keep quiet regions from drawing all the fit."""
    return float(_VARIANCE_FLOOR * np.average(np.exp(2 * log_scale), weights=weights))


def is_wild(kept: float, whole: float) -> bool:
    """Whether a few residuals hold much of the variance, given what clipping them keeps."""
    return bool(kept <= 0.7 * whole)


def _floored(problem: Problem, log_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's scale and precision."""
    weights = to_host(problem.weights)
    variance = np.exp(2 * log_scale) + variance_floor(log_scale, weights)
    return np.sqrt(variance), weights / variance


def wild_bound(problem: Problem, location: np.ndarray, log_scale: np.ndarray) -> float:
    """Where to clip standardised residuals: nowhere, unless they are wild."""
    sizes = np.abs(to_host(problem.target) - location) / _floored(problem, log_scale)[0]
    bound, weights = float(np.quantile(sizes, 1 - CLIPPED_SHARE)), to_host(problem.weights)
    return (
        bound
        if is_wild(dot(weights, np.minimum(sizes, bound) ** 2), dot(weights, sizes**2))
        else np.inf
    )


def by_precision(
    problem: Problem, location: np.ndarray, log_scale: np.ndarray, bound: float
) -> Problem:
    """`problem` weighted and clipped. What is cut off goes back to all rows, by their scale."""
    scale, precision = _floored(problem, log_scale)
    residuals = to_host(problem.target) - location
    clipped = np.clip(residuals, -bound * scale, bound * scale)
    clipped += scale * dot(precision, residuals - clipped) / dot(precision, scale)
    weighted = replace(problem, weights=like(precision / precision.mean(), problem.Z))
    return weighted.aimed(location + clipped, problem.objective)


def best_freedom(z: np.ndarray, weights: np.ndarray) -> float:
    """The Student law that fits the standardised residuals best, each at its own best scale."""
    square, weights = z[:20_000] ** 2, weights[:20_000] / weights[:20_000].sum()

    def likelihood(nu: float) -> float:
        variance = 1.0
        for _ in range(12):
            variance = dot(weights, (nu + 1) * square / (nu + square / variance)) + 1e-30
        spread = dot(weights, np.log1p(square / (nu * variance)))
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * variance)
        return constant - (nu + 1) / 2 * spread

    return max(_FREEDOMS, key=likelihood)
