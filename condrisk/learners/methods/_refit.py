"""Refits that follow a small change in the data, holding every choice of the base fit.

They run the same methods as a first fit, with each choice read from `BaseFit`, and each regression
moved from where the base left it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import take_rows, to_host
from condrisk.learners._contracts import Surface
from condrisk.learners._surfaces import Reading, RiskModel, Stack
from condrisk.learners.data._dataset import Dataset, Sampled
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods._base_fit import BaseFit, CannotFollowError, columns
from condrisk.learners.methods._degenerate import Atoms
from condrisk.learners.methods._direct import Direct, pinball_about
from condrisk.learners.methods._learners import Fitter, column
from condrisk.learners.methods.mixture._method import EmptyPartError, Experts, maximise
from condrisk.learners.methods.mixture._model import Mixture
from condrisk.learners.methods.staged._cascade import Cascade
from condrisk.learners.methods.staged._location_scale import Estimate
from condrisk.learners.methods.staged._method import StagedMethod
from condrisk.learners.methods.staged._mirror import Standardised
from condrisk.learners.methods.staged._model import Discrete, Staged, WithAtom
from condrisk.learners.methods.staged._shape import quantile_of
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._selector import Choice, Selector
from condrisk.learners.tails import EmpiricalTail, Tail

_EM_STEPS = 4
_TAIL_LEVEL = 0.975
_LARGEST_TAIL_CHANGE = 0.15
_FEWEST_IN_TAIL, _MOVE_ERRORS = 20, 4.5


@dataclass(frozen=True)
class Refitter(Fitter):
    """A `Fitter` whose `start` is the base fit's function, which it moves to suit the data."""

    base: BaseFit = field(kw_only=True)

    def mean(self, name: str, start: Surface | None = None) -> Surface:
        parts, found = columns(start), []
        if len(parts) != self.rows.Y.shape[1]:
            raise CannotFollowError
        for j, part in enumerate(parts):
            problem = self.base.regression(self.data.map(partial(column, j)))
            found.append(self.base.follow(name, part, problem, probe=True))
        return found[0] if len(found) == 1 else Stack(tuple(found))

    def quantile(self, name: str, level: float, start: Surface | None = None) -> Surface:
        if isinstance(start, Reading):
            return self._staged_quantile(level, start)
        (surface,) = columns(start)
        return self._quantile_of(name, surface, self.base.regression(self.data), level)

    def staged(
        self, tail: Tail | None, start: RiskModel | None, levels: tuple[float, ...], rivals: bool
    ) -> RiskModel:
        atoms = Atoms.of_rows(self.data)
        form = (atoms.main is None, len(atoms.support))
        if form != self.base.decide(lambda: form):
            raise CannotFollowError
        if isinstance(start, Mixture):
            return self._mixture(start)
        if isinstance(start, Direct):
            return self._direct(start)
        if not isinstance(start, Staged | WithAtom | Discrete):
            raise CannotFollowError
        method = _StagedRefit(Selector(None, self.rng), tail, self.log, self.base)
        return method.fit(self.data, start)

    def _quantile_of(self, name: str, surface: Surface, problem: Regression, level: float) -> Blend:
        residuals = problem.y - CrossFit(Blend((surface,), np.ones(1), problem.d)).values(problem)
        if not (residuals > 0).any():
            raise CannotFollowError
        objective = self.base.decide(lambda: pinball_about(residuals, problem.w, level))
        return self.base.follow(name, surface, replace(problem, objective=objective), 2.0)

    def _mixture(self, start: Mixture) -> Mixture:
        """A few steps of EM. Each part keeps the law of its residuals."""

        def follow(name: str, rows: Sampled[Regression], last: Estimate | None) -> Choice:
            assert last is not None
            return Choice(CrossFit(self.base.follow(name, last.stage.blend, rows.sample)))

        problem = self.base.regression(self.data)
        experts = Experts(tuple(map(Estimate.of, start.stages)))
        try:
            for _ in range(_EM_STEPS):
                rows = Sampled.of(experts.assign(problem))
                experts = maximise(rows, start.stages[0], experts.estimates, follow)
        except EmptyPartError:
            raise CannotFollowError from None
        return experts.model(start.laws)

    def _direct(self, start: Direct) -> Direct:
        """The mean and the quantiles follow, and the tails are held."""
        problem, (mean, *quantiles) = self.base.regression(self.data), start.stages
        stages = [replace(mean, blend=self.base.follow(mean.name, mean.blend, problem, probe=True))]
        problem = Estimate.of(stages[0]).fed(problem)
        for stage, level in zip(quantiles, start.levels, strict=True):
            blend = self._quantile_of(stage.name, stage.blend, problem, level)
            stages.append(replace(stage, blend=blend))
        return replace(start, surface=Cascade(tuple(stages)))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.base.decide(super().moments)


