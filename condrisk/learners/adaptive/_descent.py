"""Preconditioned L-BFGS on a loss plus a quadratic penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

_LENGTHS = (1.0, 0.3, 0.09, 0.02, 0.003, 3e-4)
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
        matrix = gram + np.diag(extra[dense] + rounding * np.diag(gram))
        scale = np.outer(*2 * [1 / np.sqrt(np.diag(matrix))])
        self.dense, self.matrix = dense, np.linalg.inv(matrix * scale) * scale
        self.variance = np.empty(dense.size)
        self.variance[dense] = np.diag(self.matrix)
        self.variance[~dense] = 1 / (diagonal + extra[~dense])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        result = vector * self.variance
        result[self.dense] = self.matrix @ vector[self.dense]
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
        penalty = float(np.sum((0.5 * self.precision * move - self.tilt) * move))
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
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for step in range(steps):
        move = -_two_loop(slope, history, inverse)
        promise = float(-slope @ move / 2)
        if not step:
            negligible = max(negligible, relative * promise)
        if promise <= 0 or (step and promise < negligible):
            break
        for length in _LENGTHS:
            trial = theta + length * move
            with np.errstate(all="ignore"):
                there = measure(trial)
                reached = landscape.height(there, trial)
            if reached <= value - 0.2 * length * promise and np.isfinite(there.gradient).all():
                break
        else:
            # Failing to gain next to nothing is rounding, and no sign of a poor model.
            first_length = first_length or float(promise < negligible)
            break
        first_length = first_length or length
        new_slope = landscape.slope(there, trial)
        if (trial - theta) @ (new_slope - slope) > 0:
            history.append((trial - theta, new_slope - slope))
        theta, slope, value, totals = trial, new_slope, reached, there
    return Descent(theta, totals, first - value, first_length)


def _two_loop(
    slope: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], inverse: Inverse
) -> np.ndarray:
    """The L-BFGS inverse Hessian times `slope` (Nocedal and Wright, Numerical Optimization)."""
    shares = []
    for move, change in reversed(history):
        shares.append(move @ slope / (move @ change))
        slope = slope - shares[-1] * change
    result = inverse(slope)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        result += (share - change @ result / (move @ change)) * move
    return result
