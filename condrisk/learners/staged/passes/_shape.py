"""The ladder's rungs on many rows. The sample sets the knots, and every row has a say in a rung."""

import numpy as np

from condrisk.learners.adaptive._candidates import gently_additive
from condrisk.learners.staged._job import Job
from condrisk.learners.staged._rungs import Rung
from condrisk.learners.staged._shape import rung_stage
from condrisk.learners.staged.passes._sampled import Sampled, Towards

_CLEARANCE = 1e-6


class Climbing:
    """`Residuals` of the sample of `rows`."""

    def __init__(self, rows: Sampled, job: Job) -> None:
        self.rows, self._job = rows, job

    @property
    def e(self) -> np.ndarray:
        return self.rows.sample.e

    @property
    def weights(self) -> np.ndarray:
        return self.rows.sample.weights

    def knot(self, level: float) -> float:
        """Clear of the row that sets it, or rounding would say on which side that row falls."""
        row = np.quantile(self.e, level, weights=self.weights, method="inverted_cdf")
        return float(row + _CLEARANCE * (1 + abs(row)))

    def take_out(self, name: str, rung: Rung) -> bool:
        rows, aim = self.rows, Towards(rung)
        start = rows.rehearse(aim, rows.placed(aim, gently_additive, self._job.fitter.rng))
        found = rows.fit(aim, start.fit, optional=True)
        self._job.journal.trials[name] = found.blend.trials
        if not found.matters:
            return False
        values, index = rows.sample.values(found.blend), rung.rows(self.e)
        fitted = values if index is None else values[index]
        stage, _ = rung_stage(name, found.blend, rung, fitted, values)
        self.rows = rows.without(rung, stage, found.leverage)
        return True
