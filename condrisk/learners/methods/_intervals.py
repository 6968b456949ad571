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
from condrisk.learners.methods._jackknife import further, has_folds, nudged
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.selection._blend import FOLDS

_STEP = 0.3
_LARGEST_ALLOWANCE = 5.0


@dataclass(frozen=True)
class Intervals:
    """Two-sided intervals, for a fit to so many `observations`, on which so many `inputs` act."""

    confidence: float
    observations: float
    inputs: int

    def of_surface(self, surface: Surface, Z: Array) -> tuple[Array, Array]:
        """The lower and upper bounds on each output."""
        if isinstance(surface, Reading):
            wanted = [(surface.measure, surface.level)]
            (bounds,) = self.of_model(surface.model, Z, wanted)
            low, high = (surface.sign * bound[:, None] for bound in bounds)
            return (low, high) if surface.sign > 0 else (high, low)
        centre = surface(Z)
        half = self._half_width(centre, _without_each_fold(surface, Z, centre))
        return centre - half, centre + half

    def of_model(
        self, model: RiskModel, Z: Array, wanted: Sequence[tuple[str, float]]
    ) -> list[tuple[Array, Array]]:
        """The bounds on each measure and level. The bounds on an infinite ES are infinite."""
        xp, u = namespace(Z), model.surface(Z)
        others, bounds = _without_each_fold(model.surface, Z, u), []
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
        """The jackknife's, widened for the bias that it cannot see.

        At the best smoothing in d inputs, the squared bias is d/4 of the variance: see Wand and
        Jones, "Kernel smoothing". No fit is at the best, and d/3 suits simulated problems.
        """
        variance = sum(((other - centre) / _STEP) ** 2 for other in others) * (1 - 1 / FOLDS)
        allowance = min(math.sqrt(1 + self.inputs / 3), _LARGEST_ALLOWANCE)
        return allowance * float(stdtrit(FOLDS - 1, (1 + self.confidence) / 2)) * variance**0.5

    def _levels_about(self, measure: str, level: float) -> tuple[float, float]:
        """The levels that the fitted one may truly have.

        Within the sample, the log-odds of a level err as a count of breaches does. Beyond it, they
        err as a generalised Pareto law does that was fitted to k excesses: see de Haan and
        Ferreira, "Extreme value theory".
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


def _without_each_fold(surface: Surface, Z: Array, u: Array) -> list[Array]:
    """The outputs, `_STEP` of the way along each move: a reading may be far from linear in them."""
    return [further(u, nudged(surface, fold)(Z), _STEP) for fold in range(FOLDS)]
