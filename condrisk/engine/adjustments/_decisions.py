"""The decisions in FVA, capital and KVA: made by regression, or held from an earlier run.

There are four: whether we borrow, which outcomes are in capital's tail, whether capital is
positive, and whether it exceeds KVA. Each rests on what is known when it is made. So once they are
held, every conditional expectation can be dropped without changing the mean over paths, and each
figure is right to first order, since each decision is optimal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk.engine.adjustments._capital import conditional_value_at_risk
from condrisk.engine.adjustments._regression import CrossSectionalRegression

Expectation = Callable[[np.ndarray], np.ndarray]
_HALVINGS = 32


@dataclass(frozen=True)
class Decisions:
    """What was decided at the start of each step. Amounts are deflated.

    Attributes
    ----------
    reserves : ndarray of shape (calls, dates, paths)
        What funds the value after variation margin before anything is borrowed.
    borrowing : boolean ndarray of the same shape
    positive : boolean ndarray of shape (2, dates, paths)
        Whether capital is above zero, and above KVA.
    var : ndarray of shape (dates, paths)
        The VaR of the costs over the capital horizon.
    tails : dict of int to ndarray
        For each step, rows of packed bits: which outcomes tie with the VaR, and then whether
        survival costs more.
    tied : ndarray of shape (dates,)
        The share of those ties that lies in the tail.
    slopes : ndarray of shape (dates, 2)
        Of the reserves in the value, at each step's start and end.
    """

    reserves: np.ndarray
    borrowing: np.ndarray
    positive: np.ndarray
    var: np.ndarray
    tails: dict[int, np.ndarray]
    tied: np.ndarray
    slopes: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Decisions":
        n_dates, flags = shape[1], np.zeros((2, *shape[1:]), bool)
        var, borrowing = np.zeros(shape[1:]), np.zeros(shape, bool)
        return cls(
            np.zeros(shape), borrowing, flags, var, {}, np.zeros(n_dates), np.zeros((n_dates, 2))
        )


@dataclass(frozen=True)
class Holding:
    """Follows decisions that were made before. It regresses nothing."""

    decisions: Decisions

    def on(self, date: int) -> Expectation:
        return lambda targets: targets

    def positive(self, which: int, step: int, amount: np.ndarray) -> np.ndarray:
        return amount * self.decisions.positive[which, step]

    def slopes(self, step: int, reserves: Any, values: np.ndarray, start_known: bool) -> np.ndarray:
        return self.decisions.slopes[step]

    def borrowed(self, step: int, unsecured: np.ndarray, reserves: np.ndarray) -> np.ndarray:
        before, need = (
            self.decisions.borrowing[:, step],
            unsecured - self.decisions.reserves[:, step],
        )
        # Where a change in the value itself reverses the decision, that is seen exactly.
        return before * (unsecured - reserves) + np.abs(need) * ((need > 0) != before)

    def borrowed_as_known(
        self, step: int, unsecured: np.ndarray, reserves: np.ndarray
    ) -> np.ndarray:
        """For capital, whose tail is correlated with the noise in a path's own reserves."""
        known = self.decisions.reserves[:, step]
        return np.maximum(unsecured - known * (reserves.mean() / (known.mean() or 1.0)), 0.0)

    def shortfall(
        self, step: int, outcomes: tuple[np.ndarray, np.ndarray], level: float, reserve: np.ndarray
    ) -> np.ndarray:
        (costs, probabilities), held = outcomes, self.decisions
        bits = np.unpackbits(held.tails[step], axis=1, count=costs.shape[1]).view(bool)
        over = costs - held.var[step]
        # A default's cost is known on its path. Survival's holds reserves, which here are noisy.
        beyond = over > 0
        beyond[-1] = bits[-1]
        over *= np.where(bits[:-1], held.tied[step], beyond)
        return held.var[step] + np.einsum("op,op->p", probabilities, over) / (1 - level)


