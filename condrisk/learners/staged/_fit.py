"""The staged fit, from rows to a risk model."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._contracts import Journal, Surface
from condrisk.learners._degenerate import Atoms, Certain, exact_plane
from condrisk.learners._rows import Rows
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.adaptive._candidates import GENERAL
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._objectives import LogOdds
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.staged._cascade import Cascade
from condrisk.learners.staged._law import Table, fit_tail, stop_loss
from condrisk.learners.staged._location_scale import fit_location_scale
from condrisk.learners.staged._models import Discrete, Staged, WithAtom
from condrisk.learners.staged._shape import Climb
from condrisk.learners.tails import Tail


@dataclass(frozen=True)
class _Job:
    fitter: Fitter
    tail: Tail | None
    atoms: Atoms
    journal: Journal


def fit_staged(
    rows: Rows,
    y: Array,
    fitter: Fitter,
    tail: Tail | None,
    journal: Journal,
    start: RiskModel | None = None,
) -> RiskModel:
    """Fit the standardised losses y, (n,). `tail` is the user's, or None for the default."""
    plane = exact_plane(rows, y[:, None])
    if plane is not None:
        return Certain(plane)
    order = rows.shuffled(fitter.rng)
    problem, losses = Problem.of(rows, y, order), to_host(y)[order]
    job = _Job(fitter, tail, Atoms.of(losses), journal)
    if job.atoms.support and tail is None:
        return _discrete(problem, losses, job, start)
    if job.atoms.main is None:
        return _continuous(problem, losses, job, start)
    return _with_atom(problem, losses, job.atoms.main, job, start)


def _continuous(problem: Problem, losses: np.ndarray, job: _Job, start: RiskModel | None) -> Staged:
    starts: tuple[Blend | None, Blend | None] = (None, None)
    if start is not None and isinstance(start.surface, Cascade):
        starts = start.surface.blend("location"), start.surface.blend("scale")
    location, scale = fit_location_scale(problem, job.fitter, starts)
    for stage, values in (location, scale):
        job.journal.trials[stage.name] = stage.blend.trials
        problem = stage.widen(problem, values)
    z = (losses - location.values) * np.exp(-scale.values)
    climb = Climb(problem, z, job.fitter.rng, job.journal)
    tail = fit_tail(job.tail, climb.e, climb.weights if np.ptp(climb.weights) else None)
    # Without rungs the knots have no kinks, and a tail need not answer for levels not asked of it.
    stop_losses = np.array([stop_loss(tail, k) if climb.stages else 0.0 for k in climb.knots])
    cascade = Cascade((location.stage, scale.stage, *climb.stages))
    return Staged(cascade, climb.ladder(), tail, stop_losses, job.atoms.floor, job.atoms.cap)


def _discrete(problem: Problem, losses: np.ndarray, job: _Job, start: RiskModel | None) -> Discrete:
    values = np.array(job.atoms.support)
    starts: tuple[Surface, ...] = ()
    if isinstance(start, Discrete) and isinstance(start.surface, Stack):
        starts = start.surface.parts if start.values.size == values.size else ()
    parts = []
    for j, value in enumerate(values[:-1]):
        index = np.flatnonzero(losses >= value)
        earlier = starts[j] if starts else None
        name = f"above value {j + 1}"
        parts.append(_odds(name, problem.take(index), losses[index] > value, job, earlier))
    # A largest value that was drawn many times is taken for a true bound.
    max_level = 1.0 if np.isfinite(job.atoms.cap) else 1 - 1 / losses.size
    return Discrete(Stack(tuple(parts)), values, max_level)


def _odds(
    name: str, problem: Problem, events: np.ndarray, job: _Job, start: Surface | None
) -> Blend:
    """The log-odds of `events` given X."""
    earlier = start if isinstance(start, Blend) else None
    odds, _ = job.fitter.choose(problem.aimed(events, LogOdds()), GENERAL, earlier)
    job.journal.trials[name] = odds.trials
    return odds


def _with_atom(
    problem: Problem, losses: np.ndarray, atom: float, job: _Job, start: RiskModel | None
) -> WithAtom:
    earlier = None
    if isinstance(start, WithAtom) and isinstance(start.surface, Stack):
        earlier, start = start.surface.parts[0], start.rest
    odds = _odds("atom", problem, losses == atom, job, earlier)
    index = np.flatnonzero(losses != atom)
    rest = _continuous(problem.take(index), losses[index], job, start)
    below = 0.0 if atom == losses.min() else 1.0 if atom == losses.max() else None
    return WithAtom(Stack((odds, rest.surface)), rest, Table.of(rest.tail), atom, below)
