"""The eigendecomposition of a Gram matrix, which serves every penalty and every target."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from condrisk.learners.solvers._sums import Sums

# Eigenvalues below this share of the largest are the rounding of a float64 sum.
_RANK_CUTOFF = 2e-15
EXACT = 1e-13
"""A mean squared residual below this share of the target's is rounding."""

# Plain GCV now and then interpolates a small sample; charging more per degree of freedom stops it.
_FREEDOM_COST = 1.2
_GRID = np.logspace(4, -15, 153)
_LEAST_TO_FACTOR = 400
_LAPACK_BLOCK = 64


@dataclass(frozen=True)
class Eigenvectors:
    """Q `inner`, where Q is the product of the `reflectors` that made a matrix tridiagonal.

    Multiplying Q out is nearly half of a large eigendecomposition, and a few targets do not need
    it. Without reflectors, Q is the identity.
    """

    inner: np.ndarray
    reflectors: tuple[np.ndarray, np.ndarray] | None = None

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._reflected(self.inner @ columns, "N")

    def loads(self, columns: np.ndarray) -> np.ndarray:
        """The transpose times `columns`."""
        return self.inner.T @ self._reflected(columns, "T")

    def _reflected(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        if self.reflectors is None:
            return columns
        k = columns.shape[1]
        # The least workspace turns LAPACK's blocking off, which is quicker for a few columns.
        work = k if k < 8 else _LAPACK_BLOCK * (k + _LAPACK_BLOCK + 1)
        rest = lapack.dormqr("L", transpose, *self.reflectors, columns[1:], work)[0]
        return np.vstack([columns[:1], rest])


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, Eigenvectors]:
    p = len(matrix)
    if p < _LEAST_TO_FACTOR:
        values, vectors = np.linalg.eigh(matrix)
        return values, Eigenvectors(vectors)
    packed, diagonal, beside, gains, _ = lapack.dsytrd(matrix.T, lower=1, lwork=_LAPACK_BLOCK * p)
    values, vectors = eigh_tridiagonal(diagonal, beside)
    return values, Eigenvectors(vectors, (np.asfortranarray(packed[1:, :-1]), gains))


@dataclass(frozen=True)
class Spectrum:
    """The features' means, and the eigenpairs of their covariance that stand above rounding."""

    means: np.ndarray
    values: np.ndarray
    vectors: Eigenvectors

    @classmethod
    def of(cls, gram: np.ndarray) -> "Spectrum":
        moments = gram / gram[0, 0]
        means = moments[0, 1:]
        values, vectors = _eigenpairs(moments[1:, 1:] - np.outer(means, means))
        lost = np.count_nonzero(values <= _RANK_CUTOFF * max(values[-1], 4 * means @ means))
        return cls(means, values[lost:], replace(vectors, inner=vectors.inner[:, lost:]))

    def project(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Each target's covariance with the eigenvectors (rank, k), and its unfitted variance."""
        cross, squares = sums.cross / sums.gram[0, 0], sums.squares / sums.gram[0, 0]
        loads = self.vectors.loads(cross[1:] - np.outer(self.means, cross[0]))
        unfitted = squares - cross[0] ** 2 - (1 / self.values) @ loads**2
        return loads, np.where(unfitted > EXACT * squares, unfitted, 0.0)

    def solve(self, sums: Sums, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (width, k) and intercepts (k,) at one penalty to a target."""
        coef = self.vectors.times(self.project(sums)[0] / (self.values[:, None] + penalties))
        return coef, sums.cross[0] / sums.gram[0, 0] - self.means @ coef

    def cross_validate(self, sums: Sums) -> np.ndarray:
        """Each target's penalty by generalised cross-validation: least MSE / (1 - df / n)^2."""
        loads, unfitted = self.project(sums)
        grid = _GRID * (self.values[-1] if self.values.size else 1.0)
        shrink = grid[:, None] / (self.values + grid[:, None])
        error = unfitted + shrink**2 @ (loads**2 / self.values[:, None])
        spare = 1 - (1 + _FREEDOM_COST * (1 - shrink).sum(axis=1)) / sums.count
        usable = max(1, np.count_nonzero(spare > 0))
        scores = error[:usable] / np.maximum(spare[:usable, None], 1e-12) ** 2
        return np.exp([lowest_point(np.log(grid[:usable]), score) for score in scores.T])


def lowest_point(x: np.ndarray, scores: np.ndarray) -> float:
    """The minimiser over an even grid, refined by a parabola to move smoothly with the data."""
    best = int(np.argmin(scores))
    if not 0 < best < len(x) - 1:
        return float(x[best])
    before, after = scores[best - 1] - scores[best], scores[best + 1] - scores[best]
    return float(x[best] + (x[1] - x[0]) * (before - after) / (2 * (before + after)))
