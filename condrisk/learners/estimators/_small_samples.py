"""Warnings for fits whose rows are too few: to choose a form on, or to reach a level."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from condrisk._backend import to_host
from condrisk.errors import DataWarning, TailWarning
from condrisk.learners.data._repeats import ties_are_draws
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._screening import warn_caller
from condrisk.learners.methods._degenerate import EXACT
from condrisk.learners.methods._joint import Joint
from condrisk.learners.methods._learners import Fitter
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.selection._search import FEWEST_TO_SEARCH

_FEWEST_BREACHES, _FEWEST_FOR_A_NET = 10, 20
_FALSE_ALARMS = 1e-4
_SPARE_ROWS = 8


def warn_of_scarce_rows(
    model: Any, fitter: Fitter, levels: tuple[float, ...], observations: float
) -> None:
    """Warn if the rows are too few for the way in which `model` was fitted at `levels`."""
    staged, joint = fitter.log.fold_offset is not None, isinstance(model, Joint)
    if levels and fitter.log.reports and not staged:
        _warn_of_few_breaches(observations, levels, joint or isinstance(fitter.learner, MLP))
    chooses = staged or (fitter.learner is None and not joint)
    if chooses and fitter.data.n < FEWEST_TO_SEARCH and fitter.rows.d:
        _warn_of_no_search(fitter.rows, staged)


def _warn_of_few_breaches(observations: float, levels: tuple[float, ...], net: bool) -> None:
    """For quantiles that are learned from their own breaches, with no tail to extend them."""
    level = max(levels, key=lambda level: abs(level - 0.5))
    breaches = round(observations * min(level, 1 - level), 6)
    if breaches < (needed := _FEWEST_FOR_A_NET if net else _FEWEST_BREACHES):
        warn_caller(
            f"{observations:,.0f} observations leave {breaches:.3g} beyond level {level:.12g}, and "
            f"this learner needs {needed}, so its quantile may be breached several times too "
            "often. Use more rows, or the default learner and method, which fit a tail.",
            TailWarning,
        )


def _warn_of_no_search(rows: Rows, scale_too: bool) -> None:
    """For rows that get a linear mean and a constant scale, if they show that it will not do."""
    told = (
        f"with {rows.n} distinct rows, under {FEWEST_TO_SEARCH}, the fit is at most a linear mean "
        "with a constant scale"
    )
    if rows.weights is not None and ties_are_draws(rows):
        warn_caller(
            f"{told}. They look like a table of counts, but count as only {rows.n} draws. Give "
            "weights that are whole numbers and total at most two million.",
            DataWarning,
        )
    elif sign := _missed(to_host(rows.block()), to_host(rows.Y), scale_too):
        warn_caller(
            f"{told}, but {sign}. Use more rows, or name a form: MeanRegressor, "
            "QuantileRegressor and method='two_step' fit a learner such as Spline() on any number.",
            DataWarning,
        )


def _missed(Z: np.ndarray, Y: np.ndarray, scale_too: bool) -> str:
    """What a plane leaves unexplained, by tests on ranks, which heavy tails do not upset."""
    (n, d), plane = Z.shape, np.c_[np.ones(len(Z)), Z]
    if (spare := n - d - 4) < _SPARE_ROWS:
        return ""
    off_plane = np.eye(n) - plane @ np.linalg.pinv(plane)
    residuals = off_plane @ Y
    residuals = residuals[:, np.abs(residuals).max(axis=0) > EXACT**0.5]
    first, second = np.triu_indices(d)
    bends = off_plane @ np.c_[Z[:, first] * Z[:, second], Z**3]
    tests = {"the losses bend in the inputs": (bends, off_plane @ _ranks(residuals))}
    if scale_too:
        sizes = _ranks(np.abs(residuals - np.median(residuals, axis=0)))
        tests["the losses' spread moves with an input"] = _ranks(Z), sizes
    for name, (terms, ranks) in tests.items():
        correlations = np.abs(_unit(terms).T @ _unit(ranks))
        if not correlations.size:
            continue
        # Fisher's transform, with Bonferroni's allowance for the number of tests.
        limit = np.tanh(-ndtri(_FALSE_ALARMS / (2 * correlations.size)) / np.sqrt(spare))
        if correlations.max() > limit:
            return f"{name} (rank correlation {correlations.max():.2f})"
    return ""


def _ranks(columns: np.ndarray) -> np.ndarray:
    """Centred, and shared between ties."""
    return np.sign(np.round(columns[:, None] - columns, 9)).sum(axis=1)


def _unit(columns: np.ndarray) -> np.ndarray:
    """Those that are more than rounding, scaled to length 1."""
    lengths = np.linalg.norm(columns, axis=0)
    return columns[:, lengths > 1e-4] / lengths[lengths > 1e-4]
