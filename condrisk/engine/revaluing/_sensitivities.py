"""Every adjustment's sensitivities, and its change in named scenarios."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk._progress import showing, within
from condrisk.engine.adjustments._cash_flows import XVACashFlows
from condrisk.engine.adjustments._errors import batches_of, standard_error
from condrisk.engine.adjustments._result import SENSITIVITY_KEYS, XVAResult
from condrisk.engine.adjustments._terms import FIGURES, Terms, reported
from condrisk.engine.adjustments._valuation import Valuation, Valuer
from condrisk.engine.adjustments._xva import check_same_grid, checked_valuer
from condrisk.engine.revaluing._bumps import BUCKETS, Bump, market_bumps, spread_bumps
from condrisk.errors import HorizonWarning, InputError
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import Curve, as_curve, check_times
from condrisk.scenarios._stress import SPREADS, Stress
from condrisk.scenarios.models import Market

_KINDS = (Stress, Market, Cube, Terms)


def sensitivities(
    cube: Cube,
    terms: Terms,
    *,
    scenarios: Mapping[str, Any] | None = None,
    risks: Sequence[str] | None = None,
    buckets: Sequence[float] = BUCKETS,
    base: XVAResult | None = None,
    margin: Any = None,
    learner: Any = None,
    random_state: Any = 0,
    device: str = "auto",
    progress: bool = False,
) -> pd.DataFrame:
    """Compute every adjustment's sensitivities, each with its standard error.

    Credit and funding spreads need only the cube. A cube that condrisk simulated is simulated again
    for each delta and vega, on the same random numbers.

    Parameters
    ----------
    cube : Cube
        The netting set's simulated values.
    terms : Terms
        As in `xva`.
    scenarios : mapping, optional
        Further rows, by name. Each is a `Stress`, a `Market`, a bumped `Cube` on the same dates and
        random numbers, other `Terms`, or a tuple of several of those.
    risks : sequence of str, optional
        Which of "credit spread", "funding spread", "rate delta", "FX delta", "equity delta" and
        "vega" to compute; by default all that the cube allows.
    buckets : sequence of float
        Where each bucket of forward rates or spreads ends, in years.
    base : XVAResult, optional
        A result on this cube, or on one near it, whose fitted choices save a full run.
    margin, learner, random_state, device, progress
        As in `xva`. A simulated cube is valued again on the device that it was simulated on.

    Returns
    -------
    DataFrame
        A row to each `risk`, `factor` and `bucket`: each figure's change for a rise of one `unit`,
        and its paired error. `held` is false where a change was too large for the base's choices,
        and was fitted afresh.
    """
    valuer = checked_valuer(cube, terms, margin, learner, random_state, base, device)
    bumps = bumps_of(cube, terms, scenarios, risks, buckets)
    with showing(progress):
        table = sensitivity_table(valuer.value(cube, terms), valuer, bumps)
    return pd.DataFrame(table).set_index(list(SENSITIVITY_KEYS))


def bumps_of(
    cube: Cube, terms: Terms, scenarios: Any, risks: Sequence[str] | None, buckets: Any = BUCKETS
) -> list[Bump]:
    """All that is asked for, checked before any of it is valued."""
    ends = check_times(buckets, "buckets")
    spreads, of_market = (
        ("credit spread", "funding spread"),
        ("rate delta", "FX delta", "equity delta", "vega"),
    )
    risks = (risks,) if isinstance(risks, str) else risks
    for risk in risks or ():
        if risk not in (*spreads, *of_market):
            raise InputError(f"risks must be among {[*spreads, *of_market]}; got {risk!r}")
        if risk in of_market:
            _recipe(cube, risk)
    bumps = list(spread_bumps(cube, terms, ends))
    bumps += market_bumps(cube, ends) if cube._simulated is not None and risks != () else ()
    bumps = [bump for bump in bumps if risks is None or bump.risk in risks]
    if not isinstance(scenarios, Mapping | None):
        raise InputError(f"scenarios must map names to scenarios; got {type(scenarios).__name__}")
    for name, given in (scenarios or {}).items():
        parts = given if isinstance(given, tuple) else (given,)
        try:
            for part in parts:
                _check_scenario(part, cube)
        except InputError as error:
            raise InputError(f"scenario {name!r}: {error}") from None
        bumps.append(Bump("scenario", str(name), "", "", parts))
    return bumps


def sensitivity_table(
    valuation: Valuation, valuer: Valuer, bumps: Sequence[Bump]
) -> dict[str, np.ndarray]:
    """The columns of `sensitivities`."""
    revaluer = _Revaluer(valuation, replace(valuer, anchor=valuation.anchor))
    batches, listed = (
        batches_of(valuation.flows.timeline.cube),
        set(reported(valuation.flows.terms)),
    )
    rows = []
    for number, bump in enumerate(bumps, 1):
        title = " ".join(filter(None, bump[:3]))
        with within(f"{title} ({number} of {len(bumps)})"), warnings.catch_warnings():
            warnings.simplefilter("ignore", HorizonWarning)  # The base has given it.
            moved = revaluer.value(bump)
        listed.update(reported(moved.flows.terms))
        row: dict[str, Any] = {"held": not moved.doubts}
        for name in FIGURES:
            row[name] = (moved.figures[name] - valuation.figures[name]) / bump.part
            paired = moved.samples[name] - valuation.samples[name]
            row[f"{name}_error"] = standard_error(paired, batches) / bump.part
        rows.append(row)
    labels = (*SENSITIVITY_KEYS, "unit")
    table = {key: np.array([getattr(bump, key) for bump in bumps], object) for key in labels}
    names = [name + end for name in FIGURES if name in listed for end in ("", "_error")]
    return table | {name: np.array([row[name] for row in rows]) for name in (*names, "held")}


@dataclass(frozen=True)
class _Revaluer:
    base: Valuation
    valuer: Valuer

    def value(self, bump: Bump) -> Valuation:
        flows, margins = self.base.flows, self.base.margins
        cube, terms, stresses = flows.timeline.cube, flows.terms, []
        for part in bump.stress if isinstance(bump.stress, tuple) else (bump.stress,):
            if isinstance(part, Stress):
                stresses.append(part)
                part = part.market(_recipe(cube).plan.market) if part._moves_market else None
            if isinstance(part, Market):
                part = _recipe(cube).in_market(part).cube()
            cube = part if isinstance(part, Cube) else cube
            terms = part if isinstance(part, Terms) else terms
        shifts = [shift for stress in stresses for shift in _shifts(stress, terms)]
        if cube is not flows.timeline.cube or terms != flows.terms:
            # A margin that was given as an array belongs to the base's cube, and must follow it.
            return replace(self.valuer, margin=self._margin()).value(cube, terms, shifts)
        shifted = XVACashFlows(flows.timeline, flows.exposures, terms, shifts)
        if bump.risk == "scenario":
            return self.valuer.value_flows(shifted, margins, [])
        return self.valuer.with_spreads(self.base, shifted)

    def _margin(self) -> Any:
        given = self.valuer.margin
        if isinstance(given, Mapping):
            return {side: own if hasattr(own, "fit") else None for side, own in given.items()}
        return given if hasattr(given, "fit") else None


def _shifts(stress: Stress, terms: Terms) -> list[tuple[str, Curve]]:
    """What is added to each of the terms' rates."""
    shifts = []
    for name in SPREADS:
        if getattr(stress, name) == 0:
            continue
        curve, party = as_curve(getattr(stress, name), name), name.removesuffix("_spread")
        if party in ("counterparty", "own"):
            lost = (1 - getattr(terms, f"{party}_recovery")) or 1.0
            name, curve = (
                f"{party}_hazard",
                Curve(curve.times, tuple(r / lost for r in curve.rates)),
            )
        shifts.append((name, curve))
    return shifts


def _check_scenario(part: Any, cube: Cube) -> None:
    if not isinstance(part, _KINDS):
        raise InputError(f"it must be a Stress, Market, Cube or Terms; got {type(part).__name__}")
    if isinstance(part, Cube):
        check_same_grid(part, cube.times, cube.n_paths)
    elif isinstance(part, Stress) and part._moves_market:
        part.market(_recipe(cube).plan.market)
    elif isinstance(part, Market):
        _recipe(cube).in_market(part)


def _recipe(cube: Cube, what: str = "a move of the market") -> Any:
    if cube._simulated is None:
        raise InputError(
            f"{what} needs a cube that condrisk simulated. For your own, simulate the bumped "
            "market on the same random numbers, and give that cube as a scenario"
        )
    return cube._simulated.recipe
