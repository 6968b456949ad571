"""The quantile readout by Newton steps on the smoothed pinball loss, summed over partitions.

The band narrows until it holds only a few rows, which are fetched and solved exactly while the
others' slopes are held. Meeting the tolerance is not enough to stop, since one machine goes on to
the optimum itself; but ties may keep the band full, so only a few more steps are spent on that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import Array, like, spans, take_rows, to_host
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._dataset import Dataset, add_each
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers import _quantile as local
from condrisk.learners.solvers._blocks import Blocks
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._interior import Subproblem, solve_exactly
from condrisk.learners.solvers._newton import _TETHER, FINE_AIM
from condrisk.learners.solvers._on_datasets import ridge
from condrisk.learners.solvers._pinball import (
    NEGLIGIBLE,
    Problem,
    Solution,
    cholesky,
    pinball,
    relative,
    solve_factored,
)
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import check_penalty
from condrisk.learners.solvers._smooth import _DAMPING, smooth_slopes

_PILOT_TOL = 1e-3
_NARROWING = 4.0
_SPARE_STEPS = 4
_LENGTHS = np.r_[0.0, 2.0 ** np.arange(-9, 4)]
_FETCHED_PER_COLUMN, _FEWEST_FETCHED, _MOST_GROWTH = 20, 3000, 8


def fit_quantile_in_passes(
    data: Dataset[Rows],
    layer: HiddenLayer,
    level: float,
    penalty: float | str,
    tol: float | None,
    max_iter: int | None,
    memory: int,
) -> tuple[Readout, SolverReport]:
    """The objective is that of the local `fit_quantile`, which starts it off on a sample."""
    rows, fixed, count = data.sample(), check_penalty(penalty), data.observations()
    y, anchor = rows.Y[:, 0], None
    if fixed is None and not local.needs_no_penalty(layer, count):
        anchor = ridge(layer, data, "auto", memory)[0]
        fixed, beta = local.penalty_from_sample(layer, rows, y, level, count, memory)
    else:
        fixed = fixed or 0.0
        settings = (level, fixed, "newton", np.random.default_rng(0))
        pilot, _ = local.fit_quantile(layer, rows, y, *settings, memory=memory, tol=_PILOT_TOL)
        beta = local.flattened(pilot, layer)
    problem, _ = local.set_up(layer, rows, y, level, fixed, anchor, memory)
    least = 1e-14 * problem.objective(beta, problem.residuals(beta)) * np.trace(problem.moments)
    problem = replace(problem, penalty=max(fixed, least))
    _, usual, _, limit = local.SOLVERS["newton"]
    tol = tol or usual
    loss = _Loss(layer, level, data.n, memory)
    found = _Newton(data, loss, problem, tol, max_iter or limit).solve(beta)
    gap = float(found.gap)
    return loss.readout(found.beta), SolverReport(
        "newton", fixed, found.iterations, gap, gap <= tol
    )


@dataclass(frozen=True)
class _Loss:
    """The kernels that workers run. Each gives its partition's part of a mean over `n` rows."""

    layer: HiddenLayer
    level: float
    n: int
    memory: int

    def readout(self, *betas: np.ndarray) -> Readout:
        columns = np.column_stack(betas)
        return Readout(self.layer, columns[1:], columns[0])

    def smoothed(self, beta: np.ndarray, band: float, rows: Rows) -> tuple:
        """The loss, the slopes' part of the duality gap, the score, Hessian and rows in band."""
        xp, total = rows.xp, (0.0, 0.0, 0.0, 0.0, 0)
        for A, residuals, shares in self._blocks(beta, rows):
            slopes, losses = (
                smooth_slopes(residuals, self.level, band),
                pinball(residuals, self.level),
            )
            index = xp.nonzero(xp.abs(residuals) < band)[0]
            near = pick(A.T, index) * xp.sqrt(pick(shares, index) / (2 * band))[:, None]
            terms = shares @ losses, shares @ (losses - slopes * residuals), A @ (shares * slopes)
            total = add_each(total, (*terms, near.T @ near, index.shape[0]))
        return tuple(map(to_host, total))

    def along(self, beta: np.ndarray, step: np.ndarray, band: float, rows: Rows) -> Array:
        """The smoothed loss's rate of fall at each of `_LENGTHS` along `step`."""
        fitted = rows.evaluated(self.readout(beta, step))
        residuals, moves = rows.Y[:, 0] - fitted[:, 0], rows.xp.asarray(fitted[:, 1], copy=True)
        weighted = moves * rows.weights / self.n
        slopes = (smooth_slopes(residuals - t * moves, self.level, band) for t in _LENGTHS.tolist())
        return np.array([float(weighted @ each) for each in slopes])

    def nearest(self, beta: np.ndarray, size: int, rows: Rows) -> tuple:
        """The loss, the score, and the `size` rows nearest the fit as (residual, share, Z)."""
        xp, total, found = rows.xp, (0.0, 0.0), []
        for A, residuals, shares in self._blocks(beta, rows):
            slopes = self.level - xp.astype(residuals < 0, xp.float64)
            total = add_each(total, (shares @ (slopes * residuals), A @ (shares * slopes)))
            found.append(to_host(residuals))
        residuals = np.concatenate(found)
        index = _nearest(residuals, size)
        Z = to_host(rows.scaler(take_rows(rows.X, index)))
        table = np.column_stack([residuals[index], to_host(rows.weights)[index] / self.n, Z])
        return *map(to_host, total), table

    def _blocks(self, beta: np.ndarray, rows: Rows) -> Iterator[tuple[Array, ...]]:
        blocks = Blocks(self.layer, rows.X, rows.xp.float64, rows.scaler, memory=self.memory)
        vector, shares = like(beta, rows.Y), rows.weights / like(self.n, rows.Y)
        for span in spans(rows.n, blocks.size):
            A = blocks(rows.X[span, :])
            yield A, rows.Y[span, 0] - vector @ A, shares[span]


