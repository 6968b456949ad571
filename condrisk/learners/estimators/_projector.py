"""Fitted values of one set of targets after another, all on the same inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._backend import MEMORY
from condrisk._checks import check_random_state
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._mean import MeanRegressor
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._ridge import solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums


def projector(X: np.ndarray, learner: Any, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """From targets (k, n) that vary to a `MeanRegressor`'s fit of them at the rows of X, (k, n).

    A basis that fits in memory is built and factorised once, for every call.
    """
    if isinstance(learner, Basis) and (rows := Rows.of(X)).d:
        layer = learner._layer(rows, check_random_state(seed))
        if X.itemsize * rows.n * (1 + layer.width) <= MEMORY:
            return _Factorised.of(layer, rows)
    model = MeanRegressor(learner, device="cpu", random_state=seed)
    return lambda targets: model.fit(X, targets.T).predict(X).T


@dataclass(frozen=True)
class _Factorised:
    layer: HiddenLayer
    design: np.ndarray
    """[1, layer(Z)] transposed, (1 + width, n)."""
    gram: np.ndarray
    spectrum: Spectrum

    @classmethod
    def of(cls, layer: HiddenLayer, rows: Rows) -> "_Factorised":
        design = np.vstack([np.ones(rows.n), layer(rows.block()).T])
        gram = design @ design.T
        return cls(layer, design, gram, Spectrum.of(gram))

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        centre = targets.mean(axis=1, keepdims=True)
        Y = targets - centre
        unit = np.abs(Y).max(axis=1, keepdims=True)
        Y /= unit
        sums = Sums(
            self.gram,
            self.design @ Y.T,
            np.vecdot(Y, Y),
            float(Y.shape[1]),
            float(np.finfo(np.float64).eps),
            np.diag(self.gram)[1 + self.layer.linear :],
        )
        readout = solve_ridge(self.layer, sums, self.spectrum, None)[0]
        return centre + unit * (np.vstack([readout.intercept, readout.coef]).T @ self.design)
