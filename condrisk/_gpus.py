"""Whether this process can use a GPU, and which of several it takes."""

import os
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from multiprocessing import parent_process
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_INSTALL = (
    "install the `gpu` extra (pip install '.[gpu]', or '.[gpu-cu12]' for CUDA 12) "
    "on a machine with an NVIDIA driver"
)
_FORKED = (
    "this process was forked from one that had used the GPU, which CUDA does not allow; "
    "start workers by 'spawn' or 'forkserver'"
)


@dataclass
class _Process:
    """What a forked child must not take over from its parent, but for `forked_from_cuda`."""

    forked_from_cuda: bool = False
    has_cuda: bool = False
    is_worker: bool = False
    place: int | None = None
    lock: Any = field(default_factory=threading.Lock)
    threads: threading.local = field(default_factory=threading.local)
    cuml_threads: dict[int, ThreadPoolExecutor] = field(default_factory=dict)


_process = _Process()


@cache
def missing_for_cuda() -> str | None:
    """What stands between this process and a GPU, or None if nothing does."""
    try:
        import cupy

        if not cupy.is_available():
            return "CuPy finds no CUDA device or driver"
        use_own_gpu()
        # CuPy loads its compiler and cuBLAS on first use, so a device alone proves little.
        square = cupy.ones((2, 2))
        (square @ square + square).get()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return "CuPy is not installed"
        return f"CuPy does not work ({type(error).__name__}: {' '.join(str(error).split())})"
    _process.has_cuda = True
    return None


def gpu_hint() -> str:
    """What to do about `missing_for_cuda`."""
    return _FORKED if _process.forked_from_cuda else _INSTALL


def _after_fork() -> None:
    global _process
    _process = _Process(forked_from_cuda=_process.has_cuda or _process.forked_from_cuda)
    missing_for_cuda.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def mark_as_worker() -> None:
    """Say that a pool may have sent this work. Dask's workers are known without it."""
    _process.is_worker = parent_process() is not None


def use_own_gpu() -> None:
    """On a worker, make its turn of the visible GPUs current, unless another was chosen."""
    import cupy

    # The current device belongs to the thread.
    if getattr(_process.threads, "placed", False) or not (_process.is_worker or _in_dask_task()):
        return
    _process.threads.placed = True
    if (n_gpus := cupy.cuda.runtime.getDeviceCount()) > 1 and cupy.cuda.Device().id == 0:
        with _process.lock:
            _process.place = _claim_place() if _process.place is None else _process.place
        cupy.cuda.Device(_process.place % n_gpus).use()


def _in_dask_task() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def _claim_place() -> int:
    """The least number that no living worker of this machine holds, among those with its GPUs.

    Each locks a file until it ends, so one that is restarted or joins late fills the gap. Workers
    that were each given their own CUDA_VISIBLE_DEVICES all get 0.
    """
    if sys.platform != "win32":
        import fcntl

        visible = zlib.crc32(os.environ.get("CUDA_VISIBLE_DEVICES", "").encode())
        try:
            folder = Path(tempfile.gettempdir(), f"condrisk-gpus-{os.getuid()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            for place in count():
                flags = os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW
                file = os.open(folder / f"{visible:x}-{place}", flags, 0o600)
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    os.close(file)
                else:
                    return place
        except OSError:
            pass  # Without locks, workers are still spread, though less evenly.
    return os.getpid()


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


def with_cuml(work: Callable[[Any], T]) -> T:
    """work(cuml), on the current GPU. It must return host arrays.

    cuML keeps one handle to a thread, whose cuBLAS and cuSOLVER stay on the GPU that first used
    them, and its estimators take no other. So each GPU's calls go to a thread of its own.
    """
    import cupy

    cuml, current = import_cuml(), cupy.cuda.Device()

    def on_its_gpu() -> T:
        with cupy.cuda.Device(current.id):
            return work(cuml)

    current.synchronize()  # That thread knows nothing of this one's stream.
    with _process.lock:
        if current.id not in _process.cuml_threads:
            _process.cuml_threads[current.id] = ThreadPoolExecutor(1, f"cuml-{current.id}")
    return _process.cuml_threads[current.id].submit(on_its_gpu).result()
