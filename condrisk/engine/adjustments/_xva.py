"""Exposure profiles and valuation adjustments of one netting set."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import check_device
from condrisk._checks import check_random_state
from condrisk._progress import showing
from condrisk.engine.adjustments._allocation import trade_table
from condrisk.engine.adjustments._amounts import grids_of
from condrisk.engine.adjustments._basel import basel_exposures
from condrisk.engine.adjustments._cash_flows import SIGNS
from condrisk.engine.adjustments._errors import batches_of, standard_error
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.engine.adjustments._valuation import Valuation, Valuer
from condrisk.engine.margin._model import check_cube
from condrisk.errors import DataWarning, InputError
from condrisk.learners.estimators._base import check_learner
from condrisk.scenarios._cube import Cube, date_columns, moved_time


def xva(
    cube: Cube,
    terms: Terms,
    *,
    margin: Any = None,
    learner: Any = None,
    random_state: Any = 0,
    base: XVAResult | None = None,
    device: str = "auto",
    progress: bool = False,
) -> XVAResult:
    """Compute the exposure profiles, valuation adjustments and economic capital of a netting set.

    The timeline of a default and the definitions are in docs/xva.md.

    Parameters
    ----------
    cube : Cube
        The netting set's simulated values.
    terms : Terms
        Its credit, funding, margin and capital terms.
    margin : DynamicMargin, array of shape (dates, paths) or mapping, optional
        Where initial margin comes from; by default it is learned. A copy of a `DynamicMargin` is
        fitted for each side that it is not yet fitted for. An array serves both sides. A mapping
        takes "received" and "posted" to either.
    learner : learner or "auto", optional
        For the regressions on each date, as in `MeanRegressor`; by default splines with
        interactions.
    random_state : int, Generator or None, default 0
        Seeds those regressions and the default margin.
    base : XVAResult, optional
        An earlier result on the same dates and random numbers. Its fitted choices are held, so a
        small change is smooth and quick, and `change_frame` gives it with a paired error. A change
        that is too large for them is fitted afresh, with a warning.
    device : {"auto", "cpu", "cuda"}
        Where the regressions run, and a margin is learned. "auto" takes a GPU for many paths, and
        leaves a `DynamicMargin` its own.
    progress : bool, default False
        Show the steps on standard error.

    Returns
    -------
    XVAResult
        EPE, ENE and PFE; CVA, DVA, FVA, MVA and KVA; and capital, today and along paths.
    """
    valuer = checked_valuer(cube, terms, margin, learner, random_state, base, device)
    with showing(progress):
        valuation = valuer.value(cube, terms)
    warn_of_doubts(valuation)
    return result_of(valuation, valuer, base)


def warn_of_doubts(valuation: Valuation) -> None:
    if valuation.doubts:
        warnings.warn(
            f"the change is too large for the base: {'; '.join(valuation.doubts)}. It was fitted "
            "afresh, so its difference from the base is noisier; this result can be the new base",
            DataWarning,
            stacklevel=3,
        )


def checked_valuer(
    cube: Cube,
    terms: Terms,
    margin: Any,
    learner: Any,
    random_state: Any,
    base: XVAResult | None,
    device: str = "auto",
) -> Valuer:
    """The arguments of `xva`, checked."""
    check_cube(cube)
    if not isinstance(terms, Terms):
        raise InputError(f"terms must be a Terms; got {type(terms).__name__}")
    if learner is not None:
        check_learner(learner, "learner")
    check_device(device)
    seed = int(check_random_state(random_state).integers(2**31))
    if base is None:
        return Valuer(margin, learner, seed, None, device)
    if not isinstance(base, XVAResult):
        raise InputError(f"base must be a result of xva; got {type(base).__name__}")
    check_same_grid(cube, base.times, base._exposure.shape[1])
    return Valuer(margin, learner, seed, base._anchor, device)


def check_same_grid(cube: Cube, times: np.ndarray, n_paths: int) -> None:
    """Refuse a cube that cannot be paired with its base path by path."""
    if cube.values.shape != (len(times), n_paths):
        raise InputError(
            f"the cube has {cube.n_dates:,} dates and {cube.n_paths:,} paths, but the base has "
            f"{len(times):,} and {n_paths:,}; they must be the same"
        )
    if moved := moved_time(cube, times):
        raise InputError(f"the cube must be on the base's dates, but {moved}")


def result_of(valuation: Valuation, valuer: Valuer, base: XVAResult | None) -> XVAResult:
    timeline, terms = valuation.flows.timeline, valuation.flows.terms
    cube, margins = valuation.cube or timeline.cube, grids_of(valuation.margins)
    batches, figures = batches_of(cube), dict[str, Any](valuation.figures)
    for name, sample in valuation.samples.items():
        figures[f"{name}_error"] = standard_error(sample, batches)
    # Margin belongs with the values that it was fitted to, which may have been smoothed.
    bare = timeline if cube is timeline.cube else Timeline.of(cube, "end")
    exposure, own_exposure = (
        np.maximum(
            sign * (timeline if side in margins else bare).gap_on_dates - margins.get(side, 0.0),
            0.0,
        )
        for side, sign in SIGNS.items()
    )
    for name, grid in (("epe", exposure), ("ene", own_exposure)):
        deflated = grid / cube.numeraire
        figures[name] = deflated.mean(axis=1)
        figures[f"{name}_error"] = np.array([standard_error(row, batches) for row in deflated])
    figures["basel_epe"], figures["basel_eepe"] = basel_exposures(cube, terms, figures["epe"])
    # The nearest rank, as ORE takes it, so that the two can be reconciled.
    rank = math.floor(terms.pfe_level * (cube.n_paths - 1) + 0.5)
    return XVAResult(
        **figures,
        pfe=np.partition(exposure / cube.numeraire, rank, axis=1)[:, rank].copy(),
        times=cube.times,
        margins=margins,
        terms=terms,
        netting_set=cube.netting_set,
        integration=timeline.rule,
        held=base is not None and not valuation.doubts,
        _calendar=date_columns(cube),
        _exposure=exposure,
        _numeraire=cube.numeraire,
        _paths=valuation.grids,
        _samples=valuation.samples,
        _means=cube.values.mean(axis=1),
        _anchor=valuation.anchor,
        _changes=None if base is None else changes(valuation, base),
        _trades=None if cube.by_trade is None else partial(trade_table, valuation, valuer),
    )


def changes(valuation: Valuation, base: XVAResult) -> dict[str, tuple[float, float]]:
    """Each figure less the base's, and the standard error of that difference."""
    batches = batches_of(valuation.flows.timeline.cube)
    return {
        name: (
            figure - getattr(base, name),
            standard_error(valuation.samples[name] - base._samples[name], batches),
        )
        for name, figure in valuation.figures.items()
    }
