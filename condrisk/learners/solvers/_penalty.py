"""The quantile readout's penalty, by approximate leave-one-out loss along a path.

Each penalty is fitted on the smoothed loss, from the fit before it. One Newton step then gives
the residual that a row would have had if left out, so no rows are held back from a thin tail.
"""

import math
from dataclasses import replace

import numpy as np

from condrisk._backend import like
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._factors import inverted
from condrisk.learners.solvers._pinball import smooth_loss
from condrisk.learners.solvers._quantile_problem import Point, QuantileProblem
from condrisk.learners.solvers._spectrum import lowest_point

_RATIO = 5.0
_PATH_LENGTH = 14
_STEPS_PER_PENALTY = 8
_SCORED_ROWS = 1500


def choose_penalty(problem: QuantileProblem, point: Point) -> tuple[float, np.ndarray]:
    """The penalty for a problem in memory, and a beta near its solution.

    `point` is the anchor, moved to the quantile.
    """
    beta = point.beta
    share = min(max(problem.tail, 5 / problem.count), max(10 * beta.size, 2000) / problem.count)
    band = max(point.band(share), 0.1 * share / problem.density(problem.sides(beta)))
    density = min(share, 1.0) / (2 * band)
    # What one more degree of freedom costs out of sample; falls well below it do not matter.
    enough = 0.3 * problem.level * (1 - problem.level) / (density * problem.count)
    variance = np.trace(problem.moments) - problem.moments[0] @ problem.moments[0]
    penalties = density * max(variance, 1e-6) * _RATIO ** -np.arange(_PATH_LENGTH)
    scores, points = [], []
    for penalty in penalties:
        trial = replace(problem, penalty=float(penalty))
        newton = trial.newton_step(beta, band)
        for _ in range(_STEPS_PER_PENALTY):
            if newton.fall <= enough:
                break
            beta = trial.smooth_search(beta, newton.step, band, refine=True)[0].beta
            newton = trial.newton_step(beta, band)
        scores.append(_left_out_loss(trial, beta, newton.factor, band))
        points.append(beta)
        best = int(np.argmin(scores))
        if scores[-1] > scores[best] + 10 * enough or best < len(scores) - 3:
            break
    return math.exp(lowest_point(np.log(penalties[: len(scores)]), np.array(scores))), points[best]


def _left_out_loss(
    problem: QuantileProblem, beta: np.ndarray, factor: np.ndarray, band: float
) -> float:
    """The smoothed loss of residuals as if left out. `factor` is that of the Hessian at beta."""
    block, level = problem.block, problem.level
    xp, inverse = block.design.xp, like(inverted(factor).T, block.y)
    all_residuals, all_slopes = block.residuals(beta), block.slopes(beta, level, band)
    loss = float(block.shares @ smooth_loss(all_residuals, level, band))
    # A row's optimism goes as its slope squared, so the steep rows are sampled apart.
    steep = xp.abs(all_slopes) > 1.001 * problem.tail
    for chosen, limit in ((steep, _SCORED_ROWS), (~steep, _SCORED_ROWS // 3)):
        index = xp.nonzero(chosen)[0]
        if index.shape[0] == 0:
            continue
        thinning = math.ceil(index.shape[0] / limit)
        index = index[::thinning]
        residuals, slopes = pick(all_residuals, index), pick(all_slopes, index)
        reach = xp.sum((block.design.take(index) @ inverse) ** 2, axis=1) / problem.count
        leverage = xp.astype(xp.abs(residuals) < band, reach.dtype) * reach / (2 * band)
        moved = residuals + slopes * reach / (1 - xp.clip(leverage, 0.0, 0.99))
        rise = smooth_loss(moved, level, band) - smooth_loss(residuals, level, band)
        loss += thinning * float(pick(block.shares, index) @ rise)
    return loss
