"""One location and scale for a loss and for its negative, such as the two sides of a margin."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from condrisk._backend import namespace, to_host
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._scoring import Fit
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.staged._job import Starts
from condrisk.learners.staged._location_scale import Fitted, fit_location_scale

_OPPOSITES = {"best-of": "worst-of", "worst-of": "best-of"}
_KEPT: ContextVar[list[tuple[Problem, str, tuple[Fitted, Fitted]]] | None] = ContextVar(
    "mirror", default=None
)


@contextmanager
def sharing_mirror_images() -> Iterator[None]:
    """Within this, a fit to -y takes its location and scale from the last fit to y.

    Either is fitted the way up in which it is skewed to the right. So a result does not depend on
    whether the other was fitted, or which came first.
    """
    kept = _KEPT.get()
    token = _KEPT.set([] if kept is None else kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def shared_location_scale(
    problem: Problem, fitter: Fitter, starts: Starts
) -> tuple[Fitted, Fitted]:
    """`fit_location_scale`, but for `sharing_mirror_images`."""
    kept = _KEPT.get()
    if kept is None or isinstance(fitter.learner, MLP) or any(starts):
        return fit_location_scale(problem, fitter, starts)
    target = to_host(problem.target)
    upright = np.sum(target * target * target, dtype=np.float64) >= 0
    problem = problem if upright else replace(problem, target=-problem.target)
    if not (kept and kept[0][1] == repr(fitter.learner) and _same(kept[0][0], problem)):
        kept[:] = [(problem, repr(fitter.learner), fit_location_scale(problem, fitter, starts))]
    location, scale = kept[0][2]
    return location if upright else _negated(location), scale


def _same(a: Problem, b: Problem) -> bool:
    pairs = (a.target, b.target), (a.weights, b.weights), (a.Z, b.Z)
    return all(x.shape == y.shape and bool(namespace(x).all(x == y)) for x, y in pairs)


def _negated(location: Fitted) -> Fitted:
    """Its spread changes sign too, so that the scale sees the input that it was fitted on."""
    stage, blend, parts = location.stage, location.stage.blend, []
    for part in blend.parts:
        assert isinstance(part, Fit)
        term, theta = part.term.negated(part.theta)
        parts.append(replace(part, name=_opposite(part.name), term=term, theta=theta))
    trials = tuple(replace(trial, candidate=_opposite(trial.candidate)) for trial in blend.trials)
    blend = replace(blend, parts=tuple(parts), trials=trials)
    stage = replace(stage, blend=blend, centre=-stage.centre, spread=-stage.spread)
    return Fitted(stage, -location.values)


def _opposite(name: str) -> str:
    return _OPPOSITES.get(name, name)
