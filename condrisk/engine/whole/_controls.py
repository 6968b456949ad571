"""Control variates. Amounts are (draws, paths), and controls are a stack of such."""

import numpy as np

_FURTHEST = 4.0


def slopes_of(amounts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The coefficients of the controls that leave the least noise in each path's mean."""
    design = controls.mean(axis=1).T
    units = np.abs(design).max(axis=0) + np.finfo(float).tiny
    columns = np.column_stack([design / units, np.ones(len(design))])
    spread = np.ptp(columns[:, :-1], axis=0) > 1e-9
    slopes = np.linalg.lstsq(columns * np.r_[spread, True], amounts.mean(axis=0), rcond=1e-9)[0]
    return spread * slopes[:-1] / units


def controlled(amounts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each path's mean amount, less what controls of mean zero explain."""
    means = controls.mean(axis=1)
    # One that is far from its mean has missed some rare event, and a slope would magnify that.
    sound = np.abs(means.mean(axis=1)) <= _FURTHEST * means.std(axis=1) / means.shape[1] ** 0.5
    controls = controls * sound[:, None, None]
    return (amounts - np.tensordot(slopes_of(amounts, controls), controls, 1)).mean(axis=0)


def reweighted(amounts: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Times weights whose mean is one, without the noise that their level would bring."""
    return amounts + (weights - 1) * (amounts - amounts.mean())
