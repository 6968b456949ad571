"""Standard errors, from each path's influence on a figure."""

import numpy as np

from condrisk.engine.margin._learned import NORMAL_EXCESS
from condrisk.scenarios._cube import Cube

_FEWEST_BATCHES = 8


def batches_of(cube: Cube) -> np.ndarray | None:
    """Labels from 0 that keep dependent paths together; None if each path stands alone."""
    if cube._simulated is None:
        return None
    labels, batches = np.unique(cube._simulated.defaults.batches, return_inverse=True)
    return batches if len(labels) >= _FEWEST_BATCHES else None


def standard_error(sample: np.ndarray, batches: np.ndarray | None = None) -> float:
    """The standard error of the mean over paths; NaN if there is only one."""
    sums = sample - sample.mean()
    sums = sums if batches is None else np.bincount(batches, sums)
    if len(sums) < 2:
        return float("nan")
    return float(np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / sample.size)


def margin_influence(losses: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Each path's part in the relative error of a margin that was fitted to these losses.

    A fitted quantile is off by its surplus of breaches over the density there, and in a tail that
    density is the chance of a breach over the mean excess.
    """
    margin = margin[: len(losses)]
    live = (margin > 0) & losses.any(axis=1, keepdims=True)
    breached = live & (losses > margin)
    if not breached.any():
        return np.zeros(losses.shape[1])
    relative = 1 / np.where(live.any(axis=1), margin.mean(axis=1), np.inf)[:, None]
    excess = ((losses - margin) * relative)[breached].sum() / (margin * relative)[breached].sum()
    breaches, chances = breached.sum(axis=0), live.sum(axis=0)
    return max(excess, NORMAL_EXCESS) * (breaches / breaches.mean() - chances / chances.mean())
