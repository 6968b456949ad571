"""Iteratively reweighted least squares, after Nguyen (2020), appendix 9.5.

A row's weight is level / |e| above the fit and (1 - level) / |e| below, with |e| floored. The
least-squares step takes twice the penalty, since w e^2 has twice the slope of the pinball loss.

Three changes speed it up and leave its fixed point where it was: the light rows' part of the Gram
matrix comes from a sample, steps are made conjugate, and each is stretched by a line search.
"""

from functools import partial

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._factors import cholesky, solve_factored
from condrisk.learners.solvers._quantile_problem import (
    NEGLIGIBLE,
    Point,
    QuantileProblem,
    Solution,
    relative,
)

_HEAVY_ROWS_PER_COLUMN = 4
_MIN_HEAVY_ROWS = 1000
_FLOOR_DECAY = 0.8
_WINDOW = 10


def solve_irls(
    problem: QuantileProblem, point: Point, rng: np.random.Generator, tol: float, max_iter: int
) -> Solution:
    """In memory only. The gap is the objective's relative range over the last ten steps."""
    block, beta = problem.block, point.beta
    history = [problem.objective(beta)]
    floor, gap = history[0], 1.0
    step, last_downhill, last_fall = np.zeros_like(beta), np.zeros_like(beta), np.inf
    while len(history) <= max_iter and gap > tol:
        floor = max(_FLOOR_DECAY * floor, tol * history[-1], NEGLIGIBLE)
        slopes = partial(_slopes, level=problem.level, floor=floor)
        residuals = block.residuals(beta)
        downhill = block.score(slopes(residuals)) - problem.pull(beta)
        gram = _weighted_gram(problem, residuals, floor)
        plain = solve_factored(cholesky(gram + np.diag(problem.ridge)), downhill)
        # Polak and Ribiere's rule, dropped whenever it would not go downhill.
        step = plain + max(0.0, plain @ (downhill - last_downhill) / last_fall) * step
        step = step if step @ downhill > 0 else plain
        last_downhill, last_fall = downhill, plain @ downhill or np.inf
        beta = problem.line_search(beta, step, slopes)[0].beta
        history.append(problem.objective(beta))
        gap = relative(np.ptp(history[-_WINDOW - 1 :]), history[-1])
        if len(history) <= _WINDOW and history[-1] > NEGLIGIBLE:
            gap = max(gap, 1.0)
    return Solution.levelled(problem, beta, len(history) - 1, gap)


def _slopes(residuals: Array, level: float, floor: float) -> Array:
    """Weight times residual."""
    xp = namespace(residuals)
    signs = xp.clip(residuals / floor, -1.0, 1.0)
    return (level - 0.5) * xp.abs(signs) + 0.5 * signs


def _weighted_gram(problem: QuantileProblem, residuals: Array, floor: float) -> np.ndarray:
    design, xp = problem.block.design, namespace(residuals)
    sides = 0.5 + (problem.level - 0.5) * xp.sign(residuals)
    weights = problem.block.shares * sides / xp.clip(xp.abs(residuals), floor, np.inf)
    size = max(_HEAVY_ROWS_PER_COLUMN * design.p, _MIN_HEAVY_ROWS)
    if design.n <= 2 * size:
        return design.gram(xp.nonzero(weights)[0], weights)
    heavy = xp.nonzero(weights >= xp.sort(weights, stable=False)[-size])[0]
    weights_of_heavy = pick(weights, heavy)
    light = max(0.0, float(xp.sum(weights) - xp.sum(weights_of_heavy)))
    return design.gram(heavy, weights_of_heavy) + light * problem.moments
