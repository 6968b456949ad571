"""Elementwise work as one CUDA kernel. Each stands beside the array version that it is tested by.

Sources are in what C and CUDA C++ share, so that a host's compiler can run them too. `T` is the
arrays' precision. A literal such as 0.5 is a double, which is slow on a GPU, so it is cast.
"""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeAlias

import array_api_compat as compat

from condrisk._backend import Array

# Comparisons let a NaN through, as the array versions do; fmin and fmax would hide it.
PREAMBLE = """
#define AT_LEAST(x, low) ((x) < (T)(low) ? (T)(low) : (x))
#define CLIP(x, low, high) ((x) > (T)(high) ? (T)(high) : AT_LEAST(x, low))
"""

FUSED: dict[str, "Fused"] = {}
"""Every kernel, by name."""

Overwrite: TypeAlias = Callable[[Array, Array], None]


def fuses(array: Array) -> bool:
    """Whether a `Fused` kernel can take it."""
    return compat.is_cupy_array(array)


class Fused:
    """`source` sets the `outputs` from the `inputs`, both named with spaces between.

    It is called with the inputs, as numbers or arrays of one precision that broadcast, and then
    with all the outputs or none. An output that is given may also be read.
    """

    def __init__(self, name: str, inputs: str, outputs: str, source: str) -> None:
        self.name, self.source = f"condrisk_{name}", source
        self.inputs, self.outputs = inputs.split(), outputs.split()
        FUSED[name] = self

    @cached_property
    def kernel(self) -> Any:
        import cupy

        declared = (", ".join(f"T {name}" for name in each) for each in (self.inputs, self.outputs))
        return cupy.ElementwiseKernel(*declared, self.source, self.name, preamble=PREAMBLE)

    def __call__(self, *arguments: Array | float) -> Any:
        return self.kernel(*arguments)


def fused_in_place(source: str) -> Callable[[Overwrite], Overwrite]:
    """For a function that overwrites x, given scratch: on a GPU, `source` does so instead."""

    def decorate(plain: Overwrite) -> Overwrite:
        kernel = Fused(plain.__name__.lstrip("_"), "", "x", source)

        @wraps(plain)
        def overwrite(x: Array, scratch: Array) -> None:
            if fuses(x):
                kernel(x)
            else:
                plain(x, scratch)

        return overwrite

    return decorate
