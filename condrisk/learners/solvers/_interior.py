"""The exact pinball problem on a few rows, by Mehrotra's primal-dual Newton method.

Residuals are split as over - under, both positive. A row's slope is level - 1 + a, with
a + b = 1, both positive. At the optimum over b = under a = 0.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace, to_host
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.solvers._factors import cholesky, solve_factored

_MAX_STEPS = 60
_TO_BOUNDARY = 0.9995
# Slopes bound the optimum only as far as they balance, however small the loss of these rows.
_MOST_IMBALANCE = 0.02
# Until the gap is this share of the loss, the rows' weights are near enough for float32.
_EARLY = 0.01


@dataclass(frozen=True)
class Subproblem:
    """Minimise over x: sum of shares * pinball(y - A x) - push . x + x' curvature x / 2."""

    A: Array
    y: Array
    shares: Array
    level: float
    push: np.ndarray
    curvature: np.ndarray


def solve_exactly(
    task: Subproblem, slopes: Array, gap: float, narrow: bool = False
) -> tuple[np.ndarray, Array]:
    """x and the rows' slopes, to a duality gap of `gap`, from a guess of `slopes`.

    With `narrow`, the early steps take their Hessian in float32. Later ones correct for that.
    """
    xp = namespace(task.y)
    rough = xp.astype(task.A, xp.float32) if narrow else task.A
    x = np.zeros(task.A.shape[1])
    margin = 0.1 * min(task.level, 1 - task.level)
    a = xp.clip(slopes + (1 - task.level), margin, 1 - margin)
    loss = float(task.shares @ xp.abs(task.y))
    cushion = max(0.3 * loss / float(xp.sum(task.shares)), gap)
    over, under = (xp.abs(task.y) + task.y) / 2 + cushion, (xp.abs(task.y) - task.y) / 2 + cushion
    point, imbalance = xp.stack([a, 1 - a, under, over]), 1.0
    for _ in range(_MAX_STEPS):
        left = _complementarity(task, point)
        balanced = imbalance <= _MOST_IMBALANCE and imbalance * loss <= gap
        if left <= gap and (balanced or left <= 1e-6 * gap):
            break
        x, point, length = _step(task, x, point, left, rough if left > _EARLY * loss else task.A)
        imbalance *= 1 - length
    return x, point[0, :] + (task.level - 1)


def _complementarity(task: Subproblem, point: Array) -> float:
    return float(namespace(point).sum((point[:2, :] * point[2:, :]) @ task.shares))


def _step(
    task: Subproblem, x: np.ndarray, point: Array, left: float, rounded: Array
) -> tuple[np.ndarray, Array, float]:
    """One predictor and one corrector from `point`, whose rows are a, b, under and over.

    `rounded` is A in the precision that will do for the Hessian.
    """
    xp, A, shares = namespace(point), task.A, task.shares
    a, b, under, over = (point[i, :] for i in range(4))
    weights = 1 / (over / b + under / a)
    scaled = rounded * xp.astype(xp.sqrt(shares * weights), rounded.dtype)[:, None]
    factor = cholesky(to_host(sum_over_rows(scaled.T, scaled)) + task.curvature)
    residuals, push = task.y - A @ like(x, A), task.push - task.curvature @ x

    def direction(under_aim: Array | float, over_aim: Array | float) -> tuple[np.ndarray, Array]:
        """The Newton step towards under a = under_aim and over b = over_aim."""
        misfit = residuals + under_aim / a - over_aim / b
        slopes = a + (task.level - 1) + weights * misfit
        dx = solve_factored(factor, push + to_host((shares * slopes) @ A))
        da = weights * (misfit - A @ like(dx, A))
        d_under, d_over = (under_aim - under * da) / a - under, (over_aim + over * da) / b - over
        return dx, xp.stack([da, -da, d_under, d_over])

    def reach(move: Array) -> float:
        return _TO_BOUNDARY / max(_TO_BOUNDARY, -float(xp.min(move / point)))

    _, move = direction(0.0, 0.0)
    centring = (_complementarity(task, point + reach(move) * move) / left) ** 3
    aim = max(centring, 1e-6) * left / (2 * float(xp.sum(shares)))
    dx, move = direction(aim - move[0, :] * move[2, :], aim - move[1, :] * move[3, :])
    length = reach(move)
    return x + length * dx, point + length * move, length
