"""Fitted values of one set of targets after another, all on the same inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import MEMORY
from condrisk._checks import check_random_state
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._mean import MeanRegressor
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._kept import Factorisation
from condrisk.learners.solvers._ridge import solve_ridge


def projector(
    X: np.ndarray, learner: Any, seed: int, weights: np.ndarray | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """From targets (k, n) that vary to a `MeanRegressor`'s fit of them at the rows of X, (k, n).

    A basis that fits in memory is built and factorised once, for every call.
    """
    if isinstance(learner, Basis) and (rows := Rows.of(X, weights=weights)).d:
        layer = learner._layer(rows, check_random_state(seed))
        if X.itemsize * rows.n * (1 + layer.width) <= MEMORY:
            kept = Factorisation(layer, rows, np.float64, MEMORY, MEMORY)
            # The kept layer has each row times the root of its weight.
            return partial(
                _projected, layer, kept, 1.0 if rows.weights is None else rows.weights**0.5
            )
    model = MeanRegressor(learner, device="cpu", random_state=seed)
    return lambda targets: model.fit(X, targets.T, weights).predict(X).T


def _projected(
    layer: HiddenLayer, kept: Factorisation, roots: Any, targets: np.ndarray
) -> np.ndarray:
    centre = targets.mean(axis=1, keepdims=True)
    Y = targets - centre
    unit = np.abs(Y).max(axis=1, keepdims=True)
    Y /= unit
    sums = kept.sums(Y.T)
    readout = solve_ridge(layer, sums, kept.spectrum(sums), None)[0]
    fitted = kept.sweep.fitted(np.column_stack([readout.intercept, readout.coef.T]))
    return centre + unit * fitted / roots
