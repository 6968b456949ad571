"""The quantile readout's penalty, by approximate leave-one-out loss along a path.

Each penalty is fitted on the smoothed loss, from the fit before it. One Newton step then gives
the residual that a row would have had if left out, so no rows are held back from a thin tail.
"""

import math
from dataclasses import replace

import numpy as np

from condrisk._backend import like
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._pinball import Problem
from condrisk.learners.solvers._smooth import Descent, smooth_loss
from condrisk.learners.solvers._spectrum import lowest_point

_RATIO = 5.0
_PATH_LENGTH = 14
_STEPS_PER_PENALTY = 8
_SCORED_ROWS = 1500


def choose_penalty(problem: Problem, beta: np.ndarray) -> tuple[float, np.ndarray]:
    """The penalty, and a point near its solution. `beta` is the anchor, moved to the quantile."""
    descent = Descent(problem, beta, problem.residuals(beta))
    share = min(max(problem.tail, 5 / problem.count), max(10 * beta.size, 2000) / problem.count)
    band = problem.band(descent.residuals, share)
    band = max(band, 0.1 * share / problem.density(descent.residuals))
    density = min(share, 1.0) / (2 * band)
    # What one more degree of freedom costs out of sample; falls well below it do not matter.
    enough = 0.3 * problem.level * (1 - problem.level) / (density * problem.count)
    variance = np.trace(problem.moments) - problem.moments[0] @ problem.moments[0]
    penalties = density * max(variance, 1e-6) * _RATIO ** -np.arange(_PATH_LENGTH)
    scores, points = [], []
    for penalty in penalties:
        trial = replace(problem, penalty=float(penalty))
        for _ in range(_STEPS_PER_PENALTY):
            if not descent.advance(trial, band, enough):
                break
        else:
            descent.direction(trial, band)
        scores.append(_left_out_loss(trial, descent, band))
        points.append(descent.beta)
        best = int(np.argmin(scores))
        if scores[-1] > scores[best] + 10 * enough or best < len(scores) - 3:
            break
    return math.exp(lowest_point(np.log(penalties[: len(scores)]), np.array(scores))), points[best]


def _left_out_loss(problem: Problem, descent: Descent, band: float) -> float:
    xp, level = problem.design.xp, problem.level
    inverse = like(np.linalg.inv(descent.factor).T, problem.y)
    loss = float(problem.shares @ smooth_loss(descent.residuals, level, band))
    # A row's optimism goes as its slope squared, so the steep rows are sampled apart.
    steep = xp.abs(descent.slopes) > 1.001 * problem.tail
    for chosen, limit in ((steep, _SCORED_ROWS), (~steep, _SCORED_ROWS // 3)):
        index = xp.nonzero(chosen)[0]
        if index.shape[0] == 0:
            continue
        thinning = math.ceil(index.shape[0] / limit)
        index = index[::thinning]
        residuals, slopes = pick(descent.residuals, index), pick(descent.slopes, index)
        reach = xp.sum((problem.design.take(index) @ inverse) ** 2, axis=1) / problem.count
        leverage = xp.astype(xp.abs(residuals) < band, reach.dtype) * reach / (2 * band)
        moved = residuals + slopes * reach / (1 - xp.clip(leverage, 0.0, 0.99))
        rise = smooth_loss(moved, level, band) - smooth_loss(residuals, level, band)
        loss += thinning * float(pick(problem.shares, index) @ rise)
    return loss
