"""All the rows beside a sample of them, which places each fit and starts it off."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from condrisk.learners.adaptive._candidates import Candidate, Field
from condrisk.learners.adaptive._objectives import Objective
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.adaptive._scoring import Fit
from condrisk.learners.staged._cascade import Stage
from condrisk.learners.staged.passes._batch import Batch
from condrisk.learners.staged.passes._parts import Held, Parts
from condrisk.learners.staged.passes._regress import Aim, Regression, regress

_NEAR_ENOUGH = 20.0  # in units of log-likelihood, for a fit that is only a start


class Goal(Protocol):
    """What a stage fits, and how its output is taken out of e. A `Rung` is one."""

    @property
    def objective(self) -> Objective: ...

    def rows(self, e: np.ndarray) -> np.ndarray | None: ...

    def target(self, e: np.ndarray) -> np.ndarray: ...

    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Towards:
    """A goal as an `Aim`."""

    goal: Goal

    @property
    def objective(self) -> Objective:
        return self.goal.objective

    def batch(self, batch: Batch) -> Batch:
        index = self.goal.rows(batch.e)
        batch = batch if index is None else batch.take(index)
        return replace(batch, e=self.goal.target(batch.e))


@dataclass(frozen=True)
class Sampled:
    """`sample` is in random order."""

    whole: Parts
    sample: Batch

    def placed(
        self, aim: Aim, candidate: Candidate, rng: np.random.Generator, start: Blend | None = None
    ) -> Fit:
        """The candidate on the sample, or as `start` left it if that had the same inputs."""
        problem = aim.batch(self.sample).problem(aim.objective)
        fresh = candidate(Field(problem, rng))
        assert fresh is not None
        parts = start.parts if start is not None and start.inputs == problem.d else ()
        return next((p for p in parts if isinstance(p, Fit) and p.name == fresh.name), fresh)

    def rehearse(self, aim: Aim, fit: Fit) -> Regression:
        """A rough fit to the sample alone."""
        return regress(Held((self.sample,)), aim, fit, self._inputs(aim), enough=_NEAR_ENOUGH)

    def fit(self, aim: Aim, fit: Fit, optional: bool = False) -> Regression:
        return regress(self.whole, aim, fit, self._inputs(aim), optional=optional)

    def without(self, goal: Goal, stage: Stage, leverage: float = 0.0) -> "Sampled":
        """With the stage's output beside each row, and taken out of e.

        A fit leans towards its own rows, which makes their residuals too narrow. So what is taken
        out is what the fit would give without the row, if all rows had the same `leverage`.
        """
        step = partial(_after, goal, stage, leverage)
        return Sampled(self.whole.then(step), step(self.sample))

    def _inputs(self, aim: Aim) -> int:
        """The number that the aim's fit sees, which may leave out the stages so far."""
        return aim.batch(self.sample).d


def _after(goal: Goal, stage: Stage, leverage: float, batch: Batch) -> Batch:
    blend, index = stage.blend, goal.rows(batch.e)
    values = np.clip(batch.values(blend), stage.low, stage.high)
    own, unit, left_out = slice(None) if index is None else index, blend.shares[0], values.copy()
    _, slope, curvature = goal.objective(
        (values[own] - blend.shift) / unit, goal.target(batch.e[own])
    )
    left_out[own] += unit * leverage * slope / curvature
    stages = (*batch.stages, (stage, values))
    return replace(batch, e=goal.removed(batch.e, left_out), stages=stages)
