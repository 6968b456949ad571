"""The compiled tridiagonal form, and LAPACK's, give their matrix back."""

import numpy as np
from numpy.testing import assert_allclose

from condrisk.kernels._library import NUMPY, using
from condrisk.kernels._tridiagonal import tridiagonal
from condrisk.learners.solvers._spectrum import Rotation


def matrices(size):
    rows = np.random.default_rng(size).standard_normal((2 * size, size))
    full, graded, lone = rows.T @ rows, rows * np.logspace(0, -12, size), rows[:1].T @ rows[:1]
    return full, 1e-200 * full, 1e200 * full, graded.T @ graded, lone, np.eye(size), 0 * full


def check():
    for size in (2, 3, 8, 9, 31, 70):
        for matrix in matrices(size):
            diagonal, beside, reflectors = tridiagonal(matrix)
            Q = Rotation(None, reflectors).times(np.eye(size))
            found = Q @ (np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)) @ Q.T
            assert_allclose(Q.T @ Q, np.eye(size), atol=1e-14)
            assert_allclose(found, matrix, rtol=0, atol=2e-14 * matrix.max())


def test_the_kernel(instruction_set):
    check()


def test_lapack_stands_in():
    with using(NUMPY):
        check()
