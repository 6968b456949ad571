"""The eigendecomposition of a Gram matrix, which serves every penalty and every target."""

from dataclasses import dataclass

import numpy as np

from condrisk.learners.solvers._sums import Sums

# Eigenvalues below this share of the largest are the rounding of a float64 sum.
_RANK_CUTOFF = 2e-15
EXACT = 1e-13
"""A mean squared residual below this share of the target's is rounding."""

# Plain GCV now and then interpolates a small sample; charging more per degree of freedom stops it.
_FREEDOM_COST = 1.2
_GRID = np.logspace(4, -15, 153)


@dataclass(frozen=True)
class Spectrum:
    """The features' means, and the eigenpairs of their covariance that stand above rounding."""

    means: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray) -> "Spectrum":
        moments = gram / gram[0, 0]
        means = moments[0, 1:]
        values, vectors = np.linalg.eigh(moments[1:, 1:] - np.outer(means, means))
        kept = values > _RANK_CUTOFF * max(values[-1], 4 * means @ means)
        return cls(means, values[kept], vectors[:, kept])

    def project(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Each target's covariance with the eigenvectors (rank, k), and its unfitted variance."""
        cross, squares = sums.cross / sums.gram[0, 0], sums.squares / sums.gram[0, 0]
        loads = self.vectors.T @ (cross[1:] - np.outer(self.means, cross[0]))
        unfitted = squares - cross[0] ** 2 - (1 / self.values) @ loads**2
        return loads, np.where(unfitted > EXACT * squares, unfitted, 0.0)

    def solve(self, sums: Sums, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (width, k) and intercepts (k,) at one penalty to a target."""
        coef = self.vectors @ (self.project(sums)[0] / (self.values[:, None] + penalties))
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
