"""Activation functions and their derivatives, on the array API. None overflows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from condrisk._backend import Array, into, namespace
from condrisk.kernels._fused import fused_in_place

# exp is cut off here: below lie float32's subnormal numbers, which are very slow.
EXP_FLOOR = -40.0


def sigmoid_source(x: str) -> str:
    """The sigmoid of the variable `x`, for a `Fused` kernel."""
    return f"(1 / (1 + exp(-CLIP({x}, {EXP_FLOOR}, {-EXP_FLOOR}))))"


def softplus_source(x: str) -> str:
    """The softplus of the variable `x`, for a `Fused` kernel."""
    return f"({x} > (T){-EXP_FLOOR} ? {x} : log(1 + exp(AT_LEAST({x}, {EXP_FLOOR}))))"


@dataclass(frozen=True)
class Activation:
    """`overwrite(x, scratch)` replaces x by its activation; `slope(x)` is the derivative."""

    overwrite: Callable[[Array, Array], None]
    slope: Callable[[Array], Array]

    def value(self, x: Array) -> Array:
        xp = namespace(x)
        out = xp.asarray(x, copy=True)
        self.overwrite(out, xp.empty_like(out))
        return out


@fused_in_place(f"x = {sigmoid_source('x')};")
def _sigmoid(x: Array, scratch: Array) -> None:
    into(x, "clip", x, EXP_FLOOR, -EXP_FLOOR)
    x *= -1.0
    into(x, "exp", x)
    x += 1.0
    into(x, "reciprocal", x)


def _sigmoid_slope(x: Array) -> Array:
    value = ACTIVATIONS["sigmoid"].value(x)
    return value * (1.0 - value)


def _relu(x: Array, scratch: Array) -> None:
    into(x, "clip", x, 0.0, math.inf)


def _relu_slope(x: Array) -> Array:
    return namespace(x).astype(x > 0, x.dtype)


@fused_in_place(f"x = {softplus_source('x')};")
def _softplus(x: Array, scratch: Array) -> None:
    # Past the cut-off softplus(x) = x to rounding, which the maximum restores.
    into(scratch, "clip", x, EXP_FLOOR, -EXP_FLOOR)
    into(scratch, "exp", scratch)
    scratch += 1.0
    into(scratch, "log", scratch)
    into(x, "maximum", x, scratch)


@fused_in_place(f"x = x > 0 ? x : exp(AT_LEAST(x, {EXP_FLOOR})) - 1;")
def _elu(x: Array, scratch: Array) -> None:
    # exp is several times quicker than expm1, and only absolute error matters here.
    into(scratch, "clip", x, EXP_FLOOR, 0.0)
    into(scratch, "exp", scratch)
    scratch -= 1.0
    into(x, "maximum", x, scratch)


def _elu_slope(x: Array) -> Array:
    xp = namespace(x)
    return xp.exp(xp.clip(x, EXP_FLOOR, 0.0))


def _tanh(x: Array, scratch: Array) -> None:
    into(x, "tanh", x)


def _tanh_slope(x: Array) -> Array:
    return 1.0 - namespace(x).tanh(x) ** 2


ACTIVATIONS: dict[str, Activation] = {
    "sigmoid": Activation(_sigmoid, _sigmoid_slope),
    "relu": Activation(_relu, _relu_slope),
    "softplus": Activation(_softplus, lambda x: ACTIVATIONS["sigmoid"].value(x)),
    "elu": Activation(_elu, _elu_slope),
    "tanh": Activation(_tanh, _tanh_slope),
}
