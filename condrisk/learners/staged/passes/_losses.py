"""The stages fitted to many rows, in a few passes over them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import like, to_host
from condrisk.learners._degenerate import EXACT, exact_plane
from condrisk.learners._many import MANY_ROWS, spread_out
from condrisk.learners._rows import Rows
from condrisk.learners.adaptive._objectives import LogOdds, Objective
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.staged._at_hand import AtHand
from condrisk.learners.staged._job import Job, Losses, Starts, Test
from condrisk.learners.staged._models import Staged
from condrisk.learners.staged._shape import climb
from condrisk.learners.staged.passes._batch import Batch, Shelf
from condrisk.learners.staged.passes._law import fit_law
from condrisk.learners.staged.passes._location_scale import fit_location_scale
from condrisk.learners.staged.passes._parts import Parts
from condrisk.learners.staged.passes._sampled import Sampled
from condrisk.learners.staged.passes._shape import Climbing

_SAMPLE_ROWS = 50_000
_FEWEST_EVENTS = 100


@dataclass(frozen=True)
class InPasses:
    """`Losses` that are too many to move. A subset that is few enough is brought to hand."""

    rows: Sampled

    @classmethod
    def of(cls, parts: Parts, job: Job) -> "InPasses":
        sample = parts.take(spread_out(parts.n, _SAMPLE_ROWS))
        sample = sample.take(job.fitter.rng.permutation(sample.e.size))
        shelf = Shelf(job.memory / 4 / sample.e.size)
        return cls(Sampled(parts, replace(sample, shelf=shelf)))

    @property
    def n(self) -> int:
        return self.rows.whole.n

    def exact_plane(self) -> Readout | None:
        """The affine function that gives every loss to rounding, if there is one."""
        rows, y = _unpacked(self.rows.sample)
        plane = exact_plane(rows, y[:, None])
        if plane is None or self.rows.whole.total(partial(_misfit, plane), max) >= EXACT:
            return None
        return plane

    def where(self, test: Test, job: Job) -> Losses:
        parts = self.rows.whole.where(test)
        if parts.n > MANY_ROWS:
            return InPasses.of(parts, job)
        return AtHand.of(*_unpacked(parts.take(np.arange(parts.n))), job.fitter.rng)

    def odds(self, test: Test, job: Job, start: Blend | None) -> Blend:
        rows, aim = self.rows, _Events(test)
        fit = rows.placed(aim, job.fitter.basis, job.fitter.rng, start)
        if np.bincount(test(rows.sample.e), minlength=2).min() >= _FEWEST_EVENTS:
            fit = rows.rehearse(aim, fit).fit
        else:  # the sample knows too little even of the overall chance
            passed, failed = rows.whole.total(aim.tally)
            fit = replace(fit, theta=np.log(passed / failed) * np.eye(1, fit.theta.size)[0])
        return rows.fit(aim, fit).blend

    def continuous(self, job: Job, starts: Starts) -> Staged:
        left = Climbing(fit_location_scale(self.rows, job, starts), job)
        for stage, _ in left.rows.sample.stages:
            job.journal.trials[stage.name] = stage.blend.trials
        ladder = climb(left)
        tail = fit_law(left.rows, job.tail)
        return job.model(left.rows.sample.stages, ladder, tail, self.rows.sample.e)


def _unpacked(batch: Batch) -> tuple[Rows, np.ndarray]:
    """A batch's rows with their weights, and its losses, on the device."""
    X, float64 = batch.rows.X, batch.rows.xp.float64
    weights = like(batch.weights / batch.weights.mean(), X, float64)
    rows = replace(batch.rows, weights=weights if np.ptp(batch.weights) else None)
    return rows, like(batch.e, X, float64)


def _misfit(plane: Readout, batch: Batch) -> float:
    return float(np.abs(to_host(plane(batch.rows.block()))[:, 0] - batch.e).max())


@dataclass(frozen=True)
class _Events:
    """The log-odds of passing a test, as an `Aim`."""

    test: Test
    objective: Objective = LogOdds()  # noqa: RUF009

    def batch(self, batch: Batch) -> Batch:
        return replace(batch, e=self.test(batch.e).astype(np.float64))

    def tally(self, batch: Batch) -> np.ndarray:
        """The weight that passes, and the weight that fails."""
        return np.bincount(~self.test(batch.e), batch.weights, 2)
