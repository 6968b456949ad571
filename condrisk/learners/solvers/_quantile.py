"""The quantile readout: sets up the problem, picks the penalty, and hands it to a solver."""

from dataclasses import replace

import numpy as np

from condrisk._backend import MEMORY, Array, filled, take_rows, to_host
from condrisk._checks import check_choice, check_count, check_level, check_number
from condrisk.errors import InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import MANY_ROWS, spread_out
from condrisk.learners.data._weights import observations
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._adam import solve_adam
from condrisk.learners.solvers._design import Design
from condrisk.learners.solvers._irls import solve_irls
from condrisk.learners.solvers._newton import solve_newton
from condrisk.learners.solvers._penalty import choose_penalty
from condrisk.learners.solvers._pinball import NEGLIGIBLE, Problem, left_quantile
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import check_penalty, fit_ridge, solve_ridge, worth_float32
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, Sweep

# name: the solver, its tolerance on large and on small problems, and its limit on iterations
SOLVERS = {
    "newton": (solve_newton, 1e-6, 1e-11, 100),
    "irls": (solve_irls, 1e-5, 1e-9, 500),
    "adam": (solve_adam, 1e-2, 1e-2, 1000),
}
_SMALL_CELLS = 20_000
_PILOT_ROWS_PER_COLUMN = 8
_MIN_PILOT_ROWS = 2000
_UNPENALISED_ROWS_PER_COLUMN = 50


def fit_quantile(
    layer: HiddenLayer,
    rows: Rows,
    y: Array,
    level: float,
    penalty: float | str,
    solver: str,
    rng: np.random.Generator,
    *,
    start: Readout | None = None,
    memory: int = MEMORY,
    tol: float | None = None,
    max_iter: int | None = None,
) -> tuple[Readout, SolverReport]:
    """Minimise mean w pinball(y - c - layer(z) b) + penalty |b - anchor's b|^2; y is (n,).

    For a numeric penalty the anchor is zero. For "auto" it is the ridge fit of the mean, which
    has learnt from every row and not from the tail alone.
    """
    level, fixed = check_level(level), check_penalty(penalty)
    name = check_choice(solver, "solver", ("auto", *SOLVERS)).replace("auto", "newton")
    solve, loose, tight, limit = SOLVERS[name]
    usual = tight if rows.n * layer.width <= _SMALL_CELLS else loose
    tol = usual if tol is None else check_number(tol, "tol", above=0, below=1)
    max_iter = limit if max_iter is None else check_count(max_iter, "max_iter")
    memory, count = check_count(memory, "memory"), observations(rows.weights, rows.n)
    if fixed is None and needs_no_penalty(layer, count):
        fixed = 0.0
    anchor = None
    if fixed is None:
        anchor = fit_ridge(layer, rows, y[:, None], "auto", memory=memory)[0]

    problem, beta = set_up(layer, rows, y, level, fixed, anchor, memory)
    beta, loss = _levelled(problem, beta)
    if loss <= NEGLIGIBLE:
        return Readout(layer, beta[1:, None], beta[:1]), SolverReport(name, fixed or 0.0)
    if fixed is None and rows.n > MANY_ROWS:
        index = spread_out(rows.n, MANY_ROWS)
        sample = rows.take(index), take_rows(y, index)
        fixed, beta = penalty_from_sample(layer, *sample, level, count, memory)
    elif fixed is None:
        fixed, beta = choose_penalty(problem, beta)
    # The least penalty keeps directions that only rounding tells apart from running away.
    problem = replace(problem, penalty=max(fixed, 1e-14 * loss * np.trace(problem.moments)))
    if start is not None:
        points = (_levelled(problem, flattened(start, layer)), _levelled(problem, beta))
        beta = min(points, key=lambda point: point[1])[0]
    solution = solve(problem, beta, rng, tol, max_iter)
    beta, loss = _levelled(problem, solution.beta)
    if _blurred(problem, solution.beta, tol * loss):
        problem.design.release()
        problem = replace(problem, design=Design(layer, rows, rows.xp.float64, memory))
        solution = solve(problem, solution.beta, rng, tol, max_iter)
        beta, _ = _levelled(problem, solution.beta)
    gap = float(solution.gap)
    report = SolverReport(name, fixed, solution.iterations, gap, gap <= tol)
    return Readout(layer, beta[1:, None], beta[:1]), report


def needs_no_penalty(layer: HiddenLayer, count: float) -> bool:
    """Whether "auto" means none: the fit is linear, and observations are plenty."""
    return not layer.units and count >= _UNPENALISED_ROWS_PER_COLUMN * (layer.width + 1)


