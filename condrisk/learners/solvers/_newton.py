"""The banded Newton solver for a quantile readout, in memory or on Dask.

Steps on the smoothed loss, in a band that narrows as the fit improves, settle which side of the
quantile most rows are on. The rows still in doubt then come to the caller and are solved exactly
while the others' slopes are held, as in Portnoy and Koenker's preprocessing. Any row whose held
slope turns out wrong joins them, until the duality gap closes.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import Array, filled, like, namespace, take_rows, to_host
from condrisk.learners.data._dataset import add_each
from condrisk.learners.data._rows import Scaler
from condrisk.learners.solvers._design import rows_within
from condrisk.learners.solvers._interior import Subproblem, solve_exactly
from condrisk.learners.solvers._pinball import left_quantile, pinball
from condrisk.learners.solvers._pinball_block import PinballBlock
from condrisk.learners.solvers._quantile_problem import (
    LEAST_BAND_SHARE,
    NEGLIGIBLE,
    Point,
    QuantileProblem,
    Solution,
    relative,
    shifted,
)

_BAND_ROWS_PER_COLUMN = 5
_MIN_BAND_ROWS = 500
_SMOOTH_STEPS = 40
_SETTLED_MOVE, _SMALL_MOVE = 0.1, 0.5
# A slight pull towards the current point keeps the rows in doubt from running off unbounded.
_TETHER = 1e-5
_FINEST_AIM, _COARSEST_AIM, _ROWS_PER_COLUMN_TO_REFINE = 1e-3, 0.7, 250


@dataclass(frozen=True)
class _Slopes:
    """Every row's slope, which is its dual variable, in a form that is small enough to send.

    They are those of the smoothed loss at `beta`, but for the `values` at the rising `positions`.
    """

    beta: np.ndarray
    level: float
    band: float
    positions: np.ndarray
    values: np.ndarray

    def of(self, block: PinballBlock) -> tuple[np.ndarray, np.ndarray]:
        """The block's slopes on the host, and the index of those that were solved for."""
        slopes = np.array(to_host(block.slopes(self.beta, self.level, self.band)))
        span = slice(*np.searchsorted(self.positions, [block.first, block.first + slopes.size]))
        index = self.positions[span] - block.first
        slopes[index] = self.values[span]
        return slopes, index

    def updated(self, positions: np.ndarray, values: np.ndarray) -> "_Slopes":
        merged, first = np.unique(np.r_[positions, self.positions], return_index=True)
        return replace(self, positions=merged, values=np.r_[values, self.values][first])


@dataclass(frozen=True)
class _Doubtful:
    """Rows for the exact solve, by rising position. All but their inputs X are on the host.

    `errors` are the rows' parts of the duality gap, and `solved` marks those that were solved for.
    """

    X: Array
    scaler: Scaler
    positions: np.ndarray
    residuals: np.ndarray
    shares: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    solved: np.ndarray

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return self.positions, self.residuals, self.shares, self.slopes, self.errors, self.solved


@dataclass(frozen=True)
class _Selection:
    """Which rows are in doubt: at most `capacity`, of three kinds.

    First come the `nearest` to the quantile, and the `worst` of those whose held slope is wrong.
    Rows that were solved for before fill the room that is left. No row past `reach` counts as
    near, so that a block offers little more than its own part of the nearest.
    """

    nearest: int
    reach: float
    worst: int
    capacity: int

    def among(self, residuals: np.ndarray, errors: np.ndarray, solved: np.ndarray) -> np.ndarray:
        sizes = np.abs(residuals)
        near = _least(sizes, sizes <= self.reach, self.nearest)
        added = np.union1d(near, _least(-errors, (errors > 0) & ~solved, self.worst))
        spare = solved.copy()
        spare[added] = False
        return np.union1d(added, _least(sizes, spare, self.capacity - added.size))

    def add(self, first: tuple, second: tuple) -> tuple:
        """Add up two results of `_review`, and choose again among their rows."""
        one, other = first[-1], second[-1]
        columns = [np.concatenate(pair) for pair in zip(one.columns, other.columns, strict=True)]
        index = self.among(columns[1], *columns[-2:])
        X = take_rows(namespace(one.X).concat([one.X, other.X]), index)
        rows = _Doubtful(X, one.scaler, *(column[index] for column in columns))
        return *add_each(first[:-1], second[:-1]), rows


