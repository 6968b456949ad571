"""What each path adds to each of today's figures, and to its error."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from condrisk.engine.adjustments._cash_flows import Exposures, XVACashFlows
from condrisk.engine.adjustments._decisions import Decisions, Holding
from condrisk.engine.adjustments._margin import (
    Margin,
)
from condrisk.engine.adjustments._pathwise import RECURSIVE, RolledBack, roll_back
from condrisk.engine.adjustments._terms import FIGURES

Samples = dict[str, np.ndarray]
"""By figure, one amount to a path."""

_NUDGE = 0.01
_MARGIN_OF = {"dva": "posted", "mva": "posted", "fba": "posted"}


def regresses(flows: XVACashFlows) -> bool:
    """Whether today's figures need the backward pass."""
    return flows.terms.hurdle_rate is not None or bool(flows.rate("funding_spread").any())


def grids_of(margins: Mapping[str, Margin]) -> dict[str, np.ndarray]:
    return {side: margin.grid for side, margin in margins.items()}


def amounts_of(flows: XVACashFlows, decisions: Decisions | None) -> Samples:
    """Each path's present value of each figure, with the decisions held."""
    return amounts_from(flows, hold(flows, decisions), FIGURES)


def hold(
    flows: XVACashFlows, decisions: Decisions | None, earlier: RolledBack | None = None
) -> RolledBack | None:
    return None if decisions is None else roll_back(flows, Holding(decisions), (), earlier)


def amounts_from(
    flows: XVACashFlows, held_pass: RolledBack | None, names: Collection[str]
) -> Samples:
    zeros = dict.fromkeys(RECURSIVE, np.zeros(flows.timeline.cube.n_paths))
    recursive = held_pass.today if held_pass else zeros
    return {
        name: recursive[name] if name in RECURSIVE else flows.accrual(name).today()
        for name in FIGURES
        if name in names
    }


def elasticities_of(
    flows: XVACashFlows,
    margins: Mapping[str, Margin],
    decisions: Decisions | None,
    figures: Mapping[str, float],
) -> dict[str, float]:
    """No figure depends on both sides' margin, so one nudge of both serves."""
    if not any(margin.influence.any() for margin in margins.values()):
        return {}
    nudged = {side: (1 + _NUDGE) * margin.grid for side, margin in margins.items()}
    amounts = amounts_of(replace(flows, exposures=Exposures.of(flows.timeline, nudged)), decisions)
    return {
        name: float(amount.mean() / figures[name] - 1) / _NUDGE
        for name, amount in amounts.items()
        if figures[name]
    }


def with_margins_error(
    amounts: Samples,
    figures: Mapping[str, float],
    elasticities: Mapping[str, float],
    margins: Mapping[str, Margin],
    flows: XVACashFlows,
) -> Samples:
    samples = dict(amounts)
    for name, elasticity in (dict(elasticities) | {"mva": 1.0}).items():
        if (
            name in samples
            and (margin := margins.get(_MARGIN_OF.get(name, "received"))) is not None
        ):
            samples[name] = samples[name] + elasticity * figures[name] * margin.influence
    if figures.get("mva"):
        samples["mva"] = samples["mva"] + figures["mva"] * flows.timeline.scaling_influence
    return samples
