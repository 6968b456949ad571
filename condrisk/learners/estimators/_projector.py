"""Fitted values of one set of targets after another, all on the same inputs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import MEMORY, Array, Backend, namespace
from condrisk._checks import check_random_state
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._mean import MeanRegressor
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._kept import Factorisation
from condrisk.learners.solvers._ridge import solve_ridge


def projector(
    X: np.ndarray,
    learner: Any,
    seed: int,
    weights: np.ndarray | None = None,
    backend: Backend | None = None,
) -> Callable[[Array], Array]:
    """From targets (k, n) that vary to a `MeanRegressor`'s fit of them at the rows of X, (k, n).

    Targets and fits are on `backend`. A basis that fits in memory is built and factorised once, for
    every call. It is placed from the host's X, which spares the device some blocking reads.
    """
    backend = backend or Backend()
    xp, there = backend.xp, backend.put(X)
    if isinstance(learner, Basis) and (rows := Rows.of(X, weights=weights)).d:
        layer = learner._layer(rows, check_random_state(seed))
        if X.itemsize * rows.n * (1 + layer.width) <= MEMORY:
            shares = None if weights is None else backend.put(rows.weights)
            rows = replace(rows, X=there, weights=shares)
            kept = Factorisation(layer, rows, xp.float64, MEMORY, MEMORY)
            # The kept layer has each row times the root of its weight.
            return partial(_projected, layer, kept, 1.0 if shares is None else xp.sqrt(shares))
    model = MeanRegressor(learner, device="cpu" if xp is np else "auto", random_state=seed)
    return lambda targets: model.fit(there, targets.T, weights).predict(there).T


def _projected(layer: HiddenLayer, kept: Factorisation, roots: Any, targets: Array) -> Array:
    xp = namespace(targets)
    centre = xp.mean(targets, axis=1, keepdims=True)
    Y = targets - centre
    unit = xp.max(xp.abs(Y), axis=1, keepdims=True)
    Y /= unit
    sums = kept.sums(Y.T)
    readout = solve_ridge(layer, sums, kept.spectrum(sums), None)[0]
    fitted = kept.sweep.fitted(np.column_stack([readout.intercept, readout.coef.T]))
    fitted *= unit
    fitted /= roots
    fitted += centre
    return fitted
