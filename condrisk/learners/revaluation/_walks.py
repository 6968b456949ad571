"""For each kind of model, the order in which its parts follow the data."""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import to_host
from condrisk.learners._contracts import Journal, Surface
from condrisk.learners._degenerate import Atoms
from condrisk.learners._levels import ByLevel
from condrisk.learners._surfaces import Reading, RiskModel, Stack
from condrisk.learners.adaptive._candidates import additive, delta_gamma
from condrisk.learners.adaptive._objectives import LogOdds, LogScale
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend, race
from condrisk.learners.revaluation._tape import CannotFollowError, Tape
from condrisk.learners.staged._cascade import Cascade
from condrisk.learners.staged._location_scale import best_freedom, by_precision, wild_bound
from condrisk.learners.staged._models import Discrete, Staged, WithAtom
from condrisk.learners.staged._rungs import smoothed_quantile
from condrisk.learners.tails import EmpiricalTail

_TAIL_LEVEL = 0.975
_LARGEST_TAIL_CHANGE = 0.15
_PROBE_ROWS = 25_000


@dataclass(frozen=True)
class Walk:
    """`journal` is the first fit's. `losses` are a problem's targets, on the host in float64."""

    tape: Tape
    journal: Journal

    def mean(self, name: str, surface: Surface, problem: Problem) -> Blend:
        blend, values = self.tape.follow(name, surface, problem, self._penalty(name))
        self._probe(name, blend, problem, values)
        return blend

    def quantile(
        self, name: str, surface: Surface, problem: Problem, losses: np.ndarray, level: float
    ) -> Surface:
        if isinstance(surface, Reading):
            mirrored = problem.aimed(surface.sign * losses, problem.objective)
            return replace(surface, model=self.risk(surface.model, mirrored, surface.sign * losses))
        residuals = losses - _values(surface, problem)
        if not (residuals > 0).any():
            raise CannotFollowError
        excess, unit = self.tape.held(
            lambda: smoothed_quantile(residuals, to_host(problem.weights), level)
        )
        objective = replace(unit, width=unit.width * excess, density=unit.density / excess)
        aimed = replace(problem, objective=objective)
        return self.tape.follow(name, surface, aimed, 2 * self._penalty(name))[0]

    def risk(self, model: RiskModel, problem: Problem, losses: np.ndarray) -> RiskModel:
        if type(model) is ByLevel:
            return self._two_step(model, problem, losses)
        atoms = Atoms.of(losses)
        form = (atoms.main is None, len(atoms.support))
        if form != self.tape.held(lambda: form):
            raise CannotFollowError
        if isinstance(model, Discrete):
            return self._discrete(model, problem, losses, np.array(atoms.support))
        if isinstance(model, WithAtom) and atoms.main is not None:
            assert isinstance(model.surface, Stack)
            events, index = losses == atoms.main, np.flatnonzero(losses != atoms.main)
            odds, _ = self.tape.follow(
                "atom", model.surface.parts[0], problem.aimed(events, LogOdds())
            )
            rest = self._staged(model.rest, problem.take(index), losses[index], atoms)
            return replace(model, surface=Stack((odds, rest.surface)), rest=rest, atom=atoms.main)
        if isinstance(model, Staged):
            return self._staged(model, problem, losses, atoms)
        raise CannotFollowError

    def _staged(self, model: Staged, problem: Problem, losses: np.ndarray, atoms: Atoms) -> Staged:
        """Location and scale follow. The shape and the tail are held, and rescaled as one."""
        tape, weights = self.tape, to_host(problem.weights)
        assert isinstance(model.surface, Cascade)
        location, scale, *rungs = model.surface.stages
        mean, log_scale = to_host(Cascade((location, scale))(problem.Z)).astype(np.float64).T
        bound = tape.held(lambda: wild_bound(problem, mean, log_scale))
        weighted = by_precision(problem, mean, log_scale, bound)
        blend, mean = tape.follow("location", location.blend, weighted)
        self._probe("location", blend, weighted, mean)
        location, residuals, shift = (
            replace(location, blend=blend),
            losses - mean,
            scale.blend.shift,
        )
        freedom = tape.held(lambda: best_freedom(residuals * np.exp(-log_scale), weights))
        inputs = location.widen(problem, mean).aimed(residuals * np.exp(-shift), LogScale(freedom))
        blend, values = tape.follow("scale", scale.blend, inputs)
        z = residuals * np.exp(-values - shift)
        level = min(_TAIL_LEVEL, 1 - 1 / min(z.size, 40))
        reach = EmpiricalTail().fit(z, weights).expected_shortfall(level) if np.ptp(z) else 1.0
        if not reach > 0:
            raise CannotFollowError
        change = float(np.log(reach / tape.held(lambda: reach)))
        if abs(change) > _LARGEST_TAIL_CHANGE:
            tape.doubts.append("the tail has changed its shape")
        level_shift = float(values.mean()) - tape.held(lambda: float(values.mean())) + change
        scale = replace(
            scale,
            blend=replace(blend, shift=shift + change),
            centre=scale.centre + level_shift,
            low=scale.low + level_shift,
            high=scale.high + level_shift,
        )
        cascade = Cascade((location, scale, *rungs))
        return replace(model, surface=cascade, floor=atoms.floor, cap=atoms.cap)

    def _discrete(
        self, model: Discrete, problem: Problem, losses: np.ndarray, values: np.ndarray
    ) -> Discrete:
        assert isinstance(model.surface, Stack)
        parts = []
        for part, value in zip(model.surface.parts, values, strict=False):
            index = np.flatnonzero(losses >= value)
            events = problem.take(index).aimed(losses[index] > value, LogOdds())
            parts.append(self.tape.follow("chance of a value", part, events)[0])
        return replace(model, surface=Stack(tuple(parts)), values=values)

    def _two_step(self, model: ByLevel, problem: Problem, losses: np.ndarray) -> ByLevel:
        assert isinstance(model.surface, Stack)
        parts, k = list(model.surface.parts), len(model.levels)
        parts[0] = self.mean("mean", parts[0], problem)
        for j, level in enumerate(model.levels, start=1):
            parts[j] = self.quantile(f"VaR {level:g}", parts[j], problem, losses, level)
            excess = np.maximum(losses - _values(parts[j], problem), 0) / (1 - level)
            target = (excess - model.offsets[k + j]) / (model.units[k + j] or 1.0)
            aimed = problem.aimed(target, problem.objective)
            parts[k + j] = self.mean(f"ES {level:g}", parts[k + j], aimed)
        return replace(model, surface=Stack(tuple(parts)))

    def _penalty(self, name: str) -> float:
        return self.journal.reports[name].penalty if name in self.journal.reports else 0.0

    def _probe(self, name: str, blend: Blend, problem: Problem, values: np.ndarray) -> None:
        """Look in the residuals for structure that was not there when the form was chosen."""
        if not blend.trials:
            return
        residuals = to_host(problem.target) - values
        head = problem.aimed(residuals / (residuals.std() or 1.0), problem.objective)
        candidate = delta_gamma if problem.d > 1 else additive
        found = race(head[: min(head.n, _PROBE_ROWS)], (candidate,), np.random.default_rng(0))
        signal = max(found.trials[0].deficit, 0.0) if found.trials else 0.0
        if signal > 2 * self.tape.held(lambda: signal) + 5:
            self.tape.doubts.append(f"the {name} has structure that the first fit lacks")


def _values(surface: Surface, problem: Problem) -> np.ndarray:
    return to_host(surface(problem.Z))[:, 0].astype(np.float64)
