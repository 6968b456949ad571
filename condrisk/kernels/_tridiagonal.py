"""The tridiagonal form of a symmetric host matrix: by c/tridiagonal.c, or else by LAPACK."""

from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from condrisk.kernels._library import library_for

Reflectors: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Householder vectors and their gains, as LAPACK's dormqr takes them, from the second row on."""

# Past this the triangle leaves the cache, and LAPACK's blocks do better.
_LARGEST = 900
_LAPACK_BLOCK = 16
_ALIGNMENT = 8


def tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, Reflectors]:
    """The diagonal of Q' matrix Q, the entries beside it, and Q. `matrix` is float64."""
    size, library = len(matrix), library_for(matrix, np.float64)
    if library is None or size > _LARGEST:
        packed, diagonal, beside, gains, _ = lapack.dsytrd(matrix.T, 1, _LAPACK_BLOCK * size)
        return diagonal, beside, (np.asfortranarray(packed[1:, :-1]), gains)
    order = size + -size % _ALIGNMENT
    # A vector that straddles two lines of the cache costs twice as much.
    memory = np.zeros((order + 4) * order + _ALIGNMENT)
    memory = memory[-memory.ctypes.data // 8 % _ALIGNMENT :][: (order + 4) * order]
    padded, work = np.split(memory.reshape(-1, order), [order])
    unit = np.ldexp(1.0, np.frexp(max(matrix.max(), -matrix.min()))[1])
    np.divide(matrix, unit, out=padded[:size, :size])
    diagonal, beside, gains = np.empty(size), np.empty(size - 1), np.empty(size - 1)
    vectors = np.zeros((size - 1, size - 1))
    library.call("tridiagonal", padded, size, order, diagonal, beside, vectors, gains, work)
    return unit * diagonal, unit * beside, (vectors.T, gains)
