"""A quantile function that is a power law between knots, and past the last one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import exprel, logsumexp

from condrisk._schema import FLOAT, floats, saved_as

# Depths t = -log(survival): fine where a network bends, and on past any level that a float holds.
DEPTHS = np.append(np.linspace(0.0, 10.0, 400, endpoint=False), np.linspace(10.0, 45.0, 141))
_STEEPEST = 0.999


@saved_as("tail.power_law", logs=floats("*"), index=FLOAT)
@dataclass(frozen=True, eq=False)
class PiecewisePower:
    """log(quantile) is `logs` at DEPTHS, linear between them, and has slope `index` beyond."""

    logs: np.ndarray
    index: float

    @classmethod
    def from_shortfall(cls, log_shortfall: np.ndarray, index: float) -> "PiecewisePower":
        """The law, starting at 1, whose ES at DEPTHS is nearest to a curve that may be no law's.

        Since quantile = ES (1 - d log ES / dt), the slope is held in [0, 1). Pooling quantiles that
        fall, by their probability, then keeps ES outside the pooled stretch.
        """
        steps = np.diff(DEPTHS)
        slopes = np.clip(np.diff(log_shortfall) / steps, 0.0, _STEEPEST)
        middles = log_shortfall[0] + np.cumsum(slopes * steps) - slopes * steps / 2
        quantiles = np.exp(middles) * (1 - slopes)
        rising = isotonic_regression(quantiles, weights=-np.diff(np.exp(-DEPTHS))).x
        logs = np.maximum(np.interp(DEPTHS, DEPTHS[:-1] + steps / 2, np.log(rising)), 0.0)
        logs[0], logs[-1] = 0.0, logs[-1] + slopes[-1] * steps[-1] / 2
        return cls(logs, min(index, _STEEPEST))

    def log_quantile(self, depths: np.ndarray) -> np.ndarray:
        beyond = self.index * np.maximum(depths - DEPTHS[-1], 0.0)
        return np.interp(depths, DEPTHS, self.logs) + beyond

    def depth(self, logs: np.ndarray) -> np.ndarray:
        """-log P(log X > logs)."""
        past = logs >= self.logs[-1]
        beyond = (logs - self.logs[-1]) / self.index if self.index > 0 else np.inf
        cell = np.minimum(np.searchsorted(self.logs, logs, side="right"), DEPTHS.size - 1) - 1
        rise = np.where(past, 1.0, np.diff(self.logs)[cell])
        within = DEPTHS[cell] + np.diff(DEPTHS)[cell] * (logs - self.logs[cell]) / rise
        return np.where(past, DEPTHS[-1] + beyond, within)

    def shortfall(self, depths: np.ndarray) -> np.ndarray:
        """The exact mean of the quantile function beyond each depth, for an index below 1."""
        mass, steps = self.logs - DEPTHS, np.diff(DEPTHS)
        cells = np.exp(mass[:-1]) * steps * exprel(np.diff(mass))
        after = np.cumsum(np.append(cells, np.exp(mass[-1]) / (1 - self.index))[::-1])[::-1]
        knot = np.searchsorted(DEPTHS, depths)
        here = self.log_quantile(depths) - depths
        part = np.exp(here) * (DEPTHS[knot] - depths) * exprel(mass[knot] - here)
        return (part + after[knot]) * np.exp(depths)

    def moment(self, depth: float, order: float, shift: float, unit: float) -> float:
        """The mean of (shift + unit X)^order beyond a depth, for order * index < 1."""
        edges = np.append(depth, DEPTHS[depth < DEPTHS])
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(edges)[:, None] / 2
        depths = np.append(edges[:-1, None] + half * (1 + nodes), edges[-1])
        weights = np.append(half * weights, 1 / (1 - order * self.index))
        losses = shift + unit * np.exp(self.log_quantile(depths))
        with np.errstate(divide="ignore", over="ignore"):
            terms = order * np.log(np.abs(losses)) + depth - depths
            log_mean, sign = logsumexp(
                terms, b=weights * np.sign(losses) ** order, return_sign=True
            )
            return float(sign * np.exp(log_mean))
