"""The banded Newton solver.

Steps on the smoothed loss, in a band that narrows as the fit improves, settle which side of the
quantile most rows are on. The rows still in doubt are then solved exactly while the others' slopes
are held, as in Portnoy and Koenker's preprocessing. Any row whose held slope turns out wrong
joins them, until the duality gap closes.
"""

import numpy as np

from condrisk._backend import Array, like, to_host
from condrisk.learners.data._sampling import MANY_ROWS
from condrisk.learners.solvers._interior import Subproblem, solve_exactly
from condrisk.learners.solvers._pinball import NEGLIGIBLE, Problem, Solution, pinball, relative
from condrisk.learners.solvers._smooth import Descent, smooth_slopes

_BAND_ROWS_PER_COLUMN = 5
_MIN_BAND_ROWS = 500
_LEAST_BAND_SHARE = 0.005
_SMOOTH_STEPS = 40
_SETTLED_MOVE, _SMALL_MOVE = 0.1, 0.5
# A slight pull towards the current point keeps the rows in doubt from running off unbounded.
_TETHER = 1e-5
_AIM = 0.7

FINE_AIM = 1e-3
"""The share of the tolerance that the exact step aims for on many rows, where it costs little.

The fit then lands on the optimum itself, and does not depend on the way there.
"""


def solve_newton(
    problem: Problem,
    beta: np.ndarray,
    rng: np.random.Generator,
    tol: float,
    max_iter: int,
) -> Solution:
    """The gap is the duality gap: a bound on how far the objective is above its minimum."""
    design = problem.design
    size = max(_BAND_ROWS_PER_COLUMN * design.p, _MIN_BAND_ROWS)
    # A band of fixed size would be ever narrower on more rows, and take ever more steps.
    size = max(size, min(int(_LEAST_BAND_SHARE * design.n), design.capacity // 3))
    descent = Descent(problem, beta, problem.residuals(beta))
    if design.n <= 2 * size:
        steps, doubtful = 0, np.arange(design.n)
    else:
        steps = _settle(problem, descent, size, tol, min(_SMOOTH_STEPS, max_iter - 1))
        doubtful = _least(np.abs(to_host(descent.residuals)), size + size // 2)
    best, lowest = descent.beta, problem.objective(descent.beta, descent.residuals)
    density, capacity, bound = (
        problem.density(descent.residuals),
        max(design.capacity, 3 * size),
        0.0,
    )
    whitener = problem.whitener(density)
    while steps < max_iter and relative(lowest - bound, lowest) > tol:
        steps += 1
        whole = doubtful.size == design.n
        aim = max((FINE_AIM if design.n > MANY_ROWS else _AIM) * tol * lowest, 0.1 * NEGLIGIBLE)
        doubt = _resolve(problem, descent, doubtful, whitener, density, aim)
        objective = problem.objective(descent.beta, descent.residuals)
        if objective < lowest:
            best, lowest = descent.beta, objective
        errors = to_host(_slope_errors(problem, descent))
        bound = max(bound, objective - errors.sum() - doubt)
        if relative(lowest - bound, lowest) <= tol or (whole and steps >= 3):
            break
        doubtful = _widened(doubtful, errors, to_host(descent.residuals), capacity)
    return Solution(best, max(steps, 1), relative(lowest - bound, lowest))


def _settle(problem: Problem, descent: Descent, size: int, tol: float, max_steps: int) -> int:
    """Descend on the smoothed loss, with about `size` rows in the band. Returns the steps taken."""
    design, steps, settled = problem.design, 0, False
    share = min(size / design.n, max(problem.tail, 3 * design.p / design.n))
    band = problem.band(descent.residuals, share)
    while steps < max_steps and not settled:
        # A fall of share band k^2 / 4 moves the fit by k bands.
        fall = descent.advance(problem, band, share * band * _SETTLED_MOVE**2 / 4)
        if not fall:
            break
        # After a small move, the rows left on the wrong side cost less than that move gained.
        if fall <= share * band * _SMALL_MOVE**2 / 4:
            settled = fall <= 2 * tol * problem.objective(descent.beta, descent.residuals)
        band = problem.band(descent.residuals, share)
        steps += 1
    descent.set_slopes(problem, smooth_slopes(descent.residuals, problem.level, band))
    return steps


def _resolve(
    problem: Problem,
    descent: Descent,
    doubtful: np.ndarray,
    whitener: np.ndarray,
    density: float,
    aim: float,
) -> float:
    """Solve for beta and the slopes of the doubtful rows.

    Returns an allowance for the gradient that the tether, or an unfinished solve, leaves over.
    """
    design, y = problem.design, problem.y
    tether = 0.0 if doubtful.size == design.n else _TETHER * density
    slopes = np.array(to_host(descent.slopes))
    shares, residuals = (like(to_host(v)[doubtful], y) for v in (problem.shares, descent.residuals))
    A = design.take(like(doubtful, y, design.xp.int64))
    guess = like(slopes[doubtful], y)
    held = descent.score - to_host((shares * guess) @ A) if tether else np.zeros(design.p)
    curvature = (whitener.T * problem.ridge) @ whitener + tether * np.eye(design.p)
    push = (held - problem.pull(descent.beta)) @ whitener
    task = Subproblem(A @ like(whitener, y), residuals, shares, problem.level, push, curvature)
    x, found = solve_exactly(task, guess, aim)
    slopes[doubtful] = to_host(found)
    descent.slopes, descent.score = like(slopes, y), held + to_host((shares * found) @ A)
    descent.beta = descent.beta + whitener @ x
    descent.residuals = descent.residuals - design.times(whitener @ x)
    leftover = np.linalg.norm((descent.score - problem.pull(descent.beta)) @ whitener)
    # The way still to go is taken as the step just made, and the one that the leftover asks for.
    return float(leftover * (np.linalg.norm(x) + leftover / density))


def _slope_errors(problem: Problem, descent: Descent) -> Array:
    """Each row's part of the duality gap: zero where its slope is that of its loss."""
    loss = pinball(descent.residuals, problem.level)
    return problem.shares * (loss - descent.slopes * descent.residuals)


def _widened(
    doubtful: np.ndarray, errors: np.ndarray, residuals: np.ndarray, capacity: int
) -> np.ndarray:
    """`doubtful` with the worst of the wrongly held rows, and those now nearest the quantile."""
    size = doubtful.size
    errors[doubtful] = 0.0
    worst = _least(-errors, min(size, capacity // 3))
    added = np.union1d(worst[errors[worst] > 0], _least(np.abs(residuals), 2 * size // 3))
    kept = np.setdiff1d(doubtful, added)
    return np.union1d(added, kept[_least(np.abs(residuals[kept]), capacity - added.size)])


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` smallest values, in increasing order of position."""
    if count >= values.size:
        return np.arange(values.size)
    return np.sort(np.argpartition(values, count)[:count])
