"""Whether derivatives are those of the mean of the values.

A surface is fitted to the derivatives alone, so that every value is held out of it. If they are
right, it is the mean but for a constant, and nothing predicts what it leaves of the values.
"""

import numpy as np
from scipy.stats import chi2, norm

from condrisk.learners._contracts import Surface
from condrisk.learners.methods.differential._least_squares import Equations
from condrisk.learners.methods.differential._sample import FOLDS, Sample

ALARM, DOUBT = 1e-4, 0.02  # the chances that one test fails sound derivatives
_MATERIAL = 0.04  # in deviations of the surface: a smaller gap may be the layer's own bias
_NOISE_ALLOWANCE = 3.0
_MOST_TESTED = 200


def disagreement(equations: Equations, sample: Sample, plain: Surface, chance: float) -> float:
    """How much of the values the derivatives get wrong, in deviations of y; 0 if that is chance.

    `plain` is a fit to the values of every fold but the first.
    """
    alone = equations.without_values()
    penalty, cells = alone.best_penalty(), _Cells(sample)
    errors, misses = sample.residuals(alone.solved(penalty))
    fitted, errors = cells.centred(sample.y - errors), cells.centred(errors)
    others = np.array(
        [cells.centred(alone.solved(penalty, k)(sample.Z)[:, 0]) for k in range(FOLDS)]
    )
    jackknife = (FOLDS - 1) * sample.mean(others.var(axis=0))
    allowed = _NOISE_ALLOWANCE * jackknife + _MATERIAL**2 * sample.mean(fitted**2) + 1e-10
    inputs = list(sample.Z.T[~sample.flags])
    bends = [np.maximum(fitted - knot, 0) for knot in np.quantile(fitted, [0.5, 0.85])]
    tests = [[fitted], [fitted, *bends]]
    tests += [inputs[j : j + _MOST_TESTED] for j in range(0, len(inputs), _MOST_TESTED)]
    gap = max(
        _explained(sample, errors, np.column_stack([cells.centred(c) for c in columns]), chance)
        for columns in tests
    )
    held = sample.folds == 0
    rows = sample[held]
    least = cells.centred(sample.y - plain(sample.Z)[:, 0])[held] ** 2
    if gap > allowed:
        # A layer that cannot follow the values gives one surface on them and another on slopes.
        values = equations.without_slopes()
        own = values.solved(values.best_penalty(1), 0)
        shortfall = (rows.y - own(rows.Z)[:, 0]) ** 2 - (rows.y - plain(rows.Z)[:, 0]) ** 2
        if rows.lead(shortfall) > norm.isf(ALARM) and rows.mean(shortfall) > gap:
            gap = 0.0
    # By Poincare's inequality, a function that is this close in slope is close in value too.
    bound = 2 * sample.mean(np.sum((misses @ sample.spread) ** 2, axis=1))
    if rows.lead((gains := errors[held] ** 2 - least) - bound) > norm.isf(chance):
        gap = max(gap, float(rows.mean(gains)))
    return float(np.sqrt(gap)) if gap > allowed else 0.0


class _Cells:
    """Rows with the same flags. Derivatives say nothing of how one cell's level meets another's."""

    def __init__(self, sample: Sample) -> None:
        self.weights, self.codes = sample.weights, np.zeros(sample.y.size, int)
        for flag in sample.Z.T[sample.flags]:
            self.codes = np.unique(2 * self.codes + (flag == flag[0]), return_inverse=True)[1]

    def centred(self, values: np.ndarray) -> np.ndarray:
        sums, totals = (np.bincount(self.codes, self.weights * each) for each in (values, 1.0))
        return values - (sums / totals)[self.codes]


def _explained(sample: Sample, errors: np.ndarray, columns: np.ndarray, chance: float) -> float:
    """The variance of `errors` that `columns` explain, if a robust score test finds any."""
    sizes, vectors = np.linalg.eigh(sample.products(columns))
    if not (kept := sizes > max(1e-10 * sizes[-1], 1e-14)).any():
        return 0.0
    scores = sample.by_group(errors[:, None] * columns @ (vectors[:, kept] / np.sqrt(sizes[kept])))
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.lstsq(scores.T @ scores, total, rcond=None)[0]
    if statistic < chi2.isf(chance, total.size):
        return 0.0
    return float(total @ total / errors.size**2 * (1 - total.size / statistic))
