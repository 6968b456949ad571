"""Array functions that write into a given array, which the array API leaves out."""

from typing import Any

import array_api_compat as compat
import numpy as np

from condrisk._backend import Array, namespace


def into(out: Array, function: str, *arguments: Any) -> None:
    """out[...] = function(*arguments), with no temporary on NumPy and CuPy."""
    if isinstance(out, np.ndarray):
        getattr(np, function)(*arguments, out=out)
    elif compat.is_cupy_array(out):
        import cupy

        getattr(cupy, function)(*arguments, out=out)
    else:
        out[...] = getattr(namespace(out), function)(*arguments)


def filled(shape: tuple[int, ...], value: float, reference: Array, dtype: Any = None) -> Array:
    """A new array on the device of `reference`, in `dtype` or else in that of `reference`."""
    dtype = reference.dtype if dtype is None else dtype
    return namespace(reference).full(shape, value, dtype=dtype, device=compat.device(reference))