@dataclass(frozen=True)
class _StagedRefit(StagedMethod):
    """Location, scale and odds follow. The shape and the tail are held, and rescaled as one."""

    base: BaseFit

    def _regressions(self, data: Dataset[Rows]) -> Sampled[Regression]:
        return Sampled.of(self.base.regression(data))

    def _decide(self, choose: Callable[[], Any]) -> Any:
        return self.base.decide(choose)

    def _choose(self, sample: Regression, start: Blend | None) -> Choice:
        assert start is not None
        return Choice(CrossFit(start))

    def _finish(self, name: str, data: Sampled[Regression], choice: Choice) -> CrossFit:
        blend = choice.fit.blend
        return CrossFit(self.base.follow(name, blend, data.sample, probe=name == "location"))

    def _first_estimates(self, sample: Regression, start: Staged | None) -> tuple[Estimate, ...]:
        assert start is not None
        return tuple(
            Estimate(stage, self._choose(sample, stage.blend)) for stage in start.stages[:2]
        )

    def _scale_stage(self, first: Estimate, fit: CrossFit, sample: Regression) -> Estimate:
        """Its bounds, and its centre as an input to the shape, move with its mean."""
        mean, scale = float(fit.values(sample).mean()), first.refitted(fit)
        return replace(scale, stage=scale.stage.moved(mean - self._decide(lambda: mean)))

    def _shape_and_tail(
        self,
        found: Standardised,
        sample: Regression,
        atoms: Atoms,
        repeats: float | None,
        start: Staged | None,
    ) -> Staged:
        assert start is not None
        z, weights = found.residuals.sample.y, found.residuals.sample.w
        level = min(_TAIL_LEVEL, 1 - 1 / min(z.size, 40))
        reach = EmpiricalTail().fit(z, weights).expected_shortfall(level) if np.ptp(z) else 0.0
        before = self._decide(lambda: reach)
        if (reach > 0) != (before > 0):
            raise CannotFollowError
        change = float(np.log(reach / before)) if reach > 0 else 0.0
        if abs(change) > _LARGEST_TAIL_CHANGE:
            self.base.doubts.append("the tail has changed its shape")
        place, variance = _place_of_tail(found.residuals.sample, level)
        first_place, first_variance = self._decide(lambda: (place, variance))
        if np.any((place - first_place) ** 2 > _MOVE_ERRORS**2 * (variance + first_variance)):
            self.base.doubts.append("the largest residuals have moved to other inputs")
        scale = found.scale.moved(change)
        scale = replace(scale, blend=replace(scale.blend, shift=scale.blend.shift + change))
        cascade = Cascade((found.location, scale, *start.stages[2:]))
        return replace(start, surface=cascade, floor=atoms.floor, cap=atoms.cap)


def _place_of_tail(residuals: Regression, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each input on the rows past `level`, and the variance of that mean."""
    rows = np.flatnonzero(residuals.y > quantile_of(residuals.y, residuals.w, level))
    if rows.size < _FEWEST_IN_TAIL:
        return np.zeros(residuals.d), np.full(residuals.d, np.inf)
    Z, shares = to_host(take_rows(residuals.Z, rows)), residuals.w[rows] / residuals.w[rows].sum()
    place = shares @ Z
    # Inputs have unit variance, which a rare flag may not show on so few rows.
    return place, np.maximum(shares**2 @ (Z - place) ** 2, shares @ shares)
