"""What a walk over the first fit leaves behind, for later walks over other data to follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from condrisk._backend import to_host
from condrisk.learners._contracts import Surface
from condrisk.learners._surfaces import Stack
from condrisk.learners.adaptive._composite import Sum
from condrisk.learners.adaptive._descent import Inverse, Landscape, descend
from condrisk.learners.adaptive._passes import passes_of
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.adaptive._scoring import Fit, Scoring
from condrisk.learners.adaptive._terms import Affine, Units
from condrisk.learners.neural._network import Network
from condrisk.learners.solvers._readout import Readout

T = TypeVar("T")

_MOST_STEPS = 25
_NEGLIGIBLE = 0.5  # in units of log-likelihood
_RELATIVE = 1e-5
_LARGEST_MOVE = 0.3


class CannotFollowError(Exception):
    """The new data does not have the form that the first fit has."""


@dataclass(frozen=True)
class _Base:
    """One part at the first fit.

    The landscape is tilted so that the part is exactly at rest there. So the same data gives the
    same model, and a change in the data gives a change in proportion to it, however far the first
    fit was from converging.
    """

    landscape: Landscape
    inverse: Inverse
    weight: float


class Tape:
    """Records on the first walk. `replay` gives a tape for a later one, which fills `doubts`."""

    def __init__(self, exact: bool, entries: list[Any] | None = None) -> None:
        self.exact, self.recording = exact, entries is None
        self.doubts: list[str] = []
        self._entries = [] if entries is None else entries
        self._position = 0

    def replay(self) -> "Tape":
        return Tape(self.exact, self._entries)

    def held(self, make: Callable[[], T]) -> T:
        """What `make` gave on the first walk."""
        if self.recording:
            self._entries.append(make())
        self._position += 1
        return self._entries[self._position - 1]

    def follow(
        self, name: str, surface: Surface, problem: Problem, penalty: float = 0.0
    ) -> tuple[Blend, np.ndarray]:
        """A surface of one output moved to suit `problem`, and its values there, less any shift."""
        blend = surface if isinstance(surface, Blend) else Blend((surface,), np.ones(1), problem.d)
        fits, before, after = [], np.zeros(problem.n), np.zeros(problem.n)
        for share, part in zip(blend.shares, blend.parts, strict=True):
            fit, old, new = self._moved(_as_fit(part), problem, penalty)
            fits.append(fit)
            before += share * old
            after += share * new
        self._check(name, problem, before, after)
        return replace(blend, parts=tuple(fits)), after

    def _moved(
        self, fit: Fit, problem: Problem, penalty: float
    ) -> tuple[Fit, np.ndarray, np.ndarray]:
        weight = float(to_host(problem.weights).sum(dtype=np.float64))
        base = self.held(lambda: _base(fit, problem, weight, penalty))
        passes = passes_of(fit.term, problem)
        before = passes.values(fit.theta)
        if self.recording:
            return fit, before, before
        dispersion = base.landscape.dispersion * weight / base.weight
        theta = descend(
            passes.totals,
            replace(base.landscape, dispersion=dispersion),
            base.inverse,
            fit.theta,
            passes.totals(fit.theta),
            _MOST_STEPS,
            negligible=0.0 if self.exact else _NEGLIGIBLE,
            relative=_RELATIVE,
        ).theta
        return replace(fit, theta=theta), before, passes.values(theta)

    def _check(self, name: str, problem: Problem, before: np.ndarray, after: np.ndarray) -> None:
        """Doubt a fit that has moved far, or that suits the new rows worse than the first did."""
        weights = to_host(problem.weights).astype(np.float64)
        losses = problem.objective(after, to_host(problem.target).astype(np.float64))[0]
        mean = float(np.average(losses, weights=weights))
        error = float(np.linalg.norm(weights * (losses - mean)) / weights.sum())
        first_mean, first_error = self.held(lambda: (mean, error))
        if mean - first_mean > 3 * np.hypot(error, first_error) + 0.01 * abs(first_mean) + 1e-6:
            self.doubts.append(f"the {name} fits the new data worse than it did the first")
        # Targets are standardised and scales are logarithms, so one bound serves both.
        if np.sqrt(np.mean((after - before) ** 2)) > _LARGEST_MOVE * max(1.0, before.std()):
            self.doubts.append(f"the {name} has moved far")


def _base(fit: Fit, problem: Problem, weight: float, penalty: float) -> _Base:
    scoring = Scoring(fit, problem)
    phi = scoring.dispersion
    if penalty:  # a readout's own, on the mean loss
        precision = np.where(fit.prior.pool < 0, fit.prior.precision, penalty * weight / phi)
        scoring.fit = replace(fit, prior=replace(fit.prior, precision=precision))
    inverse, precision = scoring.stiffened()
    return _Base(
        Landscape(phi, precision, fit.theta, scoring.totals.gradient / phi), inverse, weight
    )


def _as_fit(part: Surface) -> Fit:
    """A readout or a net as a fit whose hidden layer is fixed."""
    if isinstance(part, Fit):
        return part
    if not isinstance(part, Readout | Network):
        raise CannotFollowError
    layer = part.layer if isinstance(part, Readout) else part.last_layer()
    term = Sum((Affine(0), Units(layer, np.zeros(layer.width))))
    return Fit("readout", term, np.append(part.intercept, part.coef[:, 0]), term.prior())


def columns(surface: Surface) -> tuple[Surface, ...]:
    """A surface of k outputs as k surfaces of one."""
    if isinstance(surface, Stack):
        return surface.parts
    if not isinstance(surface, Readout | Network):
        return (surface,)
    pairs = zip(surface.coef.T, surface.intercept, strict=True)
    return tuple(replace(surface, coef=c[:, None], intercept=np.array([b])) for c, b in pairs)
