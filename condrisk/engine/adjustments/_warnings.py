"""What a cube may get wrong without any error: each is warned of when it applies."""

import warnings
from collections.abc import Mapping

import numpy as np

from condrisk.engine.adjustments._cash_flows import SIGNS, XVACashFlows
from condrisk.engine.adjustments._terms import HAZARDS, SPREADS
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.errors import DataWarning, HorizonWarning
from condrisk.scenarios._cube import Cube

CUT_SHORT = "Extend the dates to the last maturity"
_MOST_LEFT_OUT = 0.01
_STILL_ALIVE = 0.2
_LARGEST_STEP = 0.15
_UNSECURED = 0.25


def warn_of_limits(flows: XVACashFlows, margins: Mapping[str, np.ndarray]) -> None:
    """`margins` has the initial margin of each side that has any."""
    timeline, terms, sides = flows.timeline, flows.terms, list(margins)
    if any(getattr(terms, name) != 0 for name in (*HAZARDS, *SPREADS)):
        _warn(_cut_short(timeline.cube), HorizonWarning)
    _warn(_lacking(flows))
    if terms.hurdle_rate is not None and (flows.survival > 1).any():
        _warn(
            "the counterparty's survival rises on some paths, so default has a negative chance "
            "there. CVA averages that out, but capital and KVA do not; give a hazard curve for them"
        )
    if sides and timeline.rule == "sampled" and timeline.scaling.blind.mean(axis=1).max() > 0.05:
        _warn(
            "some trades end before any date on which initial margin is known, so they get none; "
            "simulate earlier dates"
        )
    hazards = {"received": terms.counterparty_hazard, "posted": terms.own_hazard}
    if any(hazards[s] != 0 and _is_stale(timeline, SIGNS[s], margins[s]) for s in sides):
        _warn(
            "initial margin changes much from one date to the next, and covers value that has no "
            "variation margin. CVA, DVA and KVA can then be out by a tenth; simulate more dates"
        )
    if any(hazards[side] != 0 for side in sides) and _lags_its_margin(timeline.cube):
        _warn(
            "the cube's collateralised values do not hold the move that initial margin covers, "
            "which starts on each date. Netting one with the other can misstate CVA and DVA many "
            "times over. Simulate close-out values, and take the collateral off those, as "
            "Cube.with_csa does"
        )


def warn_of_jumps() -> None:
    _warn(
        "a bump moves some paths across an exercise boundary that is not smoothed: a Bermudan's, "
        "or a swaption's under a margin that was given. A bump that moves under a few dozen paths "
        "can miss that part of the change, and its error; use a larger one, or more paths"
    )


def _warn(message: str | None, category: type[Warning] = DataWarning) -> None:
    if message:
        warnings.warn(message, category, stacklevel=5)


def _lacking(flows: XVACashFlows) -> str:
    """What the cube's files lacked, of that which these terms need."""
    cube, terms, found = flows.timeline.cube, flows.terms, []
    if cube._caveats.collateral and cube.collateralised is None:
        found.append(cube._caveats.collateral)
    if cube._caveats.values and terms.collateral_spread != 0:
        found.append(f"COLVA is zero for want of the collateral: {cube._caveats.values}")
    if cube._caveats.market and terms.hurdle_rate is not None:
        found.append(f"capital and KVA go by the deflated value alone: {cube._caveats.market}")
    return ". ".join(found)


def _cut_short(cube: Cube) -> str | None:
    sizes, end = np.abs(cube.values / cube.numeraire).mean(axis=1), cube.times[-1]
    if cube.maturity is None:
        if sizes[-1] <= _STILL_ALIVE * sizes.max():
            return None
        return (
            f"on the cube's last date, at {end:.3g} years, the value is still "
            f"{sizes[-1] / sizes.max():.0%} of its peak in size, and nothing is charged after it. "
            f"{CUT_SHORT}; if the trades do end there, give the cube's maturity"
        )
    beyond = sizes[-1] * (cube.maturity - end) / 2
    within = sizes @ np.diff(cube.times, prepend=0.0)
    if beyond <= _MOST_LEFT_OUT * within:
        return None
    return (
        f"the cube's dates end at {end:.3g} years, but its trades run to {cube.maturity:.3g}, so "
        f"the adjustments leave out roughly {beyond / (beyond + within):.0%} of the exposure. "
        f"{CUT_SHORT}"
    )


def _is_stale(timeline: Timeline, sign: float, margin: np.ndarray) -> bool:
    """Whether the margin at a step's ends is a poor match for what is unsecured within it."""
    typical = margin.mean(axis=1, keepdims=True)
    both = np.minimum(typical[1:], typical[:-1])
    if timeline.rule != "sampled" or not both.any():
        return False
    moves = np.abs(np.diff(margin / np.where(typical > 0, typical, 1.0), axis=0)) * both
    unsecured = np.maximum(sign * timeline.unsecured, 0.0).mean()
    return moves.mean() > _LARGEST_STEP * both.mean() and unsecured > _UNSECURED * typical.mean()


def _lags_its_margin(cube: Cube) -> bool:
    """Whether collateral is tight, yet what it leaves is unrelated to the coming move."""
    if cube._simulated is not None or cube.collateralised is None:
        return False
    move = cube.margin_pnl()
    left, values = cube.collateralised[: len(move)], cube.values[: len(move)]
    left, move = (grid - grid.mean(axis=1, keepdims=True) for grid in (left, move))
    tight = np.sum(left**2) < min(
        9 * np.sum(move**2), 0.8 * values.var(axis=1).sum() * cube.n_paths
    )
    related = np.vdot(left, move) > 0.2 * np.sqrt(np.sum(left**2) * np.sum(move**2))
    return bool(left.any() and tight and not related)