class Deciding:
    """Makes the decisions by regression, and records them. It keeps the VaR of any `earlier`."""

    def __init__(
        self,
        regression: CrossSectionalRegression,
        shape: tuple[int, ...],
        earlier: Decisions | None,
    ) -> None:
        self.decisions, self._regression, self._earlier = (
            Decisions.blank(shape),
            regression,
            earlier,
        )

    def on(self, date: int) -> Expectation:
        """E[. | date] of deflated targets. The step after that date comes next."""
        self._expect = self._regression.on(date)
        self._numeraire = self._regression.numeraire[date] if date >= 0 else np.ones(1)
        return lambda targets: self._expect(targets * self._numeraire) / self._numeraire

    def positive(self, which: int, step: int, amount: np.ndarray) -> np.ndarray:
        self.decisions.positive[which, step] = amount > 0
        return np.maximum(amount, 0.0)

    def slopes(self, step: int, reserves: Any, values: np.ndarray, start_known: bool) -> np.ndarray:
        """Of the `reserves` at a step's start and end, in the `values` there."""
        start, end = map(_slope, reserves, values)
        self.decisions.slopes[step] = start if start_known and step else end, end
        return self.decisions.slopes[step]

    def borrowed(self, step: int, unsecured: np.ndarray, reserves: np.ndarray) -> np.ndarray:
        self.decisions.reserves[:, step] = reserves
        self.decisions.borrowing[:, step] = unsecured > reserves
        return self.borrowed_as_known(step, unsecured, reserves)

    def borrowed_as_known(
        self, step: int, unsecured: np.ndarray, reserves: np.ndarray
    ) -> np.ndarray:
        return np.maximum(unsecured - reserves, 0.0)

    def shortfall(
        self, step: int, outcomes: tuple[np.ndarray, np.ndarray], level: float, reserve: np.ndarray
    ) -> np.ndarray:
        """The ES of the costs. `reserve` is roughly their mean."""
        (costs, probabilities), unit = outcomes, self._numeraire
        if self._earlier is not None:
            var = self._earlier.var[step]
        else:
            losses = (costs - reserve) * unit
            var = conditional_value_at_risk(losses, probabilities, level, self._expect)
            var = self._record(step, costs, probabilities, level, reserve + var / unit)
        excess = np.einsum("op,op->p", probabilities, np.maximum(costs - var, 0.0)) / (1 - level)
        return var + self._expect((excess * unit)[None])[0] / unit

    def _record(
        self, step: int, costs: np.ndarray, probabilities: np.ndarray, level: float, var: np.ndarray
    ) -> np.ndarray:
        """Shift the VaR until the tail's probability is exact, as its derivatives need."""
        over = costs - var
        low, high, share = bracket(over.ravel(), probabilities.ravel(), len(var) * (1 - level))
        bits = np.vstack([(over > low) & (over <= high), over[-1] > high])
        self.decisions.tails[step] = np.packbits(bits, axis=1)
        self.decisions.var[step], self.decisions.tied[step] = var + high, share
        return var + high


def bracket(values: np.ndarray, weights: np.ndarray, mass: float) -> tuple[float, float, float]:
    """Close bounds on the value that has `mass` above it, and the share of those between to add."""
    size = float(np.abs(values).max()) or 1.0
    low, high = -2 * size, size
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        above = values > middle
        found = float(weights @ above)
        if found > mass:
            low, values, weights = middle, values[above], weights[above]
        else:
            high, mass, values, weights = middle, mass - found, values[~above], weights[~above]
    return low, float(values.max(initial=low)), min(mass / (float(weights.sum()) or 1.0), 1.0)


def _slope(reserves: np.ndarray, values: np.ndarray) -> float:
    """By least squares near where the two are equal, since only there does it matter."""
    need = values - reserves
    weights = np.exp(-2 * (need / (need.std() or 1.0)) ** 2)
    centred = values - weights @ values / (weights.sum() or 1.0)
    spread = (weights * centred) @ centred
    return float(np.clip((weights * centred) @ reserves / spread, 0.0, 1.0)) if spread else 0.0
