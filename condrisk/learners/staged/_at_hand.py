"""The stages fitted to rows that are all in memory, with out-of-fold residuals."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.adaptive._candidates import GENERAL
from condrisk.learners.adaptive._objectives import LogOdds
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.staged._job import Job, Starts, Test
from condrisk.learners.staged._law import fit_tail
from condrisk.learners.staged._mirror import shared_location_scale
from condrisk.learners.staged._models import Staged
from condrisk.learners.staged._shape import OutOfFold, climb


@dataclass(frozen=True)
class AtHand:
    """`Losses` as a problem in random order, and its targets on the host in float64."""

    problem: Problem
    losses: np.ndarray

    @classmethod
    def of(cls, rows: Rows, y: Array, rng: np.random.Generator) -> "AtHand":
        order = rows.shuffled(rng)
        return cls(Problem.of(rows, y, order), to_host(y)[order])

    @property
    def n(self) -> int:
        return self.problem.n

    def where(self, test: Test, job: Job) -> "AtHand":
        index = np.flatnonzero(test(self.losses))
        return AtHand(self.problem.take(index), self.losses[index])

    def odds(self, test: Test, job: Job, start: Blend | None) -> Blend:
        events = self.problem.aimed(test(self.losses), LogOdds())
        return job.fitter.choose(events, GENERAL, start)[0]

    def continuous(self, job: Job, starts: Starts) -> Staged:
        problem = self.problem
        location, scale = shared_location_scale(problem, job.fitter, starts)
        for stage, values in (location, scale):
            job.journal.trials[stage.name] = stage.blend.trials
            problem = stage.widen(problem, values)
        z = (self.losses - location.values) * np.exp(-scale.values)
        left = OutOfFold(problem, z, job.fitter.rng, job.journal)
        ladder = climb(left)
        tail = fit_tail(job.tail, left.e, left.weights if np.ptp(left.weights) else None)
        return job.model((location, scale, *left.stages), ladder, tail, self.losses)
