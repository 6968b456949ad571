"""The initial margin that ORE took off a netting set's exposure: its own amounts, or its method."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from condrisk.engine.adjustments._margin import SIDES
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.ore._finder import FoundTerms, csa_of
from condrisk.errors import FileFormatError
from condrisk.scenarios.ore._input import OreInput
from condrisk.scenarios.ore._run import OreRun

OreMargin = dict[str, np.ndarray] | DynamicMargin
# Each of these asks for a margin that is not ORE's.
_REFITTING = ("initial_margin", "margin_level", "margin_horizon")


def ore_margin(
    name: str, run: OreRun, given: OreInput | None, overridden: Mapping[str, Any], found: FoundTerms
) -> OreMargin | None:
    """As `xva` takes it, or None if there is none or ours is to be learned. Fills in `found`."""
    refitted = any(term in overridden for term in _REFITTING)
    if given is None or given.csas is None:
        # On a folder, a margin spread has always asked for a learned margin on both sides.
        if refitted or "margin_spread" in overridden or not (applied := run.applied_margin(name)):
            return None
        sides = "both" if len(applied) == len(SIDES) else next(iter(applied))
        found.put("initial_margin", sides, "dim_cube, which ORE's exposure report is net of")
        return applied
    csa = csa_of(given, name)
    if csa is None or csa.initial_margin == "none" or not given.is_on("dim"):
        return None
    level, days = given.number("dimQuantile", 0.99), given.number("dimHorizonCalendarDays", 14)
    found.put("initial_margin", csa.initial_margin, given.files("xva", "csaFile")[0].name)
    found.put("margin_level", level, f"{given.path.name}, dimQuantile")
    found.put("margin_horizon", days / 365, f"{given.path.name}, dimHorizonCalendarDays")
    if refitted:
        return None
    try:
        grid = run.margin(name)
    except FileFormatError as error:
        model = _regression(given, run, level, days / 365)
        stand_in = "a learned margin" if model is None else "ORE's regression, fitted here,"
        found.doubt("initial_margin", f"{stand_in} stands in for ORE's margin: {error}")
        return model
    return {side: grid for side in SIDES if csa.initial_margin in (side, "both")}


def _regression(given: OreInput, run: OreRun, level: float, horizon: float) -> DynamicMargin | None:
    listed = filter(None, (name.strip() for name in given.get("xva", "dimRegressors").split(",")))
    known = {name.removeprefix("FX "): name for name in run.factors} | {"NPV": "value"}
    regressors = [known.get(name, "") for name in listed] or ["value"]
    if given.get("xva", "dimModel", "Regression") != "Regression" or not all(regressors):
        return None
    order = int(given.number("dimRegressionOrder", 0))
    return DynamicMargin(
        level, method="polynomial", regressors=regressors, order=order, horizon=horizon
    )