def solve_newton(
    problem: QuantileProblem, point: Point, rng: np.random.Generator, tol: float, max_iter: int
) -> Solution:
    """Solve from `point`. The gap bounds how far the objective is above its minimum."""
    n, p, capacity = problem.n, problem.p, rows_within(problem.memory, problem.p)
    size = max(_BAND_ROWS_PER_COLUMN * p, _MIN_BAND_ROWS)
    # A band of fixed size would be ever narrower on more rows, and take ever more steps.
    size = max(size, min(int(LEAST_BAND_SHARE * n), capacity // 3))
    capacity, beta, band, steps = max(capacity, 3 * size), point.beta, np.inf, 0
    if n > 2 * size:
        point, beta, band, steps = _settle(
            problem, point, size, tol, min(_SMOOTH_STEPS, max_iter - 1)
        )
    slopes = _Slopes(beta, problem.level, band, np.empty(0, np.int64), np.empty(0))
    nearest, worst = size + size // 2 if n > 2 * size else n, 0
    # The more rows there are to a coefficient, the less the exact solve costs beside a pass. It
    # then goes on to the optimum itself, which does not depend on the way there.
    aim = tol * np.clip((_ROWS_PER_COLUMN_TO_REFINE * p / n) ** 3, _FINEST_AIM, _COARSEST_AIM)
    best, lowest, bound, allowance, whitener = beta, np.inf, 0.0, np.inf, None
    while True:
        share = max(2 * nearest / n, LEAST_BAND_SHARE)
        reach = np.inf if share >= 1 else _smallest(np.abs(point.residuals), share)
        selection = _Selection(nearest, reach * 2 * nearest / n / share, worst, capacity)
        sides, error, below, first_score, rows = problem.blocks.total(
            partial(_review, beta, slopes, selection), selection.add
        )
        objective = problem.objective(beta, sides)
        if objective < lowest:
            best, lowest = shifted(beta, _shift(problem.level, below, rows, selection)), objective
        bound = max(bound, objective - error - allowance)
        gap, size = relative(lowest - bound, lowest), rows.positions.size
        if gap <= tol or steps >= max_iter or (rows.solved.sum() == n and steps >= 3):
            return Solution(best, lowest, max(steps, 1), gap)
        if whitener is None:
            score, density = first_score, problem.density(sides)
            whitener = problem.whitener(density)
        beta, found, score, allowance = _resolve(
            problem, beta, score, rows, whitener, density, max(aim * lowest, 0.1 * NEGLIGIBLE)
        )
        slopes, steps = slopes.updated(rows.positions, found), steps + 1
        nearest = n if size == n else max(2 * size // 3, p)
        worst = min(max(size, p), capacity // 3)


def _settle(
    problem: QuantileProblem, point: Point, size: int, tol: float, max_steps: int
) -> tuple[Point, np.ndarray, float, int]:
    """Descend on the smoothed loss, with about `size` rows in the band.

    Returns the last point that was sampled, the last beta, the band and the steps taken.
    """
    share = min(size / problem.n, max(problem.tail, 3 * problem.p / problem.n))
    beta, band, length, last = point.beta, point.band(share), 0.0, 0.0
    for steps in range(max_steps):
        newton = problem.newton_step(beta, band)
        # A fall of share band k^2 / 4 moves the fit by k bands.
        move = np.sqrt(max(4 * newton.fall / (share * band), 0.0))
        if move <= _SETTLED_MOVE:
            return point, beta, band, steps
        # While whole steps keep their promise, a line search is a pass for nothing.
        if abs(length - 1) < 0.25 and newton.fall < last / 10:
            beta = beta + newton.step
        else:
            point, length = problem.smooth_search(beta, newton.step, band)
            beta, band = point.beta, point.band(share)
        last = newton.fall
        # After a small move, the rows left on the wrong side cost less than that move gained.
        if move <= _SMALL_MOVE and newton.fall <= 2 * tol * newton.objective:
            return point, beta, band, steps + 1
    return point, beta, band, max_steps


def _review(beta: np.ndarray, held: _Slopes, selection: _Selection, block: PinballBlock) -> tuple:
    """The residuals' sides, the duality gap, the weight below the fit, the score, and rows.

    The score is given only before the first solve. After that the caller keeps track of it.
    """
    slopes, index = held.of(block)
    score = 0.0 if held.positions.size else block.score(like(slopes, block.y))
    sides = block.sides(block.residuals(beta))
    residuals, shares = to_host(block.residuals(beta)), to_host(block.shares)
    errors = shares * (pinball(residuals, held.level) - slopes * residuals)
    solved = np.zeros(slopes.size, bool)
    solved[index] = True
    index = selection.among(residuals, errors, solved)
    columns = (column[index] for column in (residuals, shares, slopes, errors, solved))
    X = take_rows(block.rows.X, index)
    rows = _Doubtful(X, block.rows.scaler, block.first + index, *columns)
    return sides, errors.sum(), shares[residuals < 0].sum(), score, rows


def _shift(level: float, below: float, rows: _Doubtful, selection: _Selection) -> float:
    """The best change of intercept (the least, if several tie) within the nearest residuals."""
    sizes = np.abs(rows.residuals)
    near = _least(sizes, sizes <= selection.reach, selection.nearest)
    residuals, shares = rows.residuals[near], rows.shares[near]
    if not near.size:
        return 0.0
    share = (level - below + shares[residuals < 0].sum()) / shares.sum()
    if share <= 0 or share > 1 + 1e-12:
        return float(min(residuals.min(), 0.0) if share <= 0 else max(residuals.max(), 0.0))
    return left_quantile(residuals, shares, share)


def _resolve(
    problem: QuantileProblem,
    beta: np.ndarray,
    score: np.ndarray,
    rows: _Doubtful,
    whitener: np.ndarray,
    density: float,
    aim: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Solve for beta, the slopes of `rows` and the score, to a duality gap of `aim`.

    Also returns an allowance for the gradient that the tether, or an unfinished solve, leaves.
    """
    xp, size = namespace(rows.X), rows.positions.size
    units = problem.layer(rows.scaler(rows.X, xp.float32 if problem.narrow else xp.float64))
    A = xp.concat([filled((size, 1), 1.0, units, xp.float64), xp.astype(units, xp.float64)], axis=1)
    residuals, shares, guess = (like(v, A) for v in (rows.residuals, rows.shares, rows.slopes))
    tether = 0.0 if size == problem.n else _TETHER * density
    held = score - to_host((shares * guess) @ A) if tether else np.zeros(problem.p)
    curvature = (whitener.T * problem.ridge) @ whitener + tether * np.eye(problem.p)
    push = (held - problem.pull(beta)) @ whitener
    task = Subproblem(A @ like(whitener, A), residuals, shares, problem.level, push, curvature)
    x, found = solve_exactly(task, guess, aim, narrow=problem.narrow and tether > 0)
    beta, score = beta + whitener @ x, held + to_host((shares * found) @ A)
    leftover = np.linalg.norm((score - problem.pull(beta)) @ whitener)
    # The way still to go is taken as the step just made, and the one that the leftover asks for.
    allowance = float(leftover * (np.linalg.norm(x) + leftover / density))
    return beta, to_host(found), score, allowance


def _smallest(values: np.ndarray, share: float) -> float:
    """The value with `share` of the others below it."""
    rank = int(share * values.size)
    return float(np.partition(values, rank)[rank])


def _least(values: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` smallest of the `allowed` values."""
    index = np.flatnonzero(allowed)
    if count >= index.size:
        return index
    return index[np.argpartition(values[index], max(count, 0))[: max(count, 0)]]
