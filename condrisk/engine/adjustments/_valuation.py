"""One netting set's figures: from a full run, or from the choices of an earlier one."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._progress import within
from condrisk.engine.adjustments._amounts import (
    Samples,
    amounts_from,
    elasticities_of,
    grids_of,
    hold,
    regresses,
    with_margins_error,
)
from condrisk.engine.adjustments._anchor import (
    LARGEST_MOVE,
    Anchor,
    is_large,
    market_digest,
    profiles_of,
)
from condrisk.engine.adjustments._cash_flows import Exposures, XVACashFlows, integrated_rate
from condrisk.engine.adjustments._decisions import Deciding, Decisions
from condrisk.engine.adjustments._device import backend_for
from condrisk.engine.adjustments._margin import (
    SIDES,
    Margin,
    exchanged_sides,
    initial_margin,
    label,
    source_of,
)
from condrisk.engine.adjustments._pathwise import RECURSIVE, RolledBack, horizons_of, roll_back
from condrisk.engine.adjustments._regression import CrossSectionalRegression
from condrisk.engine.adjustments._terms import FIGURES, HAZARDS, Terms, reported
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.engine.adjustments._warnings import warn_of_jumps, warn_of_limits
from condrisk.learners.methods.staged._mirror import sharing_mirror_images
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import Curve
from condrisk.scenarios._recipe import jumps, smoothed

_MOVED_BY = {
    "counterparty_hazard": set(FIGURES) - {"dva"},
    "own_hazard": {"dva", "mva", "fca", "fba", "colva"},
    "funding_spread": {*RECURSIVE, "fca"},
    "margin_spread": {"mva"},
    "lending_spread": {"fba"},
    "collateral_spread": {"colva"},
}


@dataclass(frozen=True)
class Valuation:
    """Today's figures, and all that is needed for their errors, their paths and later runs.

    Attributes
    ----------
    cube : Cube
        As it was given. That of the timeline may have its exercise smoothed.
    flows : XVACashFlows
    margins : mapping of str to Margin
    figures : dict of str to float
    samples : dict of str to ndarray of shape (paths,)
        Each path's influence on each figure, that through the fitted models included.
    anchor : Anchor
    grids : dict of str to ndarray, or a function that returns it
        The deflated pathwise figures.
    doubts : list of str
        Why an earlier run's choices were not held.
    held_pass : RolledBack or None
        The backward pass with the decisions held.
    """

    flows: XVACashFlows
    margins: Mapping[str, Margin]
    figures: dict[str, float]
    samples: Samples
    anchor: Anchor
    grids: dict[str, np.ndarray] | Callable[[], dict[str, np.ndarray]]
    doubts: list[str] = field(default_factory=list)
    cube: Cube | None = None
    held_pass: RolledBack | None = None


@dataclass(frozen=True)
class Valuer:
    """The arguments of `xva` that say how to fit. With an `anchor`, its choices are held."""

    margin: Any
    learner: Any
    seed: int
    anchor: Anchor | None = None
    device: str = "auto"

    @property
    def smooths(self) -> bool:
        """A margin that is given knows nothing of smoothed exercise, and a base sets the rule."""
        given = self.margin.values() if isinstance(self.margin, Mapping) else [self.margin]
        fresh = (
            each is None or (hasattr(each, "fit") and not hasattr(each, "model_")) for each in given
        )
        return all(fresh) if self.anchor is None else self.anchor.smoothed

    def value(
        self, cube: Cube, terms: Terms, shifts: Sequence[tuple[str, Curve]] = ()
    ) -> Valuation:
        anchor, given = self.anchor, cube
        cube = smoothed(cube) if self.smooths else cube
        if anchor is not None and jumps(cube) and anchor.market != market_digest(cube):
            warn_of_jumps()
        timeline = Timeline.of(cube, terms.integration, anchor.calls_met if anchor else None)
        for name in HAZARDS:  # A wrong factor name should not wait for the margin's fit.
            integrated_rate(timeline, terms, name)
        margins, doubts = self._margins(cube, terms)
        if doubts and timeline.calls_met is not None:
            timeline = Timeline.of(cube, terms.integration)
        flows = XVACashFlows(timeline, Exposures.of(timeline, grids_of(margins)), terms, shifts)
        warn_of_limits(flows, grids_of(margins))
        return replace(self.value_flows(flows, margins, doubts), cube=given)

    def value_flows(
        self, flows: XVACashFlows, margins: Mapping[str, Margin], doubts: list[str]
    ) -> Valuation:
        """The steps after margin, which are all that a change of credit or funding terms needs."""
        anchor = self.anchor
        if anchor is not None and not doubts and regresses(flows):
            doubts = anchor.doubts(flows)
        if anchor is None or doubts:
            return replace(self._afresh(flows, margins), doubts=doubts)
        return self._held(flows, margins, FIGURES)

    def with_spreads(self, base: Valuation, flows: XVACashFlows) -> Valuation:
        """The `base` after a small shift of spreads. Only what they bear on is worked out."""
        for name in {"counterparty_hazard", "funding_spread"} & {name for name, _ in flows.shifts}:
            before, after = (each.rate(name).mean(axis=1) for each in (base.flows, flows))
            if is_large(np.abs(after - before), np.abs(before), LARGEST_MOVE):
                return self.value_flows(flows, base.margins, [])
        names = {f for name, _ in flows.shifts for f in _MOVED_BY[name]}
        names -= {f for f in ("fba", "colva") if f not in reported(flows.terms)}
        moved = self._held(flows, base.margins, names, base.held_pass)
        return replace(
            moved, figures=base.figures | moved.figures, samples=base.samples | moved.samples
        )

    def _held(
        self,
        flows: XVACashFlows,
        margins: Mapping[str, Margin],
        names: Collection[str],
        earlier: RolledBack | None = None,
    ) -> Valuation:
        anchor = self.anchor
        assert anchor is not None
        decisions = anchor.decisions if regresses(flows) else None
        held_pass = hold(flows, decisions if "fva" in names else None, earlier)
        amounts = amounts_from(flows, held_pass, names)
        offsets = anchor.offsets if decisions else {}
        figures = {name: float(a.mean()) + offsets.get(name, 0.0) for name, a in amounts.items()}
        samples = with_margins_error(amounts, figures, anchor.elasticities, margins, flows)
        grids = partial(self._grids, flows, decisions)
        return Valuation(flows, margins, figures, samples, anchor, grids, held_pass=held_pass)

    def _afresh(self, flows: XVACashFlows, margins: Mapping[str, Margin]) -> Valuation:
        timeline, terms, cube = flows.timeline, flows.terms, flows.timeline.cube
        if terms.hurdle_rate is not None:
            horizons_of(flows).warn_if_coarse(cube.n_paths, terms.capital_level)
        with within("Adjustments"):
            found, decisions = self._roll_back(flows, None) if regresses(flows) else (None, None)
            held_pass = hold(flows, decisions)
        amounts = amounts_from(flows, held_pass, FIGURES)
        held = {name: float(amount.mean()) for name, amount in amounts.items()}
        learned = {name: float(a.mean()) for name, a in found.today.items()} if found else {}
        anchor = Anchor(
            terms,
            dict(margins),
            cube.margin_pnl() if margins else None,
            timeline.calls_met,
            decisions,
            timeline.gap if decisions else None,
            profiles_of(flows),
            {name: figure - held[name] for name, figure in learned.items()},
            elasticities_of(flows, margins, decisions, held),
            self.smooths,
            market_digest(cube),
        )
        figures = held | learned
        samples = with_margins_error(amounts, figures, anchor.elasticities, margins, flows)
        grids = found.copied_grids() if found else partial(self._grids, flows, None)
        return Valuation(flows, margins, figures, samples, anchor, grids, held_pass=held_pass)

    def _roll_back(
        self, flows: XVACashFlows, earlier: Decisions | None
    ) -> tuple[RolledBack, Decisions]:
        backend = backend_for(self.device, flows.timeline.cube)
        regression = CrossSectionalRegression.of(
            flows.timeline, flows.terms, self.learner, self.seed, backend
        )
        policy = Deciding(regression, flows.timeline.gap.shape, earlier)
        others = [name for name in reported(flows.terms) if name not in ("cva", *RECURSIVE)]
        return roll_back(flows, policy, others), policy.decisions()

    def _grids(self, flows: XVACashFlows, earlier: Decisions | None) -> dict[str, np.ndarray]:
        return self._roll_back(flows, earlier)[0].copied_grids()

    @sharing_mirror_images()
    def _margins(self, cube: Cube, terms: Terms) -> tuple[dict[str, Margin], list[str]]:
        """The margin on each side that has any, and why the anchor's could not be followed."""
        anchor, sides = self.anchor, set(exchanged_sides(terms, self.margin))
        if anchor and self.margin is None and terms.initial_margin == "auto":
            sides |= set(anchor.margins)
        sources = {s: source_of(self.margin, terms, s, self.seed) for s in SIDES if s in sides}
        lent = [side for side, source in sources.items() if self._lends(side, source, terms)]
        followed, far = anchor.follow(cube, lent) if anchor and lent else ({}, np.zeros(1, bool))
        margins, doubts = {}, []
        for side, source in sources.items():
            if side in followed and not far.any():
                margins[side] = followed[side]
                continue
            margins[side] = fresh = initial_margin(source, cube, side, self.device)
            if side in followed:
                grid = np.where(far[:, None], fresh.grid, followed[side].grid)
                margins[side] = replace(fresh, grid=grid)
                doubts = [f"the margin P&L has moved far on {far.sum():,} dates"]
            elif anchor and fresh.source:
                doubts = ["the initial margin is not defined as the base's is"]
        return margins, doubts

    def _lends(self, side: str, source: Any, terms: Terms) -> bool:
        """Arrays and polynomials that are given are smooth as they are."""
        anchor = self.anchor
        if anchor is None or side not in anchor.margins:
            return False
        if (self.margin.get(side) if isinstance(self.margin, Mapping) else self.margin) is None:
            settings = "margin_level", "margin_horizon"
            return all(getattr(terms, name) == getattr(anchor.terms, name) for name in settings)
        return label(source) != "" and label(source) == anchor.margins[side].source
