"""The initial margin that a netting set's terms call for, on every date and path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone

from condrisk._checks import check_choice
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.margin._model import DynamicMargin
from condrisk.errors import InputError
from condrisk.learners.methods.staged._mirror import sharing_mirror_images
from condrisk.scenarios._cube import Cube, real_array

SIDES = ("received", "posted")


def exchanged_sides(terms: Terms, margin: Any = None) -> tuple[str, ...]:
    """The sides on which initial margin changes hands."""
    if isinstance(margin, Mapping):
        for side in margin:
            check_choice(side, "a key of margin", SIDES)
    if terms.initial_margin == "auto":
        if isinstance(margin, Mapping):
            return tuple(side for side in SIDES if side in margin)
        return SIDES if margin is not None or terms.margin_spread != 0 else ()
    sides = tuple(side for side in SIDES if terms.initial_margin in (side, "both"))
    unused = set(margin) - set(sides) if isinstance(margin, Mapping) else not sides
    if margin is not None and unused:
        raise InputError(
            f"margin is given for a side on which initial_margin={terms.initial_margin!r} "
            "exchanges none; change one of the two"
        )
    return sides


@sharing_mirror_images()
def initial_margins(cube: Cube, terms: Terms, margin: Any, seed: int) -> dict[str, np.ndarray]:
    """The margin on each side that has any, (dates, paths)."""
    margins = {}
    for side in exchanged_sides(terms, margin):
        source = margin.get(side) if isinstance(margin, Mapping) else margin
        if source is None:
            source = DynamicMargin(terms.margin_level or 0.99, side, random_state=seed)
        if isinstance(source, DynamicMargin):
            source = _fitted(source, cube, terms, side).predict(cube)
        margins[side] = _on_every_date(source, cube)
    return margins


def _fitted(model: DynamicMargin, cube: Cube, terms: Terms, side: str) -> DynamicMargin:
    if terms.margin_level not in (None, model.level):
        raise InputError(
            f"margin has level {model.level!r}, but the terms have margin_level "
            f"{terms.margin_level!r}; they must agree"
        )
    # The polynomial method fits the squared P&L, so one fit serves both sides.
    if hasattr(model, "model_") and (model.side == side or model.method == "polynomial"):
        return model
    return clone(model).set_params(side=side).fit(cube)


def _on_every_date(given: Any, cube: Cube) -> np.ndarray:
    margin = real_array(given, "margin, unless it is a DynamicMargin,")
    shapes = cube.values.shape, cube.margin_pnl().shape
    if margin.shape not in shapes or margin.size == 0:
        raise InputError(f"margin must have shape {shapes[0]}, dates x paths; got {margin.shape}")
    if margin.min() < 0:
        raise InputError(f"margin must not be negative; got {margin.min():g}")
    if len(margin) == cube.n_dates:
        return margin
    # The last date has no close-out to learn from, so trades still alive keep their margin.
    return np.vstack([margin, np.where(cube.values[-1] == 0, 0.0, margin[-1])])
