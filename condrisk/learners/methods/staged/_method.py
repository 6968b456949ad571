"""The staged method, from rows to a risk model: y = location(X) + scale(X) T(e, X).

docs/methodology.md writes it out in full.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import to_host
from condrisk._progress import within
from condrisk.errors import DataWarning
from condrisk.learners._contracts import FitLog, Surface
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.data._dataset import Dataset, Sampled
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._objectives import LogOdds
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods._degenerate import EXACT, Atoms, Certain, exact_plane
from condrisk.learners.methods.staged._cascade import Cascade, Stage
from condrisk.learners.methods.staged._location_scale import (
    Estimate,
    best_student_law,
    by_precision,
    choose_scale,
    in_units,
    location_of,
    scale_of,
)
from condrisk.learners.methods.staged._mirror import Standardised, shared_with_mirror_image
from condrisk.learners.methods.staged._model import Discrete, Staged, WithAtom
from condrisk.learners.methods.staged._shape import fit_shape
from condrisk.learners.methods.staged._tail import check_tail, fit_residual_tail
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import GENERAL
from condrisk.learners.selection._selector import Choice, Selector
from condrisk.learners.tails import Tail
from condrisk.learners.tails._queries import TailGrid, stop_loss

_FAR = 10


@dataclass(frozen=True)
class StagedMethod:
    """The steps of a staged fit, top to bottom. A refit overrides the few that make choices.

    Attributes
    ----------
    selector : Selector
    tail : Tail or None
        The user's, or None for the default.
    log : FitLog
    """

    selector: Selector
    tail: Tail | None
    log: FitLog

    def fit(self, data: Dataset[Rows], start: RiskModel | None = None) -> RiskModel:
        """Fit one column of standardised losses. `start` is an earlier fit to resume from."""
        check_tail(data, self.tail)
        if (plane := exact_plane(data)) is not None:
            return Certain(plane)
        atoms = Atoms.of_rows(data)
        if atoms.support and self.tail is None:
            return self._discrete(data, atoms, start)
        if atoms.main is None:
            return self._continuous(data, atoms, start)
        return self._with_atom(data, atoms, atoms.main, start)

    def _discrete(self, data: Dataset[Rows], atoms: Atoms, start: RiskModel | None) -> Discrete:
        """A loss of few values: the odds of passing each, given that it is reached."""
        values, parts = np.array(atoms.support), []
        # A largest value that was drawn many times is taken for a true bound.
        max_level = 1.0 if np.isfinite(atoms.cap) else 1 - 1 / data.n
        starts: tuple[Surface | None, ...] = (None,) * values.size
        if isinstance(start, Discrete) and isinstance(start.surface, Stack):
            starts = start.surface.parts if start.values.size == values.size else starts
        for j, value in enumerate(values[:-1]):
            reached = data.where(partial(_test, np.greater_equal, value)) if j else data
            passes = partial(_test, np.greater, value)
            parts.append(self._odds(f"above value {j + 1}", reached, passes, starts[j]))
        return Discrete(Stack(tuple(parts)), values, max_level)

    def _with_atom(
        self, data: Dataset[Rows], atoms: Atoms, atom: float, start: RiskModel | None
    ) -> WithAtom:
        """The odds of the atom, and a continuous model of the other rows."""
        earlier = start if isinstance(start, WithAtom) else None
        first = earlier.surface.parts[0] if earlier and isinstance(earlier.surface, Stack) else None
        odds = self._odds("atom", data, partial(_test, np.equal, atom), first)
        others = data.where(partial(_test, np.not_equal, atom))
        rest = self._continuous(others, atoms, earlier.rest if earlier else start)
        below = 0.0 if atom == atoms.floor else 1.0 if atom == atoms.cap else None
        grid = (
            earlier.tail_grid
            if earlier and earlier.rest.tail is rest.tail
            else TailGrid.of(rest.tail)
        )
        return WithAtom(Stack((odds, rest.surface)), rest, grid, atom, below)

    def _odds(
        self, name: str, data: Dataset[Rows], test: Callable[[Rows], np.ndarray], start: Any
    ) -> Blend:
        events = self._regressions(data.map(partial(_events, test))).map(_for_log_odds)
        with within(name):
            choice = self._choose(events.sample, start if isinstance(start, Blend) else None)
            blend = self._finish(name, events, choice).blend
        self.log.trials[name] = blend.trials
        return blend

    def _continuous(self, data: Dataset[Rows], atoms: Atoms, start: RiskModel | None) -> Staged:
        earlier, losses = start if isinstance(start, Staged) else None, self._regressions(data)
        standardise = partial(self._location_and_scale, start=earlier)
        if earlier is None and not self.selector.trains_nets:
            found = shared_with_mirror_image(standardise, losses, repr(self.selector.learner))
        else:
            found = standardise(losses)
        self.log.trials.update({stage.name: stage.blend.trials for stage in found[:2]})
        return self._shape_and_tail(found, losses.sample, atoms, data.repeats(), earlier)

    def _location_and_scale(self, data: Sampled[Regression], start: Staged | None) -> Standardised:
        location, scale = self._first_estimates(data.sample, start)
        weighted = by_precision(data, location, scale, self._decide)
        fit = self._finish("location", weighted, location.choice)
        if location.stage.blend.constant and not fit.blend.constant:
            # All the rows found what the sample could not, so the scale has one more input.
            location = location_of(Choice(fit), data.sample)
            scale = choose_scale(location.subtracted(data.sample), self.selector)
        location = location.refitted(fit)
        residuals = data.map(location.subtracted)
        if _largest(residuals.sample) < EXACT and residuals.whole.total(_largest, max) < EXACT:
            # What is left is rounding, whose tail could be of any shape.
            flat = Stage("scale", Blend.flat(0.0, residuals.sample.d), 0.0, 0.0)
            return Standardised(location.stage, flat, residuals.map(_without_noise))
        law, log_unit = (
            self._decide(lambda: best_student_law(residuals.sample, scale)),
            scale.stage.blend.shift,
        )
        scaled = residuals.map(partial(in_units, log_unit, law))
        fit = self._finish("scale", scaled, scale.choice)
        scale = self._scale_stage(scale, fit, scaled.sample)
        return Standardised(location.stage, scale.stage, residuals.map(scale.divided))

    # The steps that a refit overrides.

    def _regressions(self, data: Dataset[Rows]) -> Sampled[Regression]:
        return self.selector.regressions(data)

    def _decide(self, choose: Callable[[], Any]) -> Any:
        return choose()

    def _choose(self, sample: Regression, start: Blend | None) -> Choice:
        return self.selector.choose(sample, GENERAL, start)

    def _finish(self, name: str, data: Sampled[Regression], choice: Choice) -> CrossFit:
        with within(name):
            return self.selector.finish(data, choice)

    def _first_estimates(self, sample: Regression, start: Staged | None) -> tuple[Estimate, ...]:
        first, second = (stage.blend for stage in start.stages[:2]) if start else (None, None)
        with within("location"):
            location = location_of(self._choose(sample, first), sample)
        return location, choose_scale(location.subtracted(sample), self.selector, start=second)

    def _scale_stage(self, first: Estimate, fit: CrossFit, sample: Regression) -> Estimate:
        return scale_of(Choice(fit), first.stage.blend.shift, sample)

    def _shape_and_tail(
        self,
        found: Standardised,
        sample: Regression,
        atoms: Atoms,
        repeats: float | None,
        start: Staged | None,
    ) -> Staged:
        steps, quantile_map, residuals = fit_shape(found.residuals, self.selector, self.log)
        with within("tail"):
            tail = fit_residual_tail(residuals, self.tail, repeats)
        # Without steps the knots have no kinks, and a tail need not answer for their levels.
        stops = [stop_loss(tail, knot) if steps else 0.0 for knot in quantile_map.knots]
        cascade = Cascade((found.location, found.scale, *steps))
        model = Staged(cascade, quantile_map, tail, np.array(stops), atoms.floor, atoms.cap)
        if quantile_map.knots.size:
            _check_reach(model, sample)
        return model


def _test(compare: np.ufunc, value: float, rows: Rows) -> np.ndarray:
    return compare(rows.losses, value)


def _events(test: Callable[[Rows], np.ndarray], rows: Rows) -> Rows:
    return rows.with_targets(test(rows)[:, None])


def _for_log_odds(problem: Regression) -> Regression:
    return problem.with_target(problem.y, LogOdds())


def _largest(residuals: Regression) -> float:
    return float(np.abs(residuals.y).max())


def _without_noise(residuals: Regression) -> Regression:
    return residuals.with_target(np.zeros(residuals.n))


def _check_reach(model: Staged, sample: Regression) -> None:
    """Warn if the quantile at the last knot is, on some row, far beyond every loss."""
    knot, outputs = (
        model.quantile_map.knots[-1:],
        to_host(model.surface(sample.Z)).astype(np.float64),
    )
    highest = model.bounded(model.var_and_es(outputs, knot, knot, np.ones(1))[0]).max()
    if highest - sample.y.max() > _FAR * np.ptp(sample.y):
        warnings.warn(
            f"on some rows the fitted VaR exceeds the largest loss by over {_FAR} times the range "
            "of the losses. The learner follows them too poorly there, and its own error passes "
            "for risk. Try a richer basis, learner='auto' or method='two_step'.",
            DataWarning,
            stacklevel=2,
        )
