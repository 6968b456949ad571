"""Bayesian generalised Pareto fits, averaged over several thresholds.

At a given ratio of shape to scale the best fit is in closed form, which leaves one integral.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from condrisk.learners.tails.numerics._pareto import (
    MAX_TILT,
    MIN_SHAPE,
    MIN_TILT,
    ParetoFit,
    ProfileLikelihood,
)
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import MIN_EXCEEDANCES

# A Student prior on the shape: it steadies ordinary tails, and gives way to extreme ones.
_PRIOR_CENTRE, _PRIOR_WIDTH, _PRIOR_DEGREES = 0.2, 0.27, 5
_NODES, _ZOOMS, _NEGLIGIBLE = 48, 6, 14.0
_UNIT_GRID = np.linspace(0, 1, _NODES)
_RESOLVED = 10  # nodes with mass: about one to a standard deviation
_THRESHOLDS = 7
# A threshold keeps half its weight at this deviance, and loses the rest over a few widths.
_EVEN_DEVIANCE, _DEVIANCE_WIDTH = 1.0, 1.5
_MAX_ENTRIES = 4_000


@dataclass(frozen=True, eq=False)
class Exceedances:
    """A candidate threshold, the excesses over it, and their share `rate` of the sample."""

    threshold: float
    excesses: Sample
    rate: float
    n_distinct: int

    @classmethod
    def of(cls, sample: Sample, count: int) -> "Exceedances":
        """Those of the `count` largest losses.

        The threshold lies midway between two losses, so that rounded losses do not overstate their
        excesses.
        """
        below = sample.below_top(count)
        after = min(int(np.searchsorted(sample.values, below, "right")), sample.values.size - 1)
        threshold = float(below + (sample.values[after] - below) / 2)
        excesses = sample.excesses(threshold)
        distinct = int(np.count_nonzero(excesses.values[1:] > excesses.values[:-1])) + 1
        return cls(threshold, excesses, excesses.total / sample.total, distinct)

    def is_usable(self) -> bool:
        """Whether there are enough distinct excesses to show a continuous tail."""
        return (
            self.n_distinct >= MIN_EXCEEDANCES
            and self.excesses.effective_size >= MIN_EXCEEDANCES - 1
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """A bounded number of distinct excesses, and their probabilities."""
        values = self.excesses.values
        if self.excesses.weights is None and self.n_distinct == values.size <= _MAX_ENTRIES:
            return values, np.full(values.size, 1 / values.size)
        pooled = self.excesses.merged().thinned(_MAX_ENTRIES)
        assert pooled.weights is not None
        return pooled.values, pooled.weights / pooled.total


@dataclass(frozen=True)
class Posterior:
    """The fit at the posterior mean of the shape, its deviation, and the log evidence."""

    fit: ParetoFit
    shape_sd: float
    evidence: float


def candidate_thresholds(sample: Sample) -> list[Exceedances]:
    """Rising thresholds that leave from 10 to 1.5 times sqrt(n) losses, less any not usable."""
    n = sample.size
    if n < 2 * MIN_EXCEEDANCES:
        return []
    counts = np.geomspace(min(0.45 * n, 10 * math.sqrt(n)), 1.5 * math.sqrt(n), _THRESHOLDS)
    candidates = (Exceedances.of(sample, max(round(count), MIN_EXCEEDANCES)) for count in counts)
    return list(
        {
            candidate.threshold: candidate for candidate in candidates if candidate.is_usable()
        }.values()
    )


def posterior(candidate: Exceedances) -> Posterior:
    """By quadrature along the profile likelihood, on a grid that closes in on the mass."""
    values, shares = candidate.entries()
    profile, size = ProfileLikelihood(candidate.excesses), candidate.excesses.effective_size
    reach = min(math.log(profile.unit) - math.log(values[0]) + 5, MAX_TILT)
    low, high = math.asinh(MIN_TILT), math.asinh(reach)
    for _ in range(_ZOOMS):
        grid = low + (high - low) * _UNIT_GRID
        shapes, log_mass = _log_mass(np.sinh(grid), values / profile.unit, shares, size)
        live = np.flatnonzero(log_mass > log_mass.max() - _NEGLIGIBLE)
        if live.size >= _RESOLVED:
            break
        low, high = grid[max(live[0] - 1, 0)], grid[min(live[-1] + 1, _NODES - 1)]
    mass = np.exp(log_mass - log_mass.max())
    evidence = log_mass.max() + math.log(mass.sum()) - size * math.log(profile.unit)
    mean = mass @ shapes / mass.sum()
    tilt = math.sinh(np.interp(mean, shapes, grid))
    shape, scale = profile.best(tilt)
    spread = math.sqrt(mass @ (shapes - mean) ** 2 / mass.sum())
    return Posterior(ParetoFit(shape, scale * profile.unit, tilt), spread, float(evidence))


def averaged(candidates: list[Exceedances]) -> tuple[float, float, float]:
    """The shape, its deviation, and the scale at the highest threshold, each averaged."""
    posteriors = [posterior(candidate) for candidate in candidates]
    fits, top = [one.fit for one in posteriors], candidates[-1]
    shapes, scales = np.array([(fit.shape, fit.scale) for fit in fits]).T
    weights = _weights(candidates, shapes, scales)
    climbs = np.log([candidate.rate / top.rate for candidate in candidates])
    shape = float(weights @ shapes)
    scale = math.exp(weights @ (np.log(scales) + shapes * climbs))
    # A bounded law must end past the largest loss, by about one spacing.
    least = -shape * top.excesses.values[-1] * (1 + 1 / top.excesses.effective_size)
    return shape, float(weights @ [one.shape_sd for one in posteriors]), max(scale, float(least))


def _weights(candidates: list[Exceedances], shapes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Weights by stick-breaking, from the lowest threshold up.

    Each takes a share of what is left, which is near 1 if its fit explains every higher one.
    """
    thresholds, worst = (
        np.array([candidate.threshold for candidate in candidates]),
        np.zeros(len(candidates)),
    )
    for j, candidate in enumerate(candidates[1:], start=1):
        implied = scales + shapes * (candidate.threshold - thresholds)
        costs = _costs(candidate, shapes[: j + 1], implied[: j + 1])
        worst[:j] = np.maximum(worst[:j], 2 * (costs[:-1] - costs[-1]))
    keep = special.expit((_EVEN_DEVIANCE - worst[:-1]) / _DEVIANCE_WIDTH)
    return np.append(keep, 1.0) * np.cumprod(np.append(1.0, 1 - keep))


