"""Preconditioned L-BFGS on a loss plus a quadratic penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from condrisk.kernels._cholesky import Cholesky
from condrisk.learners.forms._passes import Totals

_MOST_TRIALS = 6
_LEAST_NARROW = 100
_FLOAT32_ROUNDING, _FLOAT64_ROUNDING = 5e-6, 1e-10  # as shares of the diagonal


class Preconditioner:
    """The inverse of `scale` times a curvature, plus the diagonal `extra`.

    The curvature is the matrix `gram` among the parameters that are `dense`, and `diagonal` for the
    rest. Unless `exact`, it was summed in float32.
    """

    def __init__(
        self,
        gram: np.ndarray,
        diagonal: np.ndarray,
        dense: np.ndarray,
        extra: np.ndarray,
        scale: float = 1.0,
        exact: bool = False,
    ) -> None:
        extra, self._dense, self._scale = extra / scale, dense, scale
        self._rest = 1 / (diagonal + extra[~dense])
        own, extra = np.diag(gram), extra[dense]
        # Single precision, at half the cost, will do for a matrix that was summed in it.
        narrow = not exact and own.size >= _LEAST_NARROW and np.max(own + extra) < 1e30
        dtype = np.float32 if narrow and np.min(own + extra) > 1e-20 else np.float64
        rounding = _FLOAT64_ROUNDING if exact else _FLOAT32_ROUNDING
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
        return variance / self._scale

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if not self._rest.size:
            return self._factor.solve(vector).astype(np.float64) / self._scale
        result = np.empty(vector.size)
        result[self._dense] = self._factor.solve(vector[self._dense])
        result[~self._dense] = vector[~self._dense] * self._rest
        return result / self._scale


@dataclass(frozen=True)
class Posterior:
    """Minus a log-posterior: loss / dispersion + precision . m^2 / 2 - tilt . m.

    Here m = theta - centre.
    """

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


class Descent(NamedTuple):
    theta: np.ndarray
    totals: Totals
    gain: float
    first_length: float
    """The share of the first step that was taken: 0 if none would do."""


def descend(
    measure: Callable[[np.ndarray], Totals],
    posterior: Posterior,
    inverse: Preconditioner,
    theta: np.ndarray,
    totals: Totals,
    steps: int,
    *,
    negligible: float = 0.0,
    relative: float = 0.0,
) -> Descent:
    """Up to `steps` steps from `theta`, whose `totals` are known. `measure` gives others.

    It stops once a step promises under `negligible`, or under `relative` times the first one.
    """
    first = value = posterior.height(totals, theta)
    slope, first_length = posterior.slope(totals, theta), 0.0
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
                reached = posterior.height(there, trial)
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
        new_slope = posterior.slope(there, trial)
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
