"""The staged fit, from rows to a risk model."""

from functools import partial

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._contracts import Journal, Surface
from condrisk.learners._degenerate import Atoms, Certain, exact_plane
from condrisk.learners._many import MANY_ROWS
from condrisk.learners._rows import Rows
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.features._base import Basis
from condrisk.learners.solvers._blocks import MEMORY
from condrisk.learners.staged._at_hand import AtHand
from condrisk.learners.staged._cascade import Cascade
from condrisk.learners.staged._job import Job, Losses, Starts, Test
from condrisk.learners.staged._law import Table
from condrisk.learners.staged._models import Discrete, Staged, WithAtom
from condrisk.learners.staged.passes._law import check_tail
from condrisk.learners.staged.passes._losses import InPasses
from condrisk.learners.staged.passes._parts import Held, Parts
from condrisk.learners.tails import Tail


def fit_staged(
    rows: Rows,
    y: Array,
    fitter: Fitter,
    tail: Tail | None,
    journal: Journal,
    start: RiskModel | None = None,
    memory: int = MEMORY,
) -> RiskModel:
    """Fit the standardised losses y, (n,). `tail` is the user's, or None for the default."""
    job = Job(fitter, tail, Atoms.of(to_host(y)), journal, memory)
    if rows.n > MANY_ROWS and rows.groups is None and isinstance(fitter.learner, Basis):
        return fit_in_passes(Held.of(rows, y, memory), job, start)
    if (plane := exact_plane(rows, y[:, None])) is not None:
        return Certain(plane)
    return _fit(AtHand.of(rows, y, fitter.rng), job, start)


def fit_in_passes(parts: Parts, job: Job, start: RiskModel | None = None) -> RiskModel:
    """The same for a basis on many rows, which one machine and a cluster fit alike."""
    check_tail(parts, job.tail)
    losses = InPasses.of(parts, job)
    plane = losses.exact_plane()
    return _fit(losses, job, start) if plane is None else Certain(plane)


def _fit(losses: Losses, job: Job, start: RiskModel | None) -> RiskModel:
    if job.atoms.support and job.tail is None:
        return _discrete(losses, job, start)
    if job.atoms.main is None:
        return _continuous(losses, job, start)
    return _with_atom(losses, job.atoms.main, job, start)


def _continuous(losses: Losses, job: Job, start: RiskModel | None) -> Staged:
    starts: Starts = (None, None)
    if start is not None and isinstance(start.surface, Cascade):
        starts = start.surface.blend("location"), start.surface.blend("scale")
    return losses.continuous(job, starts)


def _discrete(losses: Losses, job: Job, start: RiskModel | None) -> Discrete:
    values = np.array(job.atoms.support)
    # A largest value that was drawn many times is taken for a true bound.
    max_level = 1.0 if np.isfinite(job.atoms.cap) else 1 - 1 / losses.n
    starts: tuple[Surface, ...] = ()
    if isinstance(start, Discrete) and isinstance(start.surface, Stack):
        starts = start.surface.parts if start.values.size == values.size else ()
    parts = []
    for j, value in enumerate(values[:-1]):
        if j:
            losses = losses.where(partial(np.less_equal, value), job)
        earlier = starts[j] if starts else None
        parts.append(_odds(f"above value {j + 1}", losses, partial(np.less, value), job, earlier))
    return Discrete(Stack(tuple(parts)), values, max_level)


def _odds(name: str, losses: Losses, test: Test, job: Job, start: Surface | None) -> Blend:
    odds = losses.odds(test, job, start if isinstance(start, Blend) else None)
    job.journal.trials[name] = odds.trials
    return odds


def _with_atom(losses: Losses, atom: float, job: Job, start: RiskModel | None) -> WithAtom:
    earlier = None
    if isinstance(start, WithAtom) and isinstance(start.surface, Stack):
        earlier, start = start.surface.parts[0], start.rest
    odds = _odds("atom", losses, partial(np.equal, atom), job, earlier)
    rest = _continuous(losses.where(partial(np.not_equal, atom), job), job, start)
    below = 0.0 if atom == job.atoms.floor else 1.0 if atom == job.atoms.cap else None
    return WithAtom(Stack((odds, rest.surface)), rest, Table.of(rest.tail), atom, below)
