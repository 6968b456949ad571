"""The warning for queries at which a fitted scale has stopped at its bound."""

from dataclasses import replace

import numpy as np

from condrisk._backend import Array, take_rows, to_host
from condrisk.errors import DataWarning
from condrisk.learners._surfaces import Stack, surface_of
from condrisk.learners.data._sampling import spread_out
from condrisk.learners.estimators._screening import warn_caller
from condrisk.learners.estimators._state import FitState
from condrisk.learners.methods.staged._cascade import Cascade

_PROBE_ROWS, _LEAST_SHARE = 256, 0.02
_LEAST_FACTOR = 1.25


def warn_of_held_scale(state: FitState, X: Array) -> None:
    """Warn if enough rows of the encoded X, outside the training range, have a capped scale."""
    surface = surface_of(state.model)
    surface = surface.parts[-1] if isinstance(surface, Stack) else surface
    if state.limits is None or not isinstance(surface, Cascade):
        return
    probe = to_host(take_rows(X, spread_out(X.shape[0], _PROBE_ROWS)))
    low, high = state.limits.ends
    outside = probe[((probe < low) | (probe > high)).any(axis=1)]
    if len(outside) <= _LEAST_SHARE * len(probe):
        return
    Z, over = state.mapped(state.scaler(outside)), np.zeros(len(outside))
    for k, stage in enumerate(surface.stages):
        if stage.name.endswith("scale") and not stage.blend.constant:
            free = Cascade((*surface.stages[:k], replace(stage, high=np.inf)))
            over = np.maximum(over, free(Z)[:, -1] - stage.high)
    if (share := np.sum(over > np.log(_LEAST_FACTOR)) / len(probe)) > _LEAST_SHARE:
        warn_caller(
            f"on {share:.0%} of these rows, which lie outside the training range, the fitted scale "
            f"is held at its bound, and its trend would make it up to "
            f"{np.exp(min(over.max(), 700)):.3g} times as large. VaR and ES there may be far too "
            "low. Fit on paths that reach that far.",
            DataWarning,
        )
