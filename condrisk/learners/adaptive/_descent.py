"""Preconditioned L-BFGS on a loss plus a quadratic penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from condrisk.kernels._cholesky import Cholesky

_MOST_TRIALS = 6
_LEAST_NARROW = 100
_FLOAT32_ROUNDING = 5e-6


class Totals(Protocol):
    """A loss and its gradient, summed over rows."""

    @property
    def loss(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


T = TypeVar("T", bound=Totals)


class Inverse:
    """(curvature + diag(extra))^-1, where the curvature is dense in part and else diagonal.

    `gram` need only be positive to the share `rounding` of its diagonal.
    """

    def __init__(
        self,
        gram: np.ndarray,
        diagonal: np.ndarray,
        dense: np.ndarray,
        extra: np.ndarray,
        rounding: float = _FLOAT32_ROUNDING,
    ) -> None:
        self._dense, self._rest = dense, 1 / (diagonal + extra[~dense])
        own, extra = np.diag(gram), extra[dense]
        # Single precision, at half the cost, will do for a matrix that was summed in it.
        narrow = rounding >= _FLOAT32_ROUNDING and own.size >= _LEAST_NARROW
        dtype = np.float32 if narrow and np.max(own + extra) < 1e30 else np.float64
        for share in (rounding, 10 * rounding, 1e3 * rounding, 1.0):
            self._factor = Cholesky(gram, own * (1 + share) + extra, dtype)
            if self._factor.positive:
                return
        # The curvature is not finite, which a step of zero survives.
        self._factor = Cholesky(np.zeros_like(gram), np.full(own.size, 1e300), np.float64)

    @cached_property
    def variance(self) -> np.ndarray:
        """The diagonal of the inverse."""
        variance = np.empty(self._dense.size)
        variance[self._dense], variance[~self._dense] = self._factor.inverse_diagonal(), self._rest
        return variance

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if not self._rest.size:
            return self._factor.solve(vector).astype(np.float64)
        result = np.empty(vector.size)
        result[self._dense] = self._factor.solve(vector[self._dense])
        result[~self._dense] = vector[~self._dense] * self._rest
        return result


@dataclass(frozen=True)
class Landscape:
    """loss / dispersion + precision . m^2 / 2 - tilt . m, where m = theta - centre."""

    dispersion: float
    precision: np.ndarray
    centre: np.ndarray | float = 0.0
    tilt: np.ndarray | float = 0.0

    def height(self, totals: Totals, theta: np.ndarray) -> float:
        move = theta - self.centre
        penalty = float((0.5 * self.precision * move - self.tilt) @ move)
        return totals.loss / self.dispersion + penalty

    def slope(self, totals: Totals, theta: np.ndarray) -> np.ndarray:
        return (
            totals.gradient / self.dispersion + self.precision * (theta - self.centre) - self.tilt
        )


class Descent(NamedTuple, Generic[T]):
    theta: np.ndarray
    totals: T
    gain: float
    first_length: float
    """The share of the first step that was taken: 0 if none would do."""


def descend(
    measure: Callable[[np.ndarray], T],
    landscape: Landscape,
    inverse: Inverse,
    theta: np.ndarray,
    totals: T,
    steps: int,
    *,
    negligible: float = 0.0,
    relative: float = 0.0,
) -> Descent[T]:
    """Up to `steps` steps from `theta`, whose `totals` are known. `measure` gives others.

    It stops once a step promises under `negligible`, or under `relative` times the first one.
    """
    first = value = landscape.height(totals, theta)
    slope, first_length = landscape.slope(totals, theta), 0.0
    preconditioned, history = inverse(slope), list[_Secant]()
    for step in range(steps):
        move = -_two_loop(slope, preconditioned, history)
        promise = float(-slope @ move / 2)
        if not step:
            negligible = max(negligible, relative * promise)
        if promise <= 0 or (step and promise < negligible):
            break
        length = 1.0
        for _ in range(_MOST_TRIALS):
            trial = theta + length * move
            with np.errstate(all="ignore"):
                there = measure(trial)
                reached = landscape.height(there, trial)
            if reached <= value - 0.2 * length * promise and np.isfinite(there.gradient).all():
                break
            # The least point of the parabola through both values and the first slope.
            rise = reached - value + 2 * length * promise
            length *= min(max(length * promise / rise, 0.2), 0.5) if rise > 0 else 0.1
        else:
            # Failing to gain next to nothing is rounding, and no sign of a poor model.
            first_length = first_length or float(promise < negligible)
            break
        first_length = first_length or length
        new_slope = landscape.slope(there, trial)
        new_preconditioned = inverse(new_slope)
        move, change = trial - theta, new_slope - slope
        if (bend := float(move @ change)) > 0:
            history.append(_Secant(move, change, new_preconditioned - preconditioned, bend))
        theta, slope, value, totals = trial, new_slope, reached, there
        preconditioned = new_preconditioned
    return Descent(theta, totals, first - value, first_length)


class _Secant(NamedTuple):
    """A step, the change in the slope over it, that change preconditioned, and move . change."""

    move: np.ndarray
    change: np.ndarray
    preconditioned: np.ndarray
    bend: float


def _two_loop(slope: np.ndarray, preconditioned: np.ndarray, history: list[_Secant]) -> np.ndarray:
    """The L-BFGS inverse Hessian times `slope` (Nocedal and Wright, Numerical Optimization)."""
    if not history:
        return preconditioned
    shares = []
    for secant in reversed(history):
        shares.append(secant.move @ slope / secant.bend)
        slope = slope - shares[-1] * secant.change
        preconditioned = preconditioned - shares[-1] * secant.preconditioned
    # The latest step says by how much the preconditioner is out as a whole.
    last = history[-1]
    result = preconditioned * (last.bend / max(last.change @ last.preconditioned, last.bend))
    for secant, share in zip(history, reversed(shares), strict=True):
        result += (share - secant.change @ result / secant.bend) * secant.move
    return result
