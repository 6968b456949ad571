"""The quantile readout: sets up the problem, picks the penalty, and hands it to a solver."""

from dataclasses import replace
from functools import partial

import numpy as np

from condrisk._backend import MEMORY, to_host, within_free
from condrisk._checks import check_choice, check_count, check_level, check_number
from condrisk.errors import InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._adam import solve_adam
from condrisk.learners.solvers._irls import solve_irls
from condrisk.learners.solvers._newton import solve_newton
from condrisk.learners.solvers._penalty import choose_penalty
from condrisk.learners.solvers._pinball import left_quantile
from condrisk.learners.solvers._pinball_block import PinballBlock
from condrisk.learners.solvers._quantile_problem import NEGLIGIBLE, QuantileProblem, relative
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import check_penalty, fit_ridge, solve_ridge, tries_float32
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
    data: Dataset[Rows],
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
    """Minimise mean w pinball(y - c - layer(z) b) + penalty |b - anchor's b|^2.

    Parameters
    ----------
    layer : HiddenLayer
    data : Dataset of Rows
        With one standardised target. Only "newton" works on a dataset that is not in memory.
    level : float
    penalty : float or "auto"
        For a number the anchor is zero. For "auto" it is the ridge fit of the mean, which has
        learnt from every row and not from the tail alone.
    solver : {"auto", "newton", "irls", "adam"}
    rng : Generator
    start : Readout, optional
        An earlier fit, to start from if it is better than the usual first point.
    memory : int
        The bytes that the hidden layer may take at one time.
    tol, max_iter : optional
        The relative gap at which to stop, and the limit on steps. The solver's own by default.

    Returns
    -------
    readout : Readout
    report : SolverReport
    """
    level, fixed = check_level(level), check_penalty(penalty)
    name = check_choice(solver, "solver", ("auto", *SOLVERS)).replace("auto", "newton")
    solve, loose, tight, limit = SOLVERS[name]
    usual = tight if data.n * layer.width <= _SMALL_CELLS else loose
    tol = usual if tol is None else check_number(tol, "tol", above=0, below=1)
    max_iter = limit if max_iter is None else check_count(max_iter, "max_iter")
    memory, count = check_count(memory, "memory"), data.observations()
    if (
        fixed is None
        and not layer.units
        and count >= _UNPENALISED_ROWS_PER_COLUMN * (layer.width + 1)
    ):
        fixed = 0.0

    problem, beta = _set_up(layer, data, level, fixed, memory)
    if fixed is None:
        fixed, beta = _chosen_penalty(problem, data, beta)
    point, loss = problem.levelled(_nearby(problem, data).point(beta))
    if loss <= NEGLIGIBLE and problem.objective(point.beta) <= NEGLIGIBLE:
        return _readout(layer, point.beta), SolverReport(name, fixed)
    # The least penalty keeps directions that only rounding tells apart from running away.
    problem = replace(problem, penalty=max(fixed, 1e-14 * loss * np.trace(problem.moments)))
    if start is not None:
        earlier = problem.levelled(problem.point(_flattened(start, layer)))[0]
        point = min(earlier, point, key=lambda each: problem.objective(each.beta))
    solution = solve(problem, point, rng, tol, max_iter)
    blur = relative(_rounding_cost(problem, solution.beta), solution.objective)
    if blur > tol:
        problem.block.design.release()
        wide = data.map(partial(PinballBlock, layer, data.n, False, memory))
        problem = replace(problem, blocks=wide, narrow=False)
        solution, blur = solve(problem, problem.point(solution.beta), rng, tol, max_iter), 0.0
    gap = float(max(solution.gap, blur))
    report = SolverReport(name, fixed, solution.iterations, gap, gap <= tol)
    return _readout(layer, solution.beta), report


def _set_up(
    layer: HiddenLayer, data: Dataset[Rows], level: float, penalty: float | None, memory: int
) -> tuple[QuantileProblem, np.ndarray]:
    """The problem, and a first beta: the anchor if `penalty` is None, or else a rough fit."""
    size = max(_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * layer.width)
    few = data.sample(size if data.n > 2 * size else data.n)
    sweep = Sweep(layer, few, few.xp.float64, memory)
    sums = sweep.sums(few.Y)
    spectrum = Spectrum.of(sums.gram, targets=2)
    if penalty is None:
        anchor = beta = _flattened(fit_ridge(layer, data, "auto", memory=memory)[0], layer)
    else:
        mean = solve_ridge(layer, sums, spectrum, None)[0]
        anchor, beta = np.zeros(1 + layer.width), _flattened(mean, layer)
    if penalty is not None and few.n < data.n:
        # Where the scale varies, the quantile is far from parallel to the mean.
        Z = few.block()
        errors = few.Y - mean(Z)
        scale = solve_ridge(layer, sweep.retarget(sums, few.xp.abs(errors)), spectrum, None)[0]
        beta = beta + _multiple(to_host(errors), to_host(scale(Z)), level) * _flattened(
            scale, layer
        )
    narrow = tries_float32(layer, data) and _float32_will_do(sums, spectrum, penalty)
    problem = QuantileProblem(
        blocks=data.map(partial(PinballBlock, layer, data.n, narrow, memory)),
        layer=layer,
        count=data.observations(),
        level=level,
        penalty=penalty or 0.0,
        anchor=anchor,
        moments=sums.gram / sums.gram[0, 0],
        narrow=narrow,
        memory=within_free(memory, few.X),
    )
    return problem, beta


def _nearby(problem: QuantileProblem, data: Dataset[Rows]) -> QuantileProblem:
    """The problem on rows that the caller has, whose residuals cost no pass over a cluster."""
    if isinstance(data, InMemory):
        return problem
    sample = InMemory.of(data.sample())
    block = partial(PinballBlock, problem.layer, sample.n, problem.narrow, problem.memory)
    return replace(problem, blocks=sample.map(block))


def _chosen_penalty(
    problem: QuantileProblem, data: Dataset[Rows], beta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The penalty and a beta near its solution, from a sample, which is every row if they are few.

    The same prior weighs less beside the mean loss of more rows, in proportion.
    """
    trial, sample = problem, data.sample()
    if sample.n < data.n or not isinstance(data, InMemory):
        settings = problem.level, None, problem.memory
        trial, beta = _set_up(problem.layer, InMemory.of(sample), *settings)
    point, loss = trial.levelled(trial.point(beta))
    if loss <= NEGLIGIBLE:
        return 0.0, point.beta
    penalty, beta = choose_penalty(trial, point)
    return penalty * min(1.0, trial.count / problem.count), beta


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


def _rounding_cost(problem: QuantileProblem, beta: np.ndarray) -> float:
    """About how much loss float32 features may cost, through large coefficients.

    Rounding moves the p rows that the fit passes through, and the others' losses mostly cancel.
    """
    if not problem.narrow:
        return 0.0
    rounding = np.finfo(np.float32).eps * np.sqrt(np.diag(problem.moments) @ beta**2)
    return float(0.5 * rounding * (problem.p / problem.n + np.sqrt(problem.tail / problem.n)))


def _readout(layer: HiddenLayer, beta: np.ndarray) -> Readout:
    return Readout(layer, beta[1:, None], beta[:1])


def _flattened(readout: Readout, layer: HiddenLayer) -> np.ndarray:
    if readout.coef.shape != (layer.width, 1):
        raise InputError(
            f"a start or anchor needs coefficients of shape {(layer.width, 1)}; "
            f"got {readout.coef.shape}"
        )
    return np.r_[readout.intercept, readout.coef[:, 0]]
