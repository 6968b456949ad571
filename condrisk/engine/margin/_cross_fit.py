"""Margin on the paths that it was fitted to, as if they were fresh.

A fit leans towards its own largest losses, so in sample it is breached too seldom and by too
little. An exposure net of that margin is made of just those breaches.
"""

import warnings

import numpy as np
from sklearn.base import clone

from condrisk.engine.margin._model import MIN_PATHS, DynamicMargin, check_cube
from condrisk.engine.margin._own_paths import OwnPaths
from condrisk.errors import CondriskWarning, DataWarning
from condrisk.scenarios import Cube

_REFITS = 5


def cross_fitted(model: DynamicMargin, cube: Cube) -> np.ndarray:
    """`model.predict(cube)`, but each path that was in the fit is predicted without its fold.

    The polynomial method stays in sample, as in ORE. So does a model from a file that has no
    record of its paths. Of a model that is not fitted, a copy is fitted to the cube.
    """
    if not hasattr(model, "model_"):
        model = clone(model)
        margin = model._fit(cube)
        if model._own_paths is not None and model._own_paths.folds is not None:
            return margin
    if (own := getattr(model, "_own_paths", None)) is None:
        return model.predict(cube)
    places = own.places(check_cube(cube))
    seen = places >= 0
    if not seen.any():
        return model.predict(cube)
    if own.folds is None:
        return _by_refits(model, own, cube, places)
    return model._margin(cube, np.where(seen, own.folds[places], -1))


def _by_refits(model: DynamicMargin, own: OwnPaths, cube: Cube, places: np.ndarray) -> np.ndarray:
    margin, seen = model.predict(cube), places >= 0
    # Neighbours stay together, since they may be an antithetic pair.
    folds = np.where(seen, places // 2 % _REFITS, -1)
    rests = [seen & (folds != fold) for fold in range(_REFITS)]
    if not own.refits and min(map(np.sum, rests)) < max(MIN_PATHS, own.digests.size / 2):
        warnings.warn(
            f"the margin was fitted on {seen.sum():,} of the cube's paths, which are too few to "
            "refit its estimator without them. It is breached too seldom there, which understates "
            "exposure; use all the paths of the fit, or fresh ones",
            DataWarning,
            stacklevel=3,
        )
        return margin
    with warnings.catch_warnings():  # The whole fit has given them.
        warnings.simplefilter("ignore", CondriskWarning)
        if not own.refits:
            own.refits[:] = [clone(model).fit(cube.take_paths(rest)) for rest in rests]
        for fold, refit in enumerate(own.refits):
            if (held := folds == fold).any():
                margin[:, held] = refit.predict(cube.take_paths(held))
    return margin
