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

MEMORY = 1 << 30
"""The default budget, in bytes, for a solver's copies of the hidden layer."""

GPU_HINT = "install the `gpu` extra (pip install '.[gpu]') on a machine with an NVIDIA driver"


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


def within_free(budget: int, reference: Array) -> int:
    """`budget` in bytes, cut to half of the free memory if `reference` is on a GPU."""
    if not compat.is_cupy_array(reference):
        return budget
    import cupy

    # The driver counts blocks that CuPy's pool keeps for reuse as taken.
    free = reference.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
    return min(budget, free // 2)


@cache
def missing_for_cuda() -> str | None:
    """What stands between this process and a GPU, or None if nothing does."""
    try:
        import cupy

        if not cupy.is_available():
            return "CuPy finds no CUDA device or driver"
        # CuPy loads its compiler and cuBLAS on first use, so a device alone proves little.
        square = cupy.ones((2, 2))
        to_host(square @ square + square)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return "CuPy is not installed"
        return f"CuPy does not work ({type(error).__name__}: {' '.join(str(error).split())})"
    return None


@cache
def import_cuml() -> Any:
    """cuML, or None if it does not load.

    Importing it swaps CuPy's memory pool for an allocator that calls the driver for every array,
    in the whole process. That is undone here.
    """
    import cupy

    allocator = cupy.cuda.get_allocator()
    try:
        import cuml
    except (ImportError, OSError, RuntimeError):
        return None
    finally:
        cupy.cuda.set_allocator(allocator)
    return cuml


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
        """Where to work on `data`. "auto" prefers a GPU, unless another library holds the data.

        The GPU is CuPy's current one, since that is where CuPy makes arrays and runs kernels.
        """
        if device not in ("auto", "cpu", "cuda"):
            raise DeviceError(f"device must be 'auto', 'cpu' or 'cuda'; got {device!r}")
        if device == "cpu":
            return cls()
        known = (compat.is_numpy_array, compat.is_torch_array, compat.is_cupy_array)
        if device == "auto" and compat.is_array_api_obj(data) and not any(f(data) for f in known):
            return cls.of(data)
        missing = missing_for_cuda()
        if missing is None:
            import cupy

            return cls.of(cupy.empty(0))
        if device == "cuda":
            raise DeviceError(f"device='cuda' was asked for, but {missing}: {GPU_HINT}")
        return cls()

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


def interpolate(x: Array, grid: np.ndarray, values: np.ndarray) -> Array:
    """`numpy.interp` on any device: the host `values` at the rising host `grid`, read at x."""
    if isinstance(x, np.ndarray):
        return np.interp(x, grid, values)
    xp = namespace(x)
    x = xp.clip(x, float(grid[0]), float(grid[-1]))
    points, heights = like(grid, x), like(values, x)
    right = xp.clip(xp.searchsorted(points, x, side="right"), 1, grid.size - 1)
    x0, x1, y0, y1 = (xp.take(a, i) for a in (points, heights) for i in (right - 1, right))
    return y0 + (y1 - y0) * (x - x0) / xp.clip(x1 - x0, 1e-300, None)
