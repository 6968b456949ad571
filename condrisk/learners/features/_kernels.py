"""Radial kernels, as functions of s = (distance / width)^2."""

import math
from collections.abc import Callable

from condrisk._backend import Array, into, namespace
from condrisk.kernels._fused import fused_in_place
from condrisk.learners.features._activations import EXP_FLOOR, Activation

_TINY = 1e-20


@fused_in_place(f"x = exp(-CLIP(x, 0, {-EXP_FLOOR}));")
def _gaussian(s: Array, scratch: Array) -> None:
    into(s, "clip", s, 0.0, -EXP_FLOOR)
    s *= -1.0
    into(s, "exp", s)


@fused_in_place("x = sqrt(1 + AT_LEAST(x, 0));")
def _multiquadric(s: Array, scratch: Array) -> None:
    _one_plus(s)
    into(s, "sqrt", s)


@fused_in_place("x = 1 / (1 + AT_LEAST(x, 0));")
def _inverse_quadratic(s: Array, scratch: Array) -> None:
    _one_plus(s)
    into(s, "reciprocal", s)


@fused_in_place(f"x = AT_LEAST(x, {_TINY}); x *= log(x) / 2;")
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
