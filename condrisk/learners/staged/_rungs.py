"""What each rung of the ladder fits, and how its fit is taken out of the residuals e."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.stats import logistic

from condrisk.learners.adaptive._objectives import LogExcess, Objective, Quantile

_SMOOTHING = 0.25
_FURTHEST = 30
# Where hardly a row reaches a segment, its log-slope would run off and drag the others along.
_STEEPEST = 3.0


def smoothed_quantile(
    residuals: np.ndarray, weights: np.ndarray, level: float
) -> tuple[float, Quantile]:
    """The mean excess of residuals about their quantile, and its objective in units of that."""
    excess = float(np.average(residuals[residuals > 0], weights=weights[residuals > 0]))
    density = logistic.pdf(np.clip(residuals / excess, -_FURTHEST, _FURTHEST), scale=_SMOOTHING)
    return excess, Quantile(level, _SMOOTHING, float(np.average(density, weights=weights)))


@dataclass(frozen=True)
class Place:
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
    ) -> "Place":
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
class Stretch:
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


Rung: TypeAlias = Place | Stretch