def _costs(candidate: Exceedances, shapes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Minus the log-likelihood of each law; huge for one that ends before the largest excess."""
    values, shares = candidate.entries()
    shapes = np.where(shapes == 0, 1e-100, shapes)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log1p((shapes / scales)[:, None] * values) @ shares
        costs = np.log(scales) + (1 + 1 / shapes) * logs
    return candidate.excesses.effective_size * np.where(np.isfinite(costs), costs, 1e100)


def _log_mass(
    tilts: np.ndarray, relative: np.ndarray, shares: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best shape at each tilt, and log(likelihood x prior mass) of its cell."""
    theta = np.expm1(np.where(tilts == 0, 1e-12, tilts))
    shapes = np.log1p(theta[:, None] * relative) @ shares
    z = (shapes - _PRIOR_CENTRE) / _PRIOR_WIDTH
    height = _PRIOR_WIDTH * math.sqrt(_PRIOR_DEGREES) * special.beta(0.5, _PRIOR_DEGREES / 2)
    prior = (1 + z**2 / _PRIOR_DEGREES) ** (-(_PRIOR_DEGREES + 1) / 2) / height
    edges = np.concatenate((shapes[:1], shapes, shapes[-1:]))
    cells = np.log(np.maximum(prior * (edges[2:] - edges[:-2]) / 2, 1e-300))
    log_mass = cells - size * (np.log(shapes / theta) + shapes + 1)
    return shapes, np.where(shapes >= MIN_SHAPE, log_mass, -np.inf)
