"""Exposure profiles and valuation adjustments of one netting set."""

import math
from functools import partial
from typing import Any

import numpy as np

from condrisk._checks import check_random_state
from condrisk._progress import showing, within
from condrisk.engine.adjustments._capital import warn_if_coarse
from condrisk.engine.adjustments._cash_flows import XVACashFlows, integrated_rate
from condrisk.engine.adjustments._margin import SIDES, initial_margins
from condrisk.engine.adjustments._pathwise import (
    PathwiseAdjustments,
    backward_induction,
    standard_error,
)
from condrisk.engine.adjustments._regression import CrossSectionalRegression
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import HAZARDS, Terms
from condrisk.engine.margin._model import check_cube
from condrisk.errors import InputError
from condrisk.learners.estimators._base import check_learner
from condrisk.learners.features import Spline
from condrisk.scenarios._cube import Cube, date_columns

_Estimate = tuple[float, float]


def xva(
    cube: Cube,
    terms: Terms,
    *,
    margin: Any = None,
    learner: Any = None,
    random_state: Any = 0,
    progress: bool = False,
) -> XVAResult:
    """Compute the exposure profiles, valuation adjustments and economic capital of a netting set.

    Exposure is `cube.collateralised` if the cube has it, and else `cube.values`, less initial
    margin. The definitions are in docs/xva.md.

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
        For the regressions on each date, as in `MeanRegressor`; by default `Spline()`.
    random_state : int, Generator or None, default 0
        Seeds those regressions and the default margin.
    progress : bool, default False
        Show the steps on standard error.

    Returns
    -------
    XVAResult
        EPE, ENE and PFE; CVA, DVA, FVA, MVA and KVA; and capital, today and along paths.
    """
    check_cube(cube)
    if not isinstance(terms, Terms):
        raise InputError(f"terms must be a Terms; got {type(terms).__name__}")
    learner = Spline() if learner is None else learner
    check_learner(learner, "learner")
    seed = int(check_random_state(random_state).integers(2**31))
    for name in HAZARDS:  # A wrong factor name should not wait for the margin's fit.
        integrated_rate(cube, terms, name)
    with showing(progress):
        margins = initial_margins(cube, terms, margin, seed)
        received, posted = (margins.get(side, np.zeros(1)) for side in SIDES)
        flows = XVACashFlows.of(cube, terms, received, posted)
        learn = partial(backward_induction, flows, CrossSectionalRegression.of(cube, learner, seed))
        if terms.hurdle_rate is not None:
            warn_if_coarse(cube.times, cube.n_paths, terms.capital_level, terms.capital_horizon)
        with within("Adjustments"):
            paths = learn() if terms.hurdle_rate is not None or flows.funding_rate.any() else None
    figures: dict[str, Any] = _profiles(flows)
    for name, estimate in (_plain_sums(flows) | _learned_sums(paths)).items():
        figures[name], figures[f"{name}_error"] = estimate
    return XVAResult(
        **figures,
        times=cube.times,
        margins=margins,
        terms=terms,
        netting_set=cube.netting_set,
        _calendar=date_columns(cube),
        _exposure=flows.exposure,
        _numeraire=cube.numeraire,
        _paths=paths or learn,
    )


def _profiles(flows: XVACashFlows) -> dict[str, np.ndarray]:
    profiles = {}
    for name, grid in (("epe", flows.exposure), ("ene", flows.own_exposure)):
        deflated = grid / flows.numeraire
        profiles[name] = deflated.mean(axis=1)
        profiles[f"{name}_error"] = np.array([standard_error(row) for row in deflated])
    # The nearest rank, as ORE takes it, so that the two can be reconciled.
    rank = math.floor(flows.terms.pfe_level * (flows.exposure.shape[1] - 1) + 0.5)
    profiles["pfe"] = np.partition(flows.exposure / flows.numeraire, rank, axis=1)[:, rank].copy()
    return profiles


def _plain_sums(flows: XVACashFlows) -> dict[str, _Estimate]:
    """The adjustments that are linear in their cash flows, and so need no regression."""
    return {
        "cva": _estimate(flows.paid_on_default(flows.default_loss(), flows.survival)),
        "dva": _estimate(flows.paid_on_default(flows.own_default_gain(), flows.own_survival)),
        "mva": _estimate(flows.paid_until_default(flows.margin_cost)),
    }


def _learned_sums(paths: PathwiseAdjustments | None) -> dict[str, _Estimate]:
    """The recursions unrolled along each path, so that regression enters only the cash flows."""
    if paths is None:
        return dict.fromkeys(("fva", "kva", "capital"), (0.0, 0.0))
    return {
        "fva": _estimate(paths.funding_cost),
        "kva": (
            float(paths.dividends.mean()),
            standard_error(paths.dividends + paths.dividend_noise),
        ),
        "capital": (paths.capital_today, paths.capital_error),
    }


def _estimate(sample: np.ndarray) -> _Estimate:
    return float(sample.mean()), standard_error(sample)
