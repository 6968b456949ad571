"""Adam (Kingma and Ba) on mini-batches of the pinball loss, in whitened coordinates."""

import math

import numpy as np

from condrisk._backend import Array, like, namespace, spans, to_host
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._pinball import Problem, Solution, relative
from condrisk.learners.solvers._smooth import Descent

_MOMENTUM, _MEMORY = 0.9, 0.99
_TAIL_ROWS_PER_BATCH = 16
_BATCH_LIMITS = (256, 2048)
_RATE = 0.3


def solve_adam(
    problem: Problem, beta: np.ndarray, rng: np.random.Generator, tol: float, max_iter: int
) -> Solution:
    """Takes all `max_iter` steps. The gap is what one Newton step from the result would gain."""
    design, xp, y = problem.design, problem.design.xp, problem.y
    residuals = problem.residuals(beta)
    density = problem.density(residuals)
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
        score = per_epoch * (pick(problem.shares, index) * slopes) @ A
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


def _judged(problem: Problem, beta: np.ndarray, steps: int) -> Solution:
    descent = Descent(problem, beta, problem.residuals(beta))
    objective = problem.objective(beta, descent.residuals)
    band = problem.band(descent.residuals, max(problem.tail / 2, 2 * beta.size / problem.count))
    descent.advance(problem, band, 0.0)
    gain = objective - problem.objective(descent.beta, descent.residuals)
    return Solution(beta, steps, relative(gain, objective))
