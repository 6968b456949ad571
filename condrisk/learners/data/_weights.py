"""Whether weights stand for repeated rows, and how many observations they amount to."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, namespace

_LARGEST_SMALLEST_COUNT = 12
_MOST_LEVELS = 10_000


@dataclass(frozen=True)
class WeightSums:
    """What is kept of weights that are seen a block at a time.

    Attributes
    ----------
    total, squares : float
        The sums of the weights and of their squares.
    levels : ndarray or None
        The distinct weights, or None once there are too many to carry.
    """

    total: float
    squares: float
    levels: np.ndarray | None

    @classmethod
    def of(cls, weights: np.ndarray) -> "WeightSums":
        return cls(float(weights.sum()), float(weights @ weights), _levels(weights))

    def __add__(self, other: "WeightSums") -> "WeightSums":
        known = self.levels is not None and other.levels is not None
        levels = _levels(np.r_[self.levels, other.levels]) if known else None
        return WeightSums(self.total + other.total, self.squares + other.squares, levels)

    @property
    def repeats(self) -> float | None:
        """`repeats_per_weight`, as far as the `levels` tell."""
        return None if self.levels is None else repeats_per_weight(self.levels)

    def observations(self, repeats: float | None) -> float:
        """As the function of that name, given the factor that makes the weights whole, if any."""
        return self.total * (repeats or self.total / self.squares)


def _levels(weights: np.ndarray) -> np.ndarray | None:
    levels = np.unique(weights)
    return levels if levels.size <= _MOST_LEVELS else None


def observations(weights: Array | None, n: int) -> float:
    """How many observations n rows stand for, given weights of mean 1.

    Weights in the ratios of whole numbers are repeats, and count in full. Any others are
    importance weights, and give Kish's effective sample size.
    """
    if weights is None:
        return float(n)
    xp, rate = namespace(weights), repeats_per_weight(weights)
    if rate is None:
        return n / float(xp.mean(weights * weights))
    return float(xp.sum(xp.round(rate * weights)))


def repeats_per_weight(weights: Array) -> float | None:
    """The least factor that makes every weight a whole number, if there is a modest one."""
    xp = namespace(weights)
    return next(whole_factors(weights, float(xp.min(weights))), None)


def whole_factors(weights: Array, smallest: float) -> Iterator[float]:
    """The rising factors that make these weights whole, and `smallest` a modest whole number."""
    xp = namespace(weights)
    # Past this ratio every float64 passes for a whole number.
    if float(xp.max(weights)) < 1e6 * smallest:
        for repeats in range(1, _LARGEST_SMALLEST_COUNT + 1):
            counts = weights * (repeats / smallest)
            if float(xp.max(xp.abs(counts - xp.round(counts)))) < 1e-8:
                yield repeats / smallest
