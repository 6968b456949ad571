"""The initial margin that a netting set's terms call for, on every date and path."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from condrisk._checks import check_choice
from condrisk.engine.adjustments._errors import margin_influence
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.margin._cross_fit import cross_fitted
from condrisk.engine.margin._horizon import stretches
from condrisk.engine.margin._learned import on_device
from condrisk.engine.margin._model import DynamicMargin, margin_losses
from condrisk.errors import InputError
from condrisk.scenarios._cube import Cube, real_array

SIDES = ("received", "posted")


@dataclass(frozen=True)
class Margin:
    """One side's initial margin.

    Attributes
    ----------
    grid : ndarray of shape (dates, paths)
    influence : ndarray of shape (paths,)
        Each path's part in its relative error; zeros for a margin that was given.
    source : str
        The same for two margins that are made in the same way.
    """

    grid: np.ndarray
    influence: np.ndarray
    source: str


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


def source_of(margin: Any, terms: Terms, side: str, seed: int) -> Any:
    """An array, or a model that agrees with the terms and is fitted only if it is for this side."""
    source = margin.get(side) if isinstance(margin, Mapping) else margin
    if source is None:
        level = terms.margin_level or 0.99
        return DynamicMargin(level, side, horizon=terms.margin_horizon, random_state=seed)
    if not isinstance(source, DynamicMargin):
        return source
    # The polynomial method fits the squared P&L, so one fit serves both sides.
    if not (hasattr(source, "model_") and (source.side == side or source.method == "polynomial")):
        source = clone(source).set_params(side=side, horizon=source.horizon or terms.margin_horizon)
    for setting in ("level", "horizon"):
        own, asked = getattr(source, setting), getattr(terms, f"margin_{setting}")
        if asked not in (None, own):
            raise InputError(
                f"margin has {setting} {own!r}, but the terms have margin_{setting} {asked!r}; "
                "they must agree"
            )
    return source


def label(source: Any) -> str:
    """What tells one learned margin from another. Arrays and polynomials have none."""
    if not isinstance(source, DynamicMargin) or source.method == "polynomial":
        return ""
    fitted = source.model_.scale.sum() if hasattr(source, "model_") else None  # type: ignore[union-attr]
    return repr((source.level, source.measure, source.horizon, source.regressors, fitted))


def initial_margin(source: Any, cube: Cube, side: str, device: str) -> Margin:
    """A model is fitted if need be, and never predicts a path from that path's own P&L."""
    if not isinstance(source, DynamicMargin):
        return Margin(_on_every_date(source, cube), np.zeros(cube.n_paths), "")
    grid = _on_every_date(cross_fitted(on_device(source, device), cube), cube)
    losses = margin_losses(cube, side) * horizon_scaling(cube, source.horizon)
    return Margin(grid, margin_influence(losses, grid), label(source))


def horizon_scaling(cube: Cube, horizon: float | None) -> np.ndarray | float:
    """What takes the cube's P&L to the horizon that margin covers."""
    return 1.0 if horizon is None else np.sqrt(stretches(cube, horizon))[:, None]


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
