"""Cholesky's factorisation of a small host matrix: by c/cholesky.c, or else by LAPACK."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cho_solve, lapack

from condrisk.kernels._library import library_for
from condrisk.kernels._threads import thread_limit


class Cholesky:
    """Of the symmetric `matrix` with `diagonal` in place of its own, in the precision `dtype`.

    Unless it is `positive`, the other results mean nothing.
    """

    def __init__(self, matrix: np.ndarray, diagonal: np.ndarray, dtype: DTypeLike) -> None:
        self._size = size = diagonal.size
        self._library = library_for(np.empty(0, dtype))
        if self._library is None:
            matrix = matrix.astype(dtype)
            matrix.flat[:: size + 1] = diagonal
            factorise = lapack.get_lapack_funcs("potrf", dtype=dtype)
            self._factor, failed = factorise(matrix.T, lower=1, overwrite_a=1)
            self.positive = not failed and bool(np.isfinite(np.diag(self._factor)).all())
            return
        order, verdict = size + -size % 16, np.zeros(1)
        given = (
            np.ascontiguousarray(a, np.float64) for a in (matrix.reshape(size, size), diagonal)
        )
        self._factor = np.empty((order, order), dtype)
        self._library.call("cholesky", size, *given, self._factor, verdict)
        self.positive = bool(verdict[0])

    def solve(self, vector: np.ndarray) -> np.ndarray:
        padded = np.zeros(len(self._factor), self._factor.dtype)
        padded[: self._size] = vector
        if self._library is None:
            return cho_solve((self._factor, True), padded, check_finite=False)
        self._library.call("cholesky_solve", padded.size, self._factor, padded)
        return padded[: self._size]

    def inverse_diagonal(self) -> np.ndarray:
        if self._library is None:
            root = lapack.get_lapack_funcs("trtri", (self._factor,))(self._factor, lower=1)[0]
            return np.vecdot(root.T, root.T).astype(np.float64)
        diagonal = np.empty(self._size)
        self._library.call("inverse_diagonal", self._size, self._factor, diagonal, thread_limit())
        return diagonal
