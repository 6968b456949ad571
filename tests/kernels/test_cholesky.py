"""The compiled Cholesky factor and its fallback, against NumPy's inverse."""

import numpy as np
import pytest

from condrisk.kernels._cholesky import Cholesky
from condrisk.kernels._library import using


def check(dtype, tolerance):
    for size in (1, 7, 16, 49, 100, 300):
        rng = np.random.default_rng(size)
        rows = rng.standard_normal((2 * size, size)) * 10 ** rng.uniform(-3, 3, size)
        gram, vector = rows.T @ rows, rng.standard_normal(size)
        diagonal, units = 1.5 * np.diag(gram), np.sqrt(np.diag(gram))
        inverse = np.linalg.inv((gram + 0.5 * np.diag(np.diag(gram))) / np.outer(units, units))
        factor = Cholesky(gram, diagonal, dtype)
        assert factor.positive
        found = factor.solve(vector * units) * units
        np.testing.assert_allclose(found, inverse @ vector, atol=tolerance)
        found = factor.inverse_diagonal() * units**2
        np.testing.assert_allclose(found, np.diag(inverse), atol=tolerance)
        for bad in (-1.0, np.nan, np.inf):
            diagonal[size // 2] = bad
            assert not Cholesky(gram, diagonal, dtype).positive


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_solves_and_variances(instruction_set, dtype, tolerance):
    check(dtype, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_lapack_stands_in(dtype, tolerance):
    with using("numpy"):
        check(dtype, tolerance)
