"""One location and scale for a loss and for its negative, such as the two sides of a margin."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from condrisk._backend import dot, namespace
from condrisk.learners.data._dataset import InMemory, Sampled
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.staged._cascade import Stage


class Standardised(NamedTuple):
    """Two stages, and the out-of-fold residuals (y - location) / scale with their inputs."""

    location: Stage
    scale: Stage
    residuals: Sampled[Regression]


_OPPOSITES = {"best-of": "worst-of", "worst-of": "best-of"}
_KEPT: ContextVar[list[tuple[Regression, str, Standardised]] | None]
_KEPT = ContextVar("mirror", default=None)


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


def shared_with_mirror_image(
    fit: Callable[[Sampled[Regression]], Standardised], data: Sampled[Regression], settings: str
) -> Standardised:
    """`fit(data)`, but for `sharing_mirror_images`. `settings` is all else that bears on it."""
    kept, y = _KEPT.get(), data.sample.y
    if kept is None or not isinstance(data.whole, InMemory):
        return fit(data)
    upright = dot(y, y * y) >= 0
    data = data if upright else data.map(_upside_down)
    rows = data.whole.total(lambda block: block)
    if not (kept and kept[0][1] == settings and _same(kept[0][0], rows)):
        kept[:] = [(rows, settings, fit(data))]
    location, scale, residuals = kept[0][2]
    if upright:
        return kept[0][2]
    return Standardised(_negated(location), scale, residuals.map(_upside_down))


def _upside_down(problem: Regression) -> Regression:
    return replace(problem, target=-problem.target)


def _same(a: Regression, b: Regression) -> bool:
    if not np.array_equal(a.keys, b.keys):  # type: ignore[arg-type]
        return False
    pairs = (a.target, b.target), (a.weights, b.weights), (a.Z, b.Z)
    return all(x.shape == y.shape and bool(namespace(x).all(x == y)) for x, y in pairs)


def _negated(stage: Stage) -> Stage:
    """Its spread changes sign too, so that later stages see the input that they were fitted on."""
    blend, parts = stage.blend, []
    for form in blend.forms:
        term, theta = form.term.negated(form.theta)
        moves = form.fold_moves
        moves = None if moves is None else np.array([form.term.negated(move)[1] for move in moves])
        parts.append(
            replace(form, name=_opposite(form.name), term=term, theta=theta, fold_moves=moves)
        )
    trials = tuple(replace(trial, candidate=_opposite(trial.candidate)) for trial in blend.trials)
    blend = replace(blend, parts=tuple(parts), trials=trials)
    return replace(stage, blend=blend, centre=-stage.centre, spread=-stage.spread)


def _opposite(name: str) -> str:
    return _OPPOSITES.get(name, name)
