"""A fitted risk model's measures on its own rows, each as if its fold had been left out."""

from itertools import pairwise
from typing import Any

import numpy as np

from condrisk._backend import Array, namespace, take_rows
from condrisk.learners.estimators._risk import RiskRegressor
from condrisk.learners.methods._jackknife import further, has_folds, nudged
from condrisk.learners.selection._blend import FOLDS

# In deviations of the loss, or in a logarithm. A move is to first order, and on a lone row at the
# edge of the inputs that could multiply the measure a hundredfold.
_LONGEST_MOVE = 0.2


def folds_of(estimator: Any, X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """The fold of each row that `estimator` was fitted to, or None if it cannot leave one out."""
    if type(estimator) is not RiskRegressor:
        return None
    state = estimator._state
    offset = state.log.fold_offset
    if offset is None or not has_folds(getattr(state.model, "surface", None)):
        return None
    data = estimator._dataset(X, y, None, groups)[0]
    if data.n != len(X):  # Rows were merged or left out, and the groups numbered afresh.
        return None
    return (data.sample(data.n).keys(offset) * FOLDS).astype(np.int64)


def held_out(
    estimator: RiskRegressor, X: np.ndarray, folds: np.ndarray, measure: str, level: float
) -> np.ndarray:
    """The measure on each row, without that row's fold. A fold of -1 gets the whole model."""
    state = estimator._state
    done = 0

    def values(Z: Array) -> Array:
        nonlocal done
        own, done = folds[done : done + Z.shape[0]], done + Z.shape[0]
        # In order of fold, each fold is a slice, which any device can write to.
        xp, order, surface = namespace(Z), np.argsort(own, kind="stable"), state.model.surface
        Z = state.mapped(take_rows(Z, order))
        outputs = xp.asarray(surface(Z), copy=True)
        starts = np.searchsorted(own[order], np.arange(FOLDS + 1)).tolist()
        for fold, (start, end) in enumerate(pairwise(starts)):
            if start < end:
                here = outputs[start:end, :]
                moved = further(here, nudged(surface, fold)(Z[start:end, :]), 1.0)
                here += xp.clip(moved - here, -_LONGEST_MOVE, _LONGEST_MOVE)
        risk = estimator._in_units(state.model.read(outputs, measure, level), measure, level)
        return take_rows(risk, np.argsort(order))

    return estimator._map(X, values)
