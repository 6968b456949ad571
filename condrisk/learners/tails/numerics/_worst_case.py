"""The worst case of a risk over Pareto exponents, penalised by how badly each fits the data.

Source: Cohen, Data and uncertainty in extreme risks: a nonlinear expectations approach,
definitions 4 and 5 and proposition 2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from condrisk._backend import spans
from condrisk._schema import BOOL, FLOAT, saved_as

# risk(argument, exponent), which broadcasts and does not rise with the exponent.
Risk = Callable[[np.ndarray, np.ndarray], np.ndarray]

_GRID = np.linspace(0, 1, 33)
_ZOOMS = 5
_ROWS = 2_048
# A divergence per exceedance that admits exponents down to about 1e-260 of the estimate.
_WIDEST = 600.0


@saved_as(
    "tail.ambiguity",
    estimate=FLOAT,
    size=FLOAT,
    aversion=FLOAT,
    curvature=FLOAT,
    least=FLOAT,
    truncated=BOOL,
)
@dataclass(frozen=True)
class AmbiguitySet:
    """The exponents that `size` exceedances leave open, and the price of each.

    With s = log(exponent / estimate), the divergence is size (exp(s) - 1 - s). Exponents are
    admitted while it is at most size^truncation, and pay (divergence / aversion)^curvature.
    """

    estimate: float
    size: float
    aversion: float
    curvature: float
    least: float  # the least admitted exponent
    truncated: bool  # whether the truncation sets it, and not an infinite curvature

    @classmethod
    def of(
        cls, estimate: float, size: float, aversion: float, curvature: float, truncation: float
    ) -> "AmbiguitySet":
        growth = (truncation - 1) * math.log(size) if size > 1 else 0.0
        reach = math.exp(min(growth, math.log(_WIDEST)))
        truncated = math.isfinite(curvature) or aversion / size >= reach
        reach = reach if truncated else aversion / size
        s = optimize.brentq(lambda s: math.expm1(s) - s - reach, -2 - reach, 0, xtol=1e-15)
        return cls(estimate, size, aversion, curvature, estimate * math.exp(s), truncated)

    def worst(
        self, risk: Risk, arguments: np.ndarray, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each argument: the supremum, its exponent, and whether it is regular.

        Only exponents above `floor` are models. Regular means finite, and attained inside the
        truncation and above the floor.
        """
        least = max(self.least, floor)
        exponent = np.full(arguments.size, least)
        with np.errstate(over="ignore", divide="ignore"):
            if math.isinf(self.curvature) or least >= self.estimate:
                value = risk(arguments, exponent)
                regular = np.full(arguments.size, not self.truncated and self.least > floor)
            else:
                value = np.empty(arguments.size)
                for rows in spans(arguments.size, _ROWS):
                    value[rows], exponent[rows] = self._search(risk, arguments[rows], least)
                regular = exponent > least
        return value, exponent, regular & np.isfinite(value)

    def _penalty(self, exponent: np.ndarray) -> np.ndarray:
        s = np.log(exponent / self.estimate)
        divergence = self.size * np.maximum(np.expm1(s) - s, 0.0)
        # Kept finite, so that an infinite risk stays infinite.
        return np.minimum((divergence / self.aversion) ** self.curvature, np.finfo(float).max)

    def _search(
        self, risk: Risk, arguments: np.ndarray, least: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Zoom in on the best inner peak and on the edge, since either can be the higher."""
        rows, last = np.arange(arguments.size), _GRID.size - 1
        coarse = least * (self.estimate / least) ** _GRID
        coarse[-1] = self.estimate
        values = risk(arguments[:, None], coarse) - self._penalty(coarse)
        peak = 1 + np.where(values[:, 1:] >= values[:, :-1], values[:, 1:], -np.inf).argmax(axis=1)
        centre = np.concatenate([np.zeros_like(peak), peak])
        low, high = coarse[np.maximum(centre - 1, 0)], coarse[np.minimum(centre + 1, last)]
        twice, both = np.tile(arguments, 2)[:, None], np.arange(centre.size)
        for _ in range(_ZOOMS):
            grid = low[:, None] + (high - low)[:, None] * _GRID
            values = risk(twice, grid) - self._penalty(grid)
            best = values.argmax(axis=1)
            low, high = grid[both, np.maximum(best - 1, 0)], grid[both, np.minimum(best + 1, last)]
        value, exponent = values[both, best], grid[both, best]
        # A tie goes to the inner peak: a risk that no exponent moves does not rest on the edge.
        winner = rows + rows.size * (value[rows.size :] >= value[: rows.size])
        return value[winner], exponent[winner]