def penalty_from_sample(
    layer: HiddenLayer, rows: Rows, y: Array, level: float, count: float, memory: int
) -> tuple[float, np.ndarray]:
    """The penalty for `count` observations, and a first point, from a sample of them alone.

    The same prior weighs less beside the mean loss of more rows, in proportion.
    """
    anchor = fit_ridge(layer, rows, y[:, None], "auto", memory=memory)[0]
    problem, beta = set_up(layer, rows, y, level, None, anchor, memory)
    beta, loss = _levelled(problem, beta)
    if loss <= NEGLIGIBLE:
        return 0.0, beta
    penalty, beta = choose_penalty(problem, beta)
    return penalty * min(1.0, problem.count / count), beta


def set_up(
    layer: HiddenLayer,
    rows: Rows,
    y: Array,
    level: float,
    penalty: float | None,
    anchor: Readout | None,
    memory: int,
) -> tuple[Problem, np.ndarray]:
    """The problem, and a first point: the anchor, or else a fit to a sample."""
    xp, (few, targets) = rows.xp, _pilot(layer, rows, y)
    sweep = Sweep(layer, few, xp.float64, memory)
    sums = sweep.sums(targets)
    spectrum = Spectrum.of(sums.gram)
    first = solve_ridge(layer, sums, spectrum, None)[0] if anchor is None else anchor
    narrow = worth_float32(layer, rows.n) and _float32_will_do(sums, spectrum, penalty)
    beta = flattened(first, layer)
    if anchor is None and few.n < rows.n:
        # Where the scale varies, the quantile is far from parallel to the mean.
        Z = few.block()
        errors = targets - first(Z)
        scale = solve_ridge(layer, sweep.retarget(sums, xp.abs(errors)), spectrum, None)[0]
        beta = beta + _multiple(to_host(errors), to_host(scale(Z)), level) * flattened(scale, layer)
    problem = Problem(
        design=Design(layer, rows, xp.float32 if narrow else xp.float64, memory),
        y=y,
        shares=filled((rows.n,), 1 / rows.n, y) if rows.weights is None else rows.weights / rows.n,
        count=observations(rows.weights, rows.n),
        level=level,
        penalty=penalty or 0.0,
        anchor=np.zeros_like(beta) if anchor is None else beta,
        moments=sums.gram / sums.gram[0, 0],
    )
    return problem, beta


def _pilot(layer: HiddenLayer, rows: Rows, y: Array) -> tuple[Rows, Array]:
    size = max(_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * layer.width)
    if rows.n > 2 * size:
        index = spread_out(rows.n, size)
        rows, y = rows.take(index), take_rows(y, index)
    return rows, y[:, None]


def _multiple(errors: np.ndarray, scales: np.ndarray, level: float) -> float:
    """The multiple of `scales` with the least pinball loss. A fitted scale may dip below zero."""
    scales = np.maximum(scales[:, 0], max(0.1 * np.abs(errors).mean(), NEGLIGIBLE))
    return left_quantile(errors[:, 0] / scales, scales, level)


def _float32_will_do(sums: Sums, spectrum: Spectrum, penalty: float | None) -> bool:
    """Whether the residuals and the weakest direction stand clear of float32's rounding."""
    if not spectrum.values.size or spectrum.project(sums)[1][0] < 1e-3:
        return False
    smallest = spectrum.values[0] if spectrum.values.size == spectrum.means.size else 0.0
    return penalty is None or smallest + penalty > 1e-10 * spectrum.values[-1]


def _blurred(problem: Problem, beta: np.ndarray, allowed: float) -> bool:
    """Whether float32 features, through large coefficients, may cost more loss than `allowed`.

    Rounding moves the p rows that the fit passes through, and the others' losses mostly cancel.
    """
    design = problem.design
    if design.dtype == design.xp.float64:
        return False
    rounding = np.finfo(np.float32).eps * np.sqrt(np.diag(problem.moments) @ beta**2)
    cost = 0.5 * rounding * (design.p / design.n + np.sqrt(problem.tail / design.n))
    return bool(cost > allowed)


def _levelled(problem: Problem, beta: np.ndarray) -> tuple[np.ndarray, float]:
    """beta with its best intercept (the least, if several tie), and the objective there."""
    residuals = problem.residuals(beta)
    shift = left_quantile(to_host(residuals), to_host(problem.shares), problem.level)
    beta = np.r_[beta[0] + shift, beta[1:]]
    return beta, problem.objective(beta, residuals - shift)


def flattened(readout: Readout, layer: HiddenLayer) -> np.ndarray:
    if readout.coef.shape != (layer.width, 1):
        raise InputError(
            f"a start or anchor needs coefficients of shape {(layer.width, 1)}; "
            f"got {readout.coef.shape}"
        )
    return np.r_[readout.intercept, readout.coef[:, 0]]
