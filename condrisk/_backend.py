"""Where arrays live, and how they move between NumPy, torch and CuPy.

Numerical code is written once against the array API and follows its input. Fitted models keep
their parameters in NumPy, so that a model fitted on one device predicts on any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from condrisk.errors import DeviceError

Array: TypeAlias = Any
"""An array of any array-API library."""

_GPU_HINT = "install the `gpu` extra (pip install '.[gpu]') on a machine with an NVIDIA driver"


def namespace(array: Array) -> Any:
    """The array-API namespace of `array`. NumPy's own is compliant, and quicker than a wrapper."""
    return np if isinstance(array, np.ndarray | np.generic) else compat.array_namespace(array)


def to_host(array: Array) -> np.ndarray:
    """`array` in NumPy, without a copy where it is already in host memory."""
    if compat.is_cupy_array(array):
        return array.get()
    if compat.is_torch_array(array):
        return array.detach().cpu().numpy()
    if isinstance(array, np.ndarray | np.generic) or not compat.is_array_api_obj(array):
        return np.asarray(array)
    host = namespace(array).asarray(0).device
    return np.from_dlpack(compat.to_device(array, host))


def like(values: Any, reference: Array, dtype: Any = None) -> Array:
    """Host `values` on the device of `reference`, in `dtype` or else in that of `reference`."""
    dtype = reference.dtype if dtype is None else dtype
    if isinstance(reference, np.ndarray):
        return np.asarray(values, dtype=dtype)
    return namespace(reference).asarray(values, dtype=dtype, device=compat.device(reference))


def take_rows(array: Array, index: np.ndarray) -> Array:
    """The rows of `array` at the host integers `index`."""
    xp = namespace(array)
    return xp.take(array, like(index, array, xp.int64), axis=0)


def spans(n: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(n)`."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


@cache
def missing_for_cuda() -> str | None:
    """What stands between this process and a GPU, or None if nothing does."""
    try:
        import cupy
    except ImportError:
        return "CuPy is not installed"
    return None if cupy.is_available() else "CuPy finds no CUDA device or driver"


@dataclass(frozen=True)
class Backend:
    """An array namespace and one of its devices."""

    xp: Any = np
    device: Any = None

    @classmethod
    def of(cls, array: Array) -> "Backend":
        xp = namespace(array)
        return cls() if xp is np else cls(xp, compat.device(array))

    @classmethod
    def choose(cls, device: str, data: Array) -> "Backend":
        """Where to work on `data`. "auto" leaves device data in place, and else prefers a GPU."""
        if device not in ("auto", "cpu", "cuda"):
            raise DeviceError(f"device must be 'auto', 'cpu' or 'cuda'; got {device!r}")
        if device == "cpu":
            return cls()
        own = compat.is_array_api_obj(data) and not (
            compat.is_numpy_array(data) or compat.is_torch_array(data)
        )
        if own and (device == "auto" or compat.is_cupy_array(data)):
            return cls.of(data)
        missing = missing_for_cuda()
        if missing is None:
            import cupy

            return cls.of(cupy.empty(0))
        if device == "cuda":
            raise DeviceError(f"device='cuda' was asked for, but {missing}: {_GPU_HINT}")
        return cls()

    def put(self, array: Array) -> Array:
        """`array` on this backend. A torch CUDA tensor crosses by DLPack, without a copy."""
        if self.xp is np:
            return to_host(array)
        if compat.is_torch_array(array):
            array = self.xp.from_dlpack(array.detach()) if array.is_cuda else to_host(array)
        return self.xp.asarray(array, device=self.device)


def returned(result: Array, given: Any) -> Array:
    """`result` in the library and on the device of the caller's `given`; NumPy for a table."""
    if compat.is_torch_array(given):
        import torch

        return torch.from_dlpack(result).to(given.device)
    if compat.is_array_api_obj(given):
        return Backend.of(given).put(result)
    return to_host(result)
