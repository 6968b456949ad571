"""Radial kernels, as functions of s = (distance / width)^2."""

import math
from collections.abc import Callable

from condrisk._backend import Array, into, namespace
from condrisk.learners.features._activations import EXP_FLOOR, Activation

_TINY = 1e-20


def _gaussian(s: Array, scratch: Array) -> None:
    into(s, "clip", s, 0.0, -EXP_FLOOR)
    s *= -1.0
    into(s, "exp", s)


def _multiquadric(s: Array, scratch: Array) -> None:
    _one_plus(s)
    into(s, "sqrt", s)


def _inverse_quadratic(s: Array, scratch: Array) -> None:
    _one_plus(s)
    into(s, "reciprocal", s)


def _thin_plate(s: Array, scratch: Array) -> None:
    into(s, "clip", s, _TINY, math.inf)
    into(scratch, "log", s)
    s *= scratch
    s *= 0.5


def _one_plus(s: Array) -> None:
    # Rounding can leave a squared distance below zero, and a narrow width magnifies it.
    into(s, "clip", s, 0.0, math.inf)
    s += 1.0


def _thin_plate_slope(s: Array) -> Array:
    xp = namespace(s)
    return 0.5 * (xp.log(xp.clip(s, _TINY, math.inf)) + 1.0)


def _power_slope(power: float) -> Callable[[Array], Array]:
    return lambda s: power * (1.0 + namespace(s).clip(s, 0.0, math.inf)) ** (power - 1)


KERNELS: dict[str, Activation] = {
    "gaussian": Activation(_gaussian, lambda s: -KERNELS["gaussian"].value(s)),
    "multiquadric": Activation(_multiquadric, _power_slope(0.5)),
    "inverse_quadratic": Activation(_inverse_quadratic, _power_slope(-1.0)),
    "thin_plate": Activation(_thin_plate, _thin_plate_slope),
}
