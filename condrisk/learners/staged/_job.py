"""The settings of a staged fit, and what it asks of its rows, wherever those are."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from condrisk.errors import DataWarning
from condrisk.learners._contracts import Journal
from condrisk.learners._degenerate import Atoms
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.staged._cascade import Cascade, Stage
from condrisk.learners.staged._law import stop_loss
from condrisk.learners.staged._models import Staged
from condrisk.learners.staged._shape import Ladder
from condrisk.learners.tails import Tail

_FAR = 10

Test: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Losses -> whether each passes. It may be sent to a worker."""

Starts: TypeAlias = tuple[Blend | None, Blend | None]
"""An earlier fit's location and scale."""


@dataclass(frozen=True)
class Job:
    """`tail` is the user's, or None for the default."""

    fitter: Fitter
    tail: Tail | None
    atoms: Atoms
    journal: Journal
    memory: int

    def model(
        self,
        stages: Sequence[tuple[Stage, np.ndarray]],
        ladder: Ladder,
        tail: Tail,
        losses: np.ndarray,
    ) -> Staged:
        """From the location, the scale and the rungs, each with its output beside `losses`."""
        # Without rungs the knots have no kinks, and a tail need not answer for their levels.
        stops = [stop_loss(tail, knot) if ladder.shifts.size else 0.0 for knot in ladder.knots]
        cascade, bounds = Cascade(tuple(s for s, _ in stages)), (self.atoms.floor, self.atoms.cap)
        model = Staged(cascade, ladder, tail, np.array(stops), *bounds)
        if ladder.knots.size:
            _check_reach(model, np.column_stack([values for _, values in stages]), losses)
        return model


def _check_reach(model: Staged, outputs: np.ndarray, losses: np.ndarray) -> None:
    """Warn if the quantile at the last knot is, on some row, far beyond every loss."""
    knot = model.ladder.knots[-1:]
    highest = model.bounded(model.var_and_es(outputs, knot, knot, np.ones(1))[0]).max()
    if highest - losses.max() > _FAR * np.ptp(losses):
        warnings.warn(
            f"on some rows the fitted VaR exceeds the largest loss by over {_FAR} times the range "
            "of the losses. The learner follows them too poorly there, and its own error passes "
            "for risk. Try a richer basis, learner='auto' or method='two_step'.",
            DataWarning,
            stacklevel=2,
        )


class Losses(Protocol):
    """Standardised losses with their rows."""

    @property
    def n(self) -> int: ...

    def where(self, test: Test, job: Job) -> "Losses":
        """Those that pass."""

    def odds(self, test: Test, job: Job, start: Blend | None) -> Blend:
        """The log-odds of passing, given X."""

    def continuous(self, job: Job, starts: Starts) -> Staged:
        """Location, scale, shape and tail."""
