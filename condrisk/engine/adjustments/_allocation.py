"""Each trade's share of a netting set's figures, and its figures alone.

Shares follow Pykhtin and Rosen, "Pricing counterparty risk at the trade level and credit valuation
adjustment allocations". With every decision held, each figure is linear in the trades, and a
trade's term is its Euler share. What collateral leaves uncovered is shared in proportion to value.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from condrisk._progress import within
from condrisk.engine.adjustments._amounts import amounts_from, amounts_of, grids_of, regresses
from condrisk.engine.adjustments._cash_flows import SIGNS, Exposures
from condrisk.engine.adjustments._following import MarginFollower, on_every_date, state_features
from condrisk.engine.adjustments._margin import horizon_scaling
from condrisk.engine.adjustments._terms import FIGURES, reported
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.engine.adjustments._valuation import Valuation, Valuer
from condrisk.engine.margin._model import DynamicMargin
from condrisk.errors import CondriskWarning, InputError
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._recipe import smoothed

_NUDGE = 1e-6
_NEGLIGIBLE = 1e-6


def trade_table(valuation: Valuation, valuer: Valuer, stand_alone: bool) -> dict[str, np.ndarray]:
    """The columns of `XVAResult.trade_frame`."""
    flows = valuation.flows
    trades, names = flows.timeline.cube.by_trade, reported(flows.terms)
    assert trades is not None
    shares, euler, alone = [], _EulerShares(valuation, len(trades)), []
    for trade, cube in trades.items():
        with within(f"Trade {trade}"):
            shares.append(euler.of(smoothed(cube) if valuer.smooths else cube))
            if stand_alone:
                alone.append(_alone(cube, valuation, valuer))
    columns = {"trade": np.array(list(trades), dtype=object)}
    for name in names:
        own = np.array([share[name] for share in shares])
        # What is left is the regressions' smoothing, and margin that a threshold does not scale.
        sizes = np.abs(own) if own.any() else np.ones(len(own))
        columns[name] = own + (valuation.figures[name] - own.sum()) * sizes / sizes.sum()
    for name in names if stand_alone else ():
        columns[f"stand_alone_{name}"] = np.array([figures[name] for figures in alone])
    return columns


def _alone(cube: Cube, valuation: Valuation, valuer: Valuer) -> dict[str, float]:
    """Under the same terms. A margin that was fitted to the netting set, or given, is learned."""
    terms, sides = valuation.flows.terms, list(valuation.margins)
    given = (
        valuer.margin if isinstance(valuer.margin, Mapping) else dict.fromkeys(sides, valuer.margin)
    )
    margin = {
        side: clone(given[side]) if isinstance(given.get(side), DynamicMargin) else None
        for side in sides
    }
    with warnings.catch_warnings():  # The netting set has given them.
        warnings.simplefilter("ignore", CondriskWarning)
        return replace(valuer, margin=margin or None, anchor=None).value(cube, terms).figures


class _EulerShares:
    def __init__(self, valuation: Valuation, n_trades: int) -> None:
        self._flows = flows = valuation.flows
        self._n_trades, self._margins = n_trades, grids_of(valuation.margins)
        timeline, cube = flows.timeline, flows.timeline.cube
        self._decisions = valuation.anchor.decisions if regresses(flows) else None
        self._amounts = amounts_from(flows, valuation.held_pass, FIGURES)
        self._exposed = {
            side: [c.gap > c.margin for c in timeline.covers(sign, self._margins.get(side))]
            for side, sign in SIGNS.items()
        }
        pnl, self._scaling = cube.margin_pnl(), horizon_scaling(cube, flows.terms.margin_horizon)
        features = state_features(cube, len(pnl)) if self._margins else np.empty(0)
        self._followers = {
            side: MarginFollower(SIGNS[side] * self._scaling * pnl, grid, features, cube.times)
            for side, grid in self._margins.items()
        }

    def of(self, trade: Cube) -> dict[str, float]:
        """The derivative of each figure as the trade's share of every amount grows."""
        whole, part = self._flows, self._timeline(trade)
        covers = {
            side: list(whole.timeline.covers(sign, self._margin(trade, side), part))
            for side, sign in SIGNS.items()
        }
        ours, theirs = (
            sum(
                w * (gap - margin) * exposed
                for (w, gap, margin), exposed in zip(covers[side], self._exposed[side], strict=True)
            )
            for side in SIGNS
        )
        borrowing = whole.timeline.unsecured > 0
        own = (
            ours,
            theirs,
            (part.unsecured * borrowing).mean(axis=0),
            -(part.unsecured * (whole.timeline.unsecured < 0)).mean(axis=0),
            (part.value - part.unsecured).mean(axis=0),
            sum(cover.weight * cover.margin for cover in covers["posted"]),
        )
        exposures = Exposures(*(a + _NUDGE * b for a, b in zip(whole.exposures, own, strict=True)))
        unsecured = whole.timeline.unsecured + _NUDGE * part.unsecured
        nudged = replace(
            whole, timeline=replace(whole.timeline, unsecured=unsecured), exposures=exposures
        )
        amounts = amounts_of(nudged, self._decisions)
        return {
            name: float((a - self._amounts[name]).mean()) / _NUDGE for name, a in amounts.items()
        }

    def _margin(self, trade: Cube, side: str) -> np.ndarray | None:
        if side not in self._margins:
            return None
        whole = self._flows.timeline.cube
        if any(
            (getattr(trade, name) is None) != (getattr(whole, name) is None)
            for name in ("close_out", "flows")
        ):
            raise InputError(
                "to share out initial margin, each cube of by_trade needs the close_out and flows "
                "that the netting set's has"
            )
        change = SIGNS[side] * self._scaling * trade.margin_pnl()
        slope = self._followers[side].response(change).slope
        return self._margins[side] * on_every_date(slope, whole.n_dates)

    def _timeline(self, trade: Cube) -> Timeline:
        """The trade's own, with its part of the netting set's collateral in place of its own."""
        whole = self._flows.timeline
        part = Timeline.of(trade, self._flows.terms.integration)
        tiny = np.abs(whole.value) <= _NEGLIGIBLE * np.abs(whole.value).mean()
        weight = np.where(tiny, 1 / self._n_trades, part.value / np.where(tiny, 1.0, whole.value))
        if trade._simulated is None or whole.cube.collateralised is None:
            if whole.cube.collateralised is None:
                return part
            return replace(part, unsecured=weight * whole.unsecured, gap=weight * whole.gap)
        # Near a value of zero the weights are wild. So they share only what the value explains.
        explained = np.clip(whole.unsecured, np.minimum(whole.value, 0), np.maximum(whole.value, 0))
        unsecured = weight * explained + (whole.unsecured - explained) / self._n_trades
        return replace(part, unsecured=unsecured, gap=part.gap - part.unsecured + unsecured)
