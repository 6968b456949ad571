"""Newton steps on the pinball loss averaged over a band of half-width h.

The loss is quadratic inside the band and linear outside. So its Hessian comes from the rows in
the band alone, and its gradient changes only through rows whose slope has changed.
"""

import math
from functools import partial

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._pinball import Problem, cholesky, pinball, solve_factored

# Directions in which the band has no rows get this share of the typical curvature.
_DAMPING = 0.01


def smooth_slopes(residuals: Array, level: float, band: float) -> Array:
    return namespace(residuals).clip(residuals * (0.5 / band) + (level - 0.5), level - 1, level)


def smooth_loss(residuals: Array, level: float, band: float) -> Array:
    xp = namespace(residuals)
    inside = xp.clip(band - xp.abs(residuals), 0.0, math.inf)
    return pinball(residuals, level) + inside**2 / (4 * band)


class Descent:
    """A point `beta` with its `residuals`, the rows' `slopes`, and `score` = A'(shares slopes)."""

    def __init__(self, problem: Problem, beta: np.ndarray, residuals: Array) -> None:
        self.beta, self.residuals = beta, residuals
        self.slopes = problem.design.xp.zeros_like(residuals)
        self.score = np.zeros_like(beta)
        self.factor = np.empty((0, 0))

    def set_slopes(self, problem: Problem, slopes: Array) -> None:
        self.score = self.score + problem.design.total(problem.shares * (slopes - self.slopes))
        self.slopes = slopes

    def direction(self, problem: Problem, band: float) -> tuple[np.ndarray, float]:
        """The Newton step, and the fall that it promises. Keeps the Hessian's `factor`."""
        xp = problem.design.xp
        self.set_slopes(problem, smooth_slopes(self.residuals, problem.level, band))
        index = xp.nonzero(xp.abs(self.residuals) < band)[0]
        # Ties can crowd the band far past what an estimate of the Hessian needs.
        thinning = max(1, index.shape[0] // max(4000, 12 * problem.design.p))
        index = index[::thinning]
        hessian = problem.design.gram(index, pick(problem.shares, index) * (thinning / (2 * band)))
        curvature = hessian[0, 0] or problem.tail / band
        hessian += _DAMPING * curvature * problem.moments + np.diag(problem.ridge)
        self.factor = cholesky(hessian)
        downhill = self.score - problem.pull(self.beta)
        step = solve_factored(self.factor, downhill)
        return step, 0.5 * float(step @ downhill)

    def advance(self, problem: Problem, band: float, enough: float) -> float:
        """Take a step, unless it promises no more than `enough`. Returns its promise, or else 0."""
        step, promise = self.direction(problem, band)
        if promise <= enough:
            return 0.0
        slopes = partial(smooth_slopes, level=problem.level, band=band)
        self.beta, self.residuals = problem.line_search(self.beta, self.residuals, step, slopes)
        return promise
