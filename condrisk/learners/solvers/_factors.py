"""Cholesky factors of the small matrices that the quantile solvers make."""

import numpy as np
from scipy.linalg import lapack


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with the diagonal raised as little as rounding makes necessary."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        diagonal = np.diag(np.diag(matrix) + 1e-8 * np.trace(matrix) / len(matrix))
    for jitter in (1e-14, 1e-12, 1e-9, 1e-6):
        try:
            return np.linalg.cholesky(matrix + jitter * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(matrix + diagonal)


def inverted(lower: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(lower, lower=True)[0]


def solve_factored(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve with a Cholesky factor. On a small one, SciPy's wrapper costs more than the solve."""
    return lapack.dpotrs(lower.T, vector)[0]
