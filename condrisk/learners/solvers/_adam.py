"""Adam (Kingma and Ba) on mini-batches of the pinball loss, in whitened coordinates."""

import math

import numpy as np

from condrisk._backend import Array, like, namespace, spans, to_host
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._quantile_problem import Point, QuantileProblem, Solution, relative

_MOMENTUM, _MEMORY = 0.9, 0.99
_TAIL_ROWS_PER_BATCH = 16
_BATCH_LIMITS = (256, 2048)
_RATE = 0.3


def solve_adam(
    problem: QuantileProblem, start: Point, rng: np.random.Generator, tol: float, max_iter: int
) -> Solution:
    """Take all `max_iter` steps, in memory. The gap is what one Newton step would then gain."""
    block, beta = problem.block, start.beta
    design, xp, y = block.design, block.design.xp, block.y
    density = problem.density(problem.sides(beta))
    whitener, ridge = like(problem.whitener(density), y), like(problem.ridge, y)
    point, anchor = like(beta.copy(), y), like(problem.anchor, y)
    first, second = xp.zeros_like(point), xp.zeros_like(point)
    rate = _RATE * problem.tail / density / math.sqrt(design.p)
    size = int(np.clip(_TAIL_ROWS_PER_BATCH / problem.tail, *_BATCH_LIMITS))
    batches: list[Array] = []
    for step in range(1, max_iter + 1):
        if not batches:
            batches = _epoch(y, size, rng)
            per_epoch = len(batches)
        index = batches.pop()
        A = design.take(index)
        slopes = problem.level - xp.astype(pick(y, index) < A @ point, y.dtype)
        score = per_epoch * (pick(block.shares, index) * slopes) @ A
        gradient = (ridge * (point - anchor) - score) @ whitener
        first += (1 - _MOMENTUM) * (gradient - first)
        second += (1 - _MEMORY) * (gradient**2 - second)
        spread = xp.sqrt(second / (1 - _MEMORY**step)) + 1e-8 * problem.tail
        decay = (1 - (step - 1) / max_iter) ** 2
        point -= whitener @ (rate * decay / (1 - _MOMENTUM**step) * first / spread)
    return _judged(problem, to_host(point), max_iter)


def _epoch(y: Array, size: int, rng: np.random.Generator) -> list[Array]:
    """The rows in random batches, as equal in size as they can be."""
    n = y.shape[0]
    order = like(rng.permutation(n), y, namespace(y).int64)
    return [order[span] for span in spans(n, math.ceil(n / math.ceil(n / size)))]


def _judged(problem: QuantileProblem, beta: np.ndarray, steps: int) -> Solution:
    band = problem.point(beta).band(max(problem.tail / 2, 2 * beta.size / problem.count))
    newton = problem.newton_step(beta, band)
    gain = newton.objective - problem.objective(
        problem.smooth_search(beta, newton.step, band)[0].beta
    )
    return Solution.levelled(problem, beta, steps, relative(gain, newton.objective))
