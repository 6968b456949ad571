"""Confidence intervals: the jackknife's error of the fitted functions, and the tail's own."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import expit, logit, ndtri, stdtrit

from condrisk._backend import Array, namespace
from condrisk.errors import TailWarning
from condrisk.learners._contracts import Surface
from condrisk.learners._surfaces import Reading, RiskModel
from condrisk.learners.methods._jackknife import has_folds, nudged
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.selection._blend import FOLDS

_STEP = 0.3
# A penalised fit has a bias, which the jackknife does not see. Set on simulated problems.
_BIAS_ALLOWANCE = 1.25


@dataclass(frozen=True)
class Intervals:
    """Two-sided intervals of one `confidence`, for a fit to that many `observations`."""

    confidence: float
    observations: float

    def of_surface(self, surface: Surface, Z: Array) -> tuple[Array, Array]:
        """The lower and upper bounds on each output."""
        if isinstance(surface, Reading):
            wanted = [(surface.measure, surface.level)]
            (bounds,) = self.of_model(surface.model, Z, wanted)
            low, high = (surface.sign * bound[:, None] for bound in bounds)
            return (low, high) if surface.sign > 0 else (high, low)
        centre = surface(Z)
        half = self._half_width(centre, _without_each_fold(surface, Z))
        return centre - half, centre + half

    def of_model(
        self, model: RiskModel, Z: Array, wanted: Sequence[tuple[str, float]]
    ) -> list[tuple[Array, Array]]:
        """The bounds on each measure and level. The bounds on an infinite ES are infinite."""
        xp, u, others = namespace(Z), model.surface(Z), _without_each_fold(model.surface, Z)
        bounds = []
        with warnings.catch_warnings():  # Reading the measure itself warns.
            warnings.simplefilter("ignore", TailWarning)
            for measure, level in wanted:
                centre = model.read(u, measure, level)
                if not bool(xp.all(xp.isfinite(centre))):
                    bounds.append((centre, centre))
                    continue
                half = self._half_width(centre, [model.read(v, measure, level) for v in others])
                below, above = (
                    xp.hypot(half, model.read(u, measure, other) - centre)
                    for other in self._levels_about(measure, level)
                )
                bounds.append((centre - below, centre + above))
        return bounds

    def _half_width(self, centre: Array, others: list[Array]) -> Array:
        variance = sum(((other - centre) / _STEP) ** 2 for other in others) * (1 - 1 / FOLDS)
        return (
            _BIAS_ALLOWANCE * float(stdtrit(FOLDS - 1, (1 + self.confidence) / 2)) * variance**0.5
        )

    def _levels_about(self, measure: str, level: float) -> tuple[float, float]:
        """The levels that the fitted one may truly have.

        Within the sample, the log-odds of a level err as a count of breaches does. Beyond it, they
        err as a generalised Pareto law does that was fitted to k excesses: see de Haan and
        Ferreira, "Extreme value theory", theorem 4.3.1.
        """
        n, k = self.observations, self.observations ** (2 / 3)
        reach = max(math.log(k / (n * (1 - level))), 0.0)
        variance = 1 / (n * level * (1 - level))
        variance = min(variance, (1 + reach**2 + reach**4 / 4) / k) if reach else variance
        step = float(ndtri((1 + self.confidence) / 2)) * math.sqrt(
            variance * (1 + (measure == "es"))
        )
        low, high = expit(logit(level) - step), expit(logit(level) + step)
        return max(float(low), 1e-12), min(float(high), 1 - 1e-12)


def can_give_intervals(model: Surface | RiskModel, searched: bool) -> bool:
    """Whether the model kept its folds. What the default search left without any is exact."""
    return not isinstance(model, ByLevel) and (searched or has_folds(model))


def _without_each_fold(surface: Surface, Z: Array) -> list[Array]:
    return [nudged(surface, fold, _STEP)(Z) for fold in range(FOLDS)]
