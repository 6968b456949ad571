"""The learned margin: one conditional risk model over all dates, each date standardised."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk.errors import InputError, TailWarning
from condrisk.learners.estimators._held_out import folds_of, held_out
from condrisk.learners.methods.staged._mirror import sharing_mirror_images

T = TypeVar("T")

NORMAL_EXCESS = 0.15
"""The mean excess of a normal law over its 99% quantile, as a share of that quantile."""
_CHECKED_ROWS = 100_000
_TIE = 1e-5
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LearnedMargin:
    """margin = centre[date] + scale[date] * risk(inputs, time).

    A cube has few paths to a date, too few for a tail. Once each date's losses are standardised,
    their law changes slowly with time, so all dates can share one model.
    """

    estimator: Any
    """None where no date has a random loss."""
    level: float
    measure: str
    clock: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    """Zero on dates where the loss is the same on every path."""
    zero_is_dead: np.ndarray
    """Dates on which a value of exactly zero marks a path whose trades have all ended."""
    counts: np.ndarray | None = None
    """The live paths of each date."""

    @classmethod
    def fit(
        cls,
        estimator: Any,
        times: np.ndarray,
        inputs: np.ndarray,
        values: np.ndarray,
        losses: np.ndarray,
        level: float,
        measure: str,
    ) -> tuple["LearnedMargin", np.ndarray | None]:
        """The model, and each path's fold if the estimator can predict without one.

        `inputs` is (dates, paths, inputs), standardised; the other grids are (dates, paths).
        """
        # Dead paths are an atom at zero, which would drag a fitted scale to nothing.
        zero = values == 0
        zero_is_dead = zero.any(axis=1) & ~(zero & (losses != 0)).any(axis=1)
        alive = ~(zero & zero_is_dead[:, None])
        centre, scale = np.transpose(
            [_centre_and_scale(loss[kept]) for loss, kept in zip(losses, alive, strict=True)]
        )
        clock = (times - times.mean()) / (times.std() or 1.0)
        date, path = np.nonzero(alive & (scale > 0)[:, None])
        model = cls(None, level, measure, clock, centre, scale, zero_is_dead, alive.sum(axis=1))
        folds = np.full(losses.shape[1], -1)
        if date.size == 0:
            return model, folds
        # The dates of one path are dependent, so held-out splits must keep them together.
        groups = {"groups": path} if has_fit_parameter(estimator, "groups") else {}
        standardised = (losses[date, path] - centre[date]) / scale[date]
        rows = np.column_stack([inputs[date, path], clock[date]])
        with sharing_mirror_images():
            estimator.fit(rows, standardised, **groups)
        some = slice(None, None, 1 + len(rows) // _CHECKED_ROWS)
        risk = risk_method(estimator, measure)(rows[some], level)
        _check_fit(risk, standardised[some], level, measure)
        model = replace(model, estimator=estimator)
        if (by_row := folds_of(estimator, rows, standardised, path)) is None:
            return model, None
        folds[path] = by_row
        return model, folds

    def predict(
        self,
        inputs: np.ndarray,
        values: np.ndarray,
        without: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """`without` has each path's fold in the fit, or -1, and the losses, to leave out."""
        margin = self.drift(values)
        date, path = np.nonzero(self.alive(values) & (self.scale > 0)[:, None])
        if date.size == 0:
            return margin
        rows = np.column_stack([inputs[date, path], self.clock[date]])
        centre, scale = self.centre[date], self.scale[date]
        if without is None:
            risk = risk_method(self.estimator, self.measure)(rows, self.level)
        else:
            assert self.counts is not None
            folds, gap = without[0][path], without[1][date, path] - centre
            risk = held_out(self.estimator, rows, folds, self.measure, self.level)
            # Both are means over the date's paths, from which the path's own term is taken.
            share = (folds >= 0) / (self.counts[date] - 1)
            centre = centre - share * gap * (centre != 0)
            scale = np.maximum(scale - share * (np.abs(gap) - scale), 0.0)
            # The tail is fitted to all rows, and each breach raises it by about its mean excess.
            surplus = np.bincount(path, (gap > scale * risk) - (1 - self.level))[path]
            breaches = max((1 - self.level) * self.counts[self.scale > 0].sum(), 1.0)
            risk = risk * (1 - NORMAL_EXCESS * (folds >= 0) * surplus / breaches)
        margin[date, path] = centre + scale * risk
        return margin

    def stretched(self, stretch: np.ndarray) -> "LearnedMargin":
        """For periods `stretch` times as long: drift grows with time, and noise with its root."""
        return replace(self, centre=self.centre * stretch, scale=self.scale * np.sqrt(stretch))

    def drift(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.alive(values), self.centre[:, None], 0.0)

    def alive(self, values: np.ndarray) -> np.ndarray:
        return ~((values == 0) & self.zero_is_dead[:, None])


def on_device(model: T, device: str) -> T:
    """One of condrisk's models, fitted or not, set to `device`. "auto" leaves it as it is."""
    ours = any(kind.__module__.startswith("condrisk.") for kind in type(model).__mro__)
    if not ours or device in ("auto", getattr(model, "device", device)):
        return model
    model = copy.copy(model)
    vars(model)["device"] = device
    return model


def risk_method(estimator: Any, measure: str) -> Any:
    """The estimator's `value_at_risk` for "var", or its `expected_shortfall` for "es"."""
    name = "value_at_risk" if measure == "var" else "expected_shortfall"
    if not hasattr(estimator, name):
        raise InputError(
            f"estimator must have a method {name}(X, level), as RiskRegressor has; "
            f"got {type(estimator).__name__}"
        )
    return getattr(estimator, name)


def _check_fit(risk: np.ndarray, losses: np.ndarray, level: float, measure: str) -> None:
    """Warn of a model that fails even on the paths that it was fitted to."""
    expected = (1 - level) * losses.size
    # A loss that is known in advance equals its margin, but for rounding, and counts either way.
    breaches = round(np.clip(expected, np.sum(losses > risk + _TIE), np.sum(losses > risk - _TIE)))
    if not risk.max() <= 100 * np.abs(losses).max():
        fault = "is over 100 times the largest loss on some paths"
    elif measure == "var" and abs(breaches - expected) > max(expected / 2, 5 * np.sqrt(expected)):
        fault = f"is breached {breaches:,} times in the fit, where {expected:,.0f} are expected"
    else:
        return
    warnings.warn(
        f"the learned margin {fault}; do not rely on it, and try another estimator or more paths",
        TailWarning,
        stacklevel=5,
    )


def _centre_and_scale(losses: np.ndarray) -> tuple[float, float]:
    if losses.size == 0:
        return 0.0, 0.0
    mean, spread = float(losses.mean()), float(losses.std())
    if spread <= _ROUNDING * abs(mean):
        return mean, 0.0
    # Prices barely drift in a margin period: a mean within three standard errors is noise.
    centre = mean if abs(mean) > 3 * spread / np.sqrt(losses.size) else 0.0
    return centre, float(np.abs(losses - centre).mean())
