"""Where arrays live, and how they move between NumPy, torch and CuPy.

Numerical code is written once against the array API and follows its input. Fitted models keep
their parameters in NumPy, so that a model fitted on one device predicts on any other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from condrisk._gpus import gpu_hint, missing_for_cuda, use_own_gpu
from condrisk.errors import DeviceError

Array: TypeAlias = Any
"""An array of any array-API library."""

MEMORY = 1 << 30
"""The default budget, in bytes, for a solver's copies of the hidden layer."""

LEAST_FOR_A_GPU = 100_000
"""The numbers in the data below which "auto" takes the CPU.

A CuPy call costs some 10 microseconds whatever its size, in which a core works through about 10,000
numbers. The rest is room for transfers and blocking reads. It has not been measured on a GPU.
"""


class _CuPy:
    """array-api-compat's CuPy, less two wrappers whose boolean masks are slow on a GPU."""

    def __init__(self, wrapper: Any) -> None:
        import cupy

        vars(self).update(vars(wrapper), clip=self.clip, sign=cupy.sign)

    @staticmethod
    def clip(x: Array, min: Any = None, max: Any = None) -> Array:
        return x.clip(min, max).astype(x.dtype, copy=False)


_cupy_namespace = cache(_CuPy)


def namespace(array: Array) -> Any:
    """The array-API namespace of `array`. NumPy's own is compliant, and quicker than a wrapper."""
    if isinstance(array, np.ndarray | np.generic):
        return np
    xp = compat.array_namespace(array)
    return _cupy_namespace(xp) if compat.is_cupy_array(array) else xp


def is_symbolic(array: Array) -> bool:
    """Whether `array` stands for any rows, as in an export, and so has no values to read."""
    return getattr(array, "symbolic", False)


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


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Of host vectors. BLAS would share a long one among threads, and its last bits with it."""
    return float(np.einsum("i,i", a, b, dtype=np.float64))


def take_rows(array: Array, index: np.ndarray) -> Array:
    """The rows of `array` at the host integers `index`."""
    if isinstance(array, np.ndarray) and not array.flags.c_contiguous:
        return np.ascontiguousarray(array[index])  # take would first copy the whole array
    xp = namespace(array)
    return xp.take(array, like(index, array, xp.int64), axis=0)


def spans(n: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(n)`."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def free_memory(reference: Array) -> float:
    """The bytes that are free on the GPU of `reference`; infinite if it is on none."""
    if not compat.is_cupy_array(reference):
        return math.inf
    import cupy

    # The driver counts blocks that CuPy's pool keeps for reuse as taken.
    return reference.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()


def within_free(budget: int, reference: Array) -> int:
    """`budget` in bytes, cut to half of the free memory if `reference` is on a GPU."""
    return int(min(budget, free_memory(reference) / 2))


def check_device(device: Any, here: bool = True) -> str:
    """Refuse an unknown name and, for work that runs `here`, a GPU that is missing."""
    if not isinstance(device, str) or device not in ("auto", "cpu", "cuda"):
        raise DeviceError(f"device must be 'auto', 'cpu' or 'cuda'; got {device!r}")
    if here and device == "cuda" and (missing := missing_for_cuda()):
        raise DeviceError(f"device='cuda' was asked for, but {missing}: {gpu_hint()}")
    return device


def _is_small(data: Any, size: float | None) -> bool:
    if compat.is_cupy_array(data) or (compat.is_torch_array(data) and data.is_cuda):
        return False
    if size is None and isinstance(data, list | tuple):
        size = len(data) * (len(data[0]) if data and isinstance(data[0], list | tuple) else 1)
    elif size is None and hasattr(data, "shape"):
        size = math.prod(data.shape)
    return size is not None and size < LEAST_FOR_A_GPU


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
    def choose(cls, device: str, data: Array, size: float | None = None) -> "Backend":
        """Where to work on `data`, or on `size` numbers.

        "auto" prefers a GPU, unless the data are few and not yet on one, or another library holds
        them. The GPU is CuPy's current one, since that is where CuPy makes arrays and runs kernels.
        """
        check_device(device)
        if device == "cpu":
            return cls()
        known = (compat.is_numpy_array, compat.is_torch_array, compat.is_cupy_array)
        if device == "auto" and compat.is_array_api_obj(data) and not any(f(data) for f in known):
            return cls.of(data)
        if (device == "auto" and _is_small(data, size)) or missing_for_cuda():
            return cls()
        import cupy

        use_own_gpu()
        return cls.of(cupy.empty(0))

    @classmethod
    def to_predict(cls, device: str, data: Array) -> "Backend":
        """As `choose`, but a model that was fitted on a GPU must still predict without one."""
        size = math.inf if device == "cuda" else None
        return cls.choose("cpu" if device == "cpu" else "auto", data, size)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        """In float64 unless told."""
        return self.xp.zeros(shape, dtype=dtype or self.xp.float64, device=self.device)

    def put(self, array: Array) -> Array:
        """`array` on this backend. A torch CUDA tensor crosses by DLPack, without a copy."""
        if self.xp is np:
            return to_host(array)
        if compat.is_torch_array(array):
            array = self.xp.from_dlpack(array.detach()) if array.is_cuda else to_host(array)
        elif compat.is_array_api_obj(array) and namespace(array) is not self.xp:
            array = to_host(array)
        return self.xp.asarray(array, device=self.device)


def returned(result: Array, given: Any) -> Array:
    """`result` in the library and on the device of the caller's `given`; NumPy for a table."""
    if compat.is_torch_array(given):
        import torch

        # A CPU build of torch cannot take a GPU's memory.
        return torch.from_dlpack(result if given.is_cuda else to_host(result)).to(given.device)
    if compat.is_array_api_obj(given):
        return Backend.of(given).put(result)
    return to_host(result)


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


