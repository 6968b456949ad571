"""Loads the best build of the kernels that this processor runs, or says once that there is none."""

import ctypes
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from condrisk._backend import Array
from condrisk.errors import InputError, SpeedWarning
from condrisk.kernels._build import INSTRUCTION_SETS, LIBRARIES, library_name

NUMPY = "numpy"
_SETTING = "CONDRISK_KERNELS"
_BITS = {np.dtype(np.float32): 32, np.dtype(np.float64): 64}


@dataclass(frozen=True)
class Library:
    """The kernels for one instruction set and one precision."""

    handle: ctypes.CDLL
    bits: int

    def call(self, name: str, *arguments: Any) -> None:
        """Run a kernel, without the GIL.

        Whole numbers pass as int64_t, floats as double, arrays as the address of their first
        element, None as a null pointer, and ctypes objects as they are.
        """
        if getattr(self.handle, f"{name}_{self.bits}")(*map(_argument, arguments)):
            raise MemoryError(f"there is no memory left for the work of the kernel {name!r}")


@dataclass(frozen=True)
class Choice:
    """An instruction set, or "numpy" with the `problem` that forced it, if any did."""

    name: str
    handle: ctypes.CDLL | None = None
    problem: str | None = None


_forced: list[Choice] = []
_plain = ContextVar("plain", default=False)


def library_for(array: Array, dtype: Any = None) -> Library | None:
    """The kernels for `array`, in its precision or in `dtype`; None where arrays must serve."""
    if not isinstance(array, np.ndarray) or array.dtype not in _BITS:
        return None
    choice = chosen()
    if choice.problem is not None:
        _warn_once(choice.problem)
    bits = _BITS[array.dtype if dtype is None else np.dtype(dtype)]
    return None if choice.handle is None else Library(choice.handle, bits)


def chosen() -> Choice:
    if _plain.get():
        return Choice(NUMPY)
    return _forced[-1] if _forced else _default()


def available() -> list[str]:
    """The instruction sets that this processor runs, worst first. OSError if none is built."""
    return list(INSTRUCTION_SETS)[: 1 + _load("baseline").vector_level()]


@contextmanager
def using(name: str) -> Iterator[None]:
    """Put one of `available()`, or "numpy", in use in every thread. It is for comparing them."""
    _forced.append(Choice(name, None if name == NUMPY else _load(name)))
    try:
        yield
    finally:
        _forced.pop()


@contextmanager
def without_kernels() -> Iterator[None]:
    """Use NumPy in this thread, for arrays whose sizes are in doubt: kernels check no bounds."""
    token = _plain.set(True)
    try:
        yield
    finally:
        _plain.reset(token)


@cache
def _default() -> Choice:
    wanted = os.environ.get(_SETTING, "").strip().lower()
    if wanted == NUMPY:
        return Choice(NUMPY)
    try:
        names = available()
        if wanted not in ("", *names):
            allowed = ", ".join(map(repr, (*names, NUMPY)))
            raise InputError(f"{_SETTING} must be one of {allowed} on this machine; got {wanted!r}")
        return Choice(wanted or names[-1], _load(wanted or names[-1]))
    except OSError as error:
        return Choice(NUMPY, problem=str(error))


@cache
def _load(instruction_set: str) -> ctypes.CDLL:
    path = LIBRARIES / library_name(instruction_set)
    if not path.exists():
        stale = any(LIBRARIES.glob("*.bin"))
        raise OSError("they were built from other sources" if stale else "they were not built")
    return ctypes.CDLL(str(path))


@cache
def _warn_once(problem: str) -> None:
    warnings.warn(
        f"the compiled kernels cannot be used ({problem}), so NumPy stands in, several times "
        f"slower. Install condrisk again to build them, or set {_SETTING}=numpy to accept this.",
        SpeedWarning,
        stacklevel=3,
    )


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, int | np.integer):
        return ctypes.c_int64(int(value))
    return ctypes.c_double(value) if isinstance(value, float) else value
