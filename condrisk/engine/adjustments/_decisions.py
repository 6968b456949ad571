"""The decisions in FVA, capital and KVA: made by regression, or held from an earlier run.

There are four: whether we borrow, which outcomes are in capital's tail, whether capital is
positive, and whether it exceeds KVA. Each rests on what is known when it is made. So once they are
held, every conditional expectation can be dropped without changing the mean over paths, and each
figure is right to first order, since each decision is optimal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from condrisk._backend import Array, Backend, namespace, packed, read, to_host
from condrisk.engine.adjustments._capital import conditional_value_at_risk, first_to_reach
from condrisk.engine.adjustments._regression import CrossSectionalRegression, or_one

Expectation = Callable[[Array], Array]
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


@dataclass(frozen=True)
class Holding:
    """Follows decisions that were made before. It regresses nothing.

    It stays on the host, as it makes too little of each grid to repay an upload.
    """

    decisions: Decisions
    backend: ClassVar[Backend] = Backend()

    def on(self, date: int) -> Expectation:
        return lambda targets: targets

    def positive(self, which: int, step: int, amount: np.ndarray) -> np.ndarray:
        return amount * self.decisions.positive[which, step]

    def slopes(self, step: int, reserves: Any, values: np.ndarray, start_known: bool) -> np.ndarray:
        return self.decisions.slopes[step]

    def floored(self, reserves: np.ndarray) -> np.ndarray:
        """A path's own reserves are noisy, and flooring them would bias their mean."""
        return reserves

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
    """Makes the decisions by regression, on its device. It keeps the VaR of any `earlier`."""

    def __init__(
        self,
        regression: CrossSectionalRegression,
        shape: tuple[int, ...],
        earlier: Decisions | None,
    ) -> None:
        self.backend, self._regression = regression.backend, regression
        self._xp = xp = self.backend.xp
        self._earlier_var = None if earlier is None else self.backend.put(earlier.var)
        zeros = self.backend.zeros
        self._reserves, self._borrowing = zeros(shape), zeros(shape, xp.bool)
        self._positive, self._var = zeros((2, *shape[1:]), xp.bool), zeros(shape[1:])
        self._slopes, self._tied = zeros((shape[1], 2)), np.zeros(shape[1])
        self._tails: dict[int, Array] = {}

    def decisions(self) -> Decisions:
        """What was decided, read back to the host."""
        tails = {}
        if self._tails:
            ends = np.cumsum([bits.shape[0] for bits in self._tails.values()])
            joined = to_host(self._xp.concat(list(self._tails.values())))
            tails = dict(zip(self._tails, np.split(joined, ends[:-1]), strict=True))
        reserves, borrowing, positive, var, slopes = map(
            to_host, (self._reserves, self._borrowing, self._positive, self._var, self._slopes)
        )
        return Decisions(reserves, borrowing, positive, var, tails, self._tied, slopes)

    def on(self, date: int) -> Expectation:
        """E[. | date] of deflated targets. The step after that date comes next."""
        self._expect = self._regression.on(date)
        self._numeraire = self._regression.numeraire[date, :] if date >= 0 else 1.0
        return lambda targets: self._expect(targets * self._numeraire) / self._numeraire

    def positive(self, which: int, step: int, amount: Array) -> Array:
        self._positive[which, step, :] = amount > 0
        return self._xp.maximum(amount, 0.0)

    def slopes(self, step: int, reserves: Any, values: Array, start_known: bool) -> Array:
        """Of the `reserves` at a step's start and end, in the `values` there."""
        self._slopes[step, :] = _slope(reserves[1], values[1, :])
        if start_known and step:
            self._slopes[step, 0] = _slope(reserves[0], values[0, :])
        return self._slopes[step, :]

    def floored(self, reserves: Array) -> Array:
        return self._xp.maximum(reserves, 0.0)

    def borrowed(self, step: int, unsecured: Array, reserves: Array) -> Array:
        self._reserves[:, step, :] = reserves
        self._borrowing[:, step, :] = unsecured > reserves
        return self.borrowed_as_known(step, unsecured, reserves)

    def borrowed_as_known(self, step: int, unsecured: Array, reserves: Array) -> Array:
        return self._xp.maximum(unsecured - reserves, 0.0)

    def shortfall(
        self, step: int, outcomes: tuple[Array, Array], level: float, reserve: Array
    ) -> Array:
        """The ES of the costs. `reserve` is roughly their mean."""
        (costs, probabilities), unit, xp = outcomes, self._numeraire, self._xp
        if self._earlier_var is not None:
            var = self._earlier_var[step, :]
        else:
            losses = (costs - reserve) * unit
            var = conditional_value_at_risk(losses, probabilities, level, self._expect)
            var = self._record(step, costs, probabilities, level, reserve + var / unit)
        over = xp.maximum(costs - var, 0.0)
        over *= probabilities
        excess = xp.sum(over, axis=0, keepdims=True) / (1 - level)
        return var + self._expect(excess * unit)[0, :] / unit

    def _record(
        self, step: int, costs: Array, probabilities: Array, level: float, var: Array
    ) -> Array:
        """Shift the VaR until the tail's probability is exact, as its derivatives need."""
        over = costs - var
        low, high, self._tied[step] = bracket(over, probabilities, var.shape[0] * (1 - level))
        bits = self._xp.concat([(over > low) & (over <= high), over[-1:, :] > high])
        self._tails[step], self._var[step, :] = packed(bits), var + high
        return self._var[step, :]


def bracket(values: Array, weights: Array, mass: float) -> tuple[float, float, float]:
    """Close bounds on the value that has `mass` above it, and the share of those between to add."""
    xp = namespace(values)
    sought, size = read(-first_to_reach(-values, weights, mass), xp.max(xp.abs(values))).tolist()
    low, high = -2 * (size or 1.0), size or 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if middle < sought else (low, middle)
    above = values > high
    between = (values > low) & ~above
    top, beyond, tied = read(
        xp.max(xp.where(between, values, low)),
        xp.sum(xp.where(above, weights, 0.0)),
        xp.sum(xp.where(between, weights, 0.0)),
    ).tolist()
    return low, top, min(max(mass - beyond, 0.0) / (tied or 1.0), 1.0)


def _slope(reserves: Array, values: Array) -> Array:
    """By least squares near where the two are equal, since only there does it matter."""
    xp, need = namespace(values), values - reserves
    weights = xp.exp(-2 * (need / or_one(xp.std(need))) ** 2)
    centred = values - weights @ values / or_one(xp.sum(weights))
    weights *= centred
    return xp.clip(weights @ reserves / or_one(weights @ centred), 0.0, 1.0)
