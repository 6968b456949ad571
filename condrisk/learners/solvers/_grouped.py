"""The ridge penalty for rows that come in groups.

GCV takes each row for an observation. Where a few groups each share their noise, it would have
the basis pass through every group, so whole groups are held out instead.
"""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_FOLDS = 5
_AMPLE_GROUPS_PER_COLUMN = 20
_GRID = np.logspace(-12, 4, 49)


def few_groups(rows: Rows, layer: HiddenLayer) -> bool:
    """Whether there are enough groups to hold some out, yet few enough to overfit."""
    count = 0 if rows.groups is None else int(rows.groups.max()) + 1
    return _FOLDS <= count < min(rows.n, _AMPLE_GROUPS_PER_COLUMN * layer.width)


def fit_grouped_ridge(layer: HiddenLayer, rows: Rows, memory: int) -> tuple[Readout, SolverReport]:
    """Each target takes GCV's penalty, or a larger one if held-out groups call for it."""
    assert rows.groups is not None
    indices = (np.flatnonzero(rows.groups % _FOLDS == k) for k in range(_FOLDS))
    folds = [_fold(layer, rows, index, memory) for index in indices]
    total = reduce(add, folds)
    spectrum = Spectrum.of(total.gram)
    grid = _GRID * spectrum.values.max(initial=1.0)
    errors = np.sum(
        [
            held_out_errors(reduce(add, folds[:k] + folds[k + 1 :]), folds[k], grid)
            for k in range(_FOLDS)
        ],
        axis=0,
    )
    least = solve_ridge(layer, total, spectrum, None)[1]  # zero for an exactly linear target
    penalties = np.where(least > 0, np.maximum(least, grid[errors.argmin(axis=0)]), 0.0)
    readout, _ = solve_ridge(layer, total, spectrum, penalties)
    return readout, SolverReport("ridge", float(np.prod(penalties ** (1 / penalties.size))))


def _fold(layer: HiddenLayer, rows: Rows, index: np.ndarray, memory: int) -> Sums:
    part = rows.part(index)
    sums = accumulate(layer, part, part.Y, rows.xp.float64, memory)
    return replace(sums, count=float(index.size))


def held_out_errors(trained: Sums, held: Sums, grid: np.ndarray) -> np.ndarray:
    """The held-out squared error, up to a constant, for each penalty and target."""
    spectrum, errors = Spectrum.of(trained.gram), []
    for penalty in grid:
        coef, intercept = spectrum.solve(trained, np.full(held.squares.size, penalty))
        beta = np.vstack([intercept, coef])
        errors.append(np.sum(beta * (held.gram @ beta - 2 * held.cross), axis=0))
    return np.array(errors)