def assign(target: Array, values: Array) -> None:
    """target[...] = values, narrowing the dtype if need be, which the array API leaves open."""
    if not (compat.is_numpy_array(target) or compat.is_cupy_array(target)):
        values = namespace(target).astype(values, target.dtype, copy=False)
    target[...] = values


def read(*parts: Array) -> np.ndarray:
    """Numbers and vectors of one dtype, end to end on the host, for one wait on their device."""
    xp = namespace(parts[0])
    return to_host(xp.concat([xp.reshape(part, (-1,)) for part in parts]))


def packed(bits: Array) -> Array:
    """`numpy.packbits` of each row, on any device."""
    if isinstance(bits, np.ndarray):
        return np.packbits(bits, axis=1)
    xp, (rows, n) = namespace(bits), bits.shape
    padded = filled((rows, n + -n % 8), 0, bits, xp.uint8)
    assign(padded[:, :n], bits)
    powers = like(128 >> np.arange(8, dtype=np.uint8), padded)
    return xp.sum(xp.reshape(padded, (rows, -1, 8)) * powers, axis=2, dtype=xp.uint8)


def interpolate(x: Array, grid: np.ndarray, values: np.ndarray) -> Array:
    """`numpy.interp` on any device: the host `values` at the rising host `grid`, read at x."""
    if isinstance(x, np.ndarray):
        return np.interp(x, grid, values)
    xp = namespace(x)
    # A point just outside each end carries that end's value, even where the grid has ties there.
    grid = np.r_[np.nextafter(grid[0], -np.inf), grid, np.nextafter(grid[-1], np.inf)]
    values = np.r_[values[0], values, values[-1]]
    x = xp.clip(x, float(grid[0]), float(grid[-1]))
    points, heights = like(grid, x), like(values, x)
    right = xp.clip(xp.searchsorted(points, x, side="right"), 1, grid.size - 1)
    x0, x1, y0, y1 = (xp.take(a, i) for a in (points, heights) for i in (right - 1, right))
    return y0 + (y1 - y0) * (x - x0) / xp.clip(x1 - x0, 1e-300, None)
