"""The eigendecomposition of a Gram matrix, which serves every penalty and every target."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from condrisk.kernels._tridiagonal import Reflectors, tridiagonal
from condrisk.learners.solvers._sums import Sums

# Eigenvalues below this share of the largest are the rounding of a float64 sum.
_RANK_CUTOFF = 2e-15
EXACT = 1e-13
"""A mean squared residual below this share of the target's is rounding."""

# Plain GCV now and then interpolates a small sample; charging more per degree of freedom stops it.
_FREEDOM_COST = 1.2
_GRID = np.logspace(4, -15, 153)
_LEAST_TO_FACTOR, _LEAST_FOR_FEW = 400, 120
_FEW_TARGETS = 8
_WELL_POSED = 1e-11
_LAPACK_BLOCK = 64


@dataclass(frozen=True)
class Rotation:
    """Q `inner`, where Q is the product of the `reflectors` that made a matrix tridiagonal.

    Multiplying Q out is nearly half of a large eigendecomposition, and a few targets do not need
    it. A part that is None is the identity.
    """

    inner: np.ndarray | None
    reflectors: Reflectors | None

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._reflected(columns if self.inner is None else self.inner @ columns, "N")

    def loads(self, columns: np.ndarray) -> np.ndarray:
        """The transpose times `columns`."""
        reflected = self._reflected(columns, "T")
        return reflected if self.inner is None else self.inner.T @ reflected

    def _reflected(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        if self.reflectors is None:
            return columns
        k = columns.shape[1]
        # The least workspace turns LAPACK's blocking off, which is quicker for a few columns.
        work = k if k < 8 else _LAPACK_BLOCK * (k + _LAPACK_BLOCK + 1)
        rest = lapack.dormqr("L", transpose, *self.reflectors, columns[1:], work)[0]
        return np.vstack([columns[:1], rest])


@dataclass(frozen=True)
class Spectrum:
    """The features' means, and the eigenpairs of their covariance that stand above rounding."""

    means: np.ndarray
    values: np.ndarray
    vectors: Rotation

    @staticmethod
    def of(gram: np.ndarray, targets: int | None = None) -> "Spectrum":
        """`targets`, if known, is how many it will serve in all."""
        means, covariance = gram[0, 1:] / gram[0, 0], gram[1:, 1:] / gram[0, 0]
        covariance -= np.outer(means, means)
        few = targets is not None and targets <= _FEW_TARGETS and means.size >= _LEAST_FOR_FEW
        wide, reflectors = means.size >= _LEAST_TO_FACTOR, None
        if few or wide:
            diagonal, beside, reflectors = tridiagonal(covariance)
        if few:
            values, failed = lapack.dsterf(diagonal, beside)
            if not failed and values[0] > _WELL_POSED * max(values[-1], means @ means):
                return _Tridiagonal(means, values, Rotation(None, reflectors), diagonal, beside)
        if wide:
            values, vectors = eigh_tridiagonal(diagonal, beside)
        else:
            (values, vectors), reflectors = np.linalg.eigh(covariance), None
        lost = np.count_nonzero(values <= _RANK_CUTOFF * max(values[-1], 4 * means @ means))
        return Spectrum(means, values[lost:], Rotation(vectors[:, lost:], reflectors))

    def project(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Each target's covariance with the `vectors` (rank, k), and its unfitted variance."""
        cross, squares = sums.cross / sums.gram[0, 0], sums.squares / sums.gram[0, 0]
        loads = self.vectors.loads(cross[1:] - np.outer(self.means, cross[0]))
        fitted = (loads * self._divided(loads, np.zeros(squares.size))).sum(axis=0)
        unfitted = squares - cross[0] ** 2 - fitted
        return loads, np.where(unfitted > EXACT * squares, unfitted, 0.0)

    def solve(self, sums: Sums, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (width, k) and intercepts (k,) at one penalty to a target."""
        coef = self.vectors.times(self._divided(self.project(sums)[0], penalties))
        return coef, sums.cross[0] / sums.gram[0, 0] - self.means @ coef

    def cross_validate(self, sums: Sums) -> np.ndarray:
        """Each target's penalty by generalised cross-validation: least MSE / (1 - df / n)^2."""
        loads, unfitted = self.project(sums)
        grid = _GRID * (self.values[-1] if self.values.size else 1.0)
        shrink = grid[:, None] / (self.values + grid[:, None])
        error = unfitted + self._forgone(loads, grid, shrink)
        spare = 1 - (1 + _FREEDOM_COST * (1 - shrink).sum(axis=1)) / sums.count
        usable = max(1, np.count_nonzero(spare > 0))
        scores = error[:usable] / np.maximum(spare[:usable, None], 1e-12) ** 2
        return np.exp([lowest_point(np.log(grid[:usable]), score) for score in scores.T])

    def _divided(self, loads: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """Each column of `loads` over the covariance plus its penalty."""
        return loads / (self.values[:, None] + penalties)

    def _forgone(self, loads: np.ndarray, grid: np.ndarray, shrink: np.ndarray) -> np.ndarray:
        """What each penalty of `grid` adds to each target's mean squared residual."""
        return shrink**2 @ (loads**2 / self.values[:, None])


@dataclass(frozen=True)
class _Tridiagonal(Spectrum):
    """The `vectors` only make the covariance tridiagonal, which is enough to solve with.

    For a few targets and full rank, that saves the eigenvectors, the dearest part.
    """

    diagonal: np.ndarray
    beside: np.ndarray

    def _divided(self, loads: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        columns = zip(loads.T, penalties, strict=True)
        return np.column_stack([self._solved(column, penalty) for column, penalty in columns])

    def _forgone(self, loads: np.ndarray, grid: np.ndarray, shrink: np.ndarray) -> np.ndarray:
        free, shrunk = self._solved(loads, 0.0), np.array([self._solved(loads, g) for g in grid])
        return grid[:, None] * (shrunk * (free - shrunk)).sum(axis=1)

    def _solved(self, loads: np.ndarray, penalty: float) -> np.ndarray:
        return lapack.dptsv(self.diagonal + penalty, self.beside, loads)[2]


def lowest_point(x: np.ndarray, scores: np.ndarray) -> float:
    """The minimiser over an even grid, refined by a parabola to move smoothly with the data."""
    best = int(np.argmin(scores))
    if not 0 < best < len(x) - 1:
        return float(x[best])
    before, after = scores[best - 1] - scores[best], scores[best + 1] - scores[best]
    return float(x[best] + (x[1] - x[0]) * (before - after) / (2 * (before + after)))