def _nearest(residuals: np.ndarray, size: int) -> np.ndarray:
    """Ties go to the earlier row, so that the partitioning cannot matter."""
    return np.sort(np.argsort(np.abs(residuals), kind="stable")[:size])


def _add_nearest(size: int, first: tuple, second: tuple) -> tuple:
    table = np.vstack([first[2], second[2]])
    return *add_each(first[:2], second[:2]), table[_nearest(table[:, 0], size)]


@dataclass(frozen=True)
class _Newton:
    """`pilot` is the problem on the sample. It lends its penalty, and shapes the steps."""

    data: Dataset[Rows]
    loss: _Loss
    pilot: Problem
    tol: float
    max_iter: int

    def solve(self, beta: np.ndarray) -> Solution:
        pilot, size = self.pilot, max(_FETCHED_PER_COLUMN * beta.size, _FEWEST_FETCHED)
        if self.loss.n <= size:
            return self._finish(beta, size, 0)
        share = max(pilot.tail, 3 * beta.size / pilot.design.n)
        band = pilot.band(pilot.residuals(beta), share)
        aim, spare = FINE_AIM * self.tol, _SPARE_STEPS
        for steps in range(1, self.max_iter + 1):
            kernel = partial(self.loss.smoothed, beta, band)
            loss, slack, score, hessian, inside = self.data.total(kernel, add_each)
            curvature = hessian[0, 0] or pilot.tail / band
            hessian = hessian + _DAMPING * curvature * pilot.moments + np.diag(pilot.ridge)
            downhill = score - pilot.pull(beta)
            step = solve_factored(cholesky(hessian), downhill)
            # Twice the fall that the step promises allows for the gradient that is left.
            left, objective = float(step @ downhill), float(loss) + self._penalty(beta)
            gap = relative(slack + left, objective)
            spare -= gap <= self.tol
            if gap <= aim or (gap <= self.tol and spare < 0) or steps == self.max_iter:
                break
            settled = left <= 0.5 * slack
            beta = beta + step * self._length(beta, step, band)
            if settled and inside <= size:
                return self._finish(beta, size, steps)
            if settled and slack > 0.5 * aim * objective:
                band /= _NARROWING
        return Solution(beta, steps, gap)

    def _penalty(self, beta: np.ndarray) -> float:
        return 0.5 * float(self.pilot.pull(beta) @ (beta - self.pilot.anchor))

    def _length(self, beta: np.ndarray, step: np.ndarray, band: float) -> float:
        """Where the derivative along `step`, which rises, crosses zero."""
        falls = self.data.total(partial(self.loss.along, beta, step, band))
        rises = self.pilot.pull(beta) @ step + _LENGTHS * (self.pilot.ridge @ step**2) - falls
        return float(np.interp(0.0, np.maximum.accumulate(rises), _LENGTHS))

    def _finish(self, beta: np.ndarray, size: int, steps: int) -> Solution:
        best, lowest, bound, most, tether = beta, np.inf, 0.0, _MOST_GROWTH * size, _TETHER
        while True:
            steps += 1
            kernel = partial(self.loss.nearest, beta, size)
            loss, score, table = self.data.total(kernel, partial(_add_nearest, size))
            objective = float(loss) + self._penalty(beta)
            overshot = objective > lowest
            if not overshot:
                best, lowest = beta, objective
            gap = relative(lowest - bound, lowest)
            if gap <= self.tol or steps >= self.max_iter:
                return Solution(best, steps, gap)
            if overshot:
                tether *= 10 if size == most else 1
                beta, size = best, min(2 * size, most)
                continue
            beta, floor = self._resolve(beta, objective, score, table, tether)
            bound = max(bound, floor)

    def _resolve(
        self, beta: np.ndarray, objective: float, score: Array, table: np.ndarray, tether: float
    ) -> tuple[np.ndarray, float]:
        """The minimum with the other rows' slopes held, which is a bound on the true one."""
        pilot, level, residuals, shares = self.pilot, self.loss.level, table[:, 0], table[:, 1]
        A = np.column_stack([np.ones(len(table)), self.loss.layer(table[:, 2:])])
        guess = level - (residuals < 0)
        held, density = score - (shares * guess) @ A, pilot.density(pilot.residuals(beta))
        whitener = pilot.whitener(density)
        tether = 0.0 if len(table) == self.loss.n else tether * density
        curvature = (whitener.T * pilot.ridge) @ whitener + tether * np.eye(beta.size)
        push = (held - pilot.pull(beta)) @ whitener
        task = Subproblem(A @ whitener, residuals, shares, level, push, curvature)
        aim = max(FINE_AIM * self.tol * objective, 0.1 * NEGLIGIBLE)
        x, slopes = solve_exactly(task, guess, aim)
        step = whitener @ x
        change = shares @ (slopes * (residuals - A @ step) - guess * residuals) - held @ step
        change += self._penalty(beta + step) - self._penalty(beta)
        leftover = (held + (shares * slopes) @ A - pilot.pull(beta + step)) @ whitener
        return beta + step, float(objective + change - np.linalg.norm(leftover) * np.linalg.norm(x))
