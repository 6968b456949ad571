"""The schema of a saved XVA result, which is also that of a checkpoint."""

from dataclasses import fields

from condrisk._schema import (
    BOOL,
    FLOAT,
    LABELS,
    NONE,
    TEXT,
    bools,
    dict_of,
    floats,
    ints,
    nested,
    one_of,
    saved_as,
    tuple_of,
)
from condrisk.engine.adjustments._anchor import Anchor
from condrisk.engine.adjustments._decisions import Decisions
from condrisk.engine.adjustments._margin import Margin
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import FIGURES, Terms
from condrisk.scenarios._curves import Curve

_GRID = floats("dates", "paths")
# `Terms` checks its own values, and a term that is added has a default.
_TERM = (FLOAT | TEXT | NONE | nested("curve")).optional()

saved_as("curve", times=tuple_of(FLOAT), rates=tuple_of(FLOAT))(Curve)
saved_as("xva.terms", build=None, check=None, **{f.name: _TERM for f in fields(Terms)})(Terms)
saved_as("xva.margin", grid=_GRID, influence=floats("paths"), source=TEXT)(Margin)
saved_as(
    "xva.decisions",
    reserves=floats("calls", "dates", "paths"),
    borrowing=bools("calls", "dates", "paths"),
    positive=bools("2", "dates", "paths"),
    var=_GRID,
    tails=dict_of(FLOAT, ints("*", "*")),
    tied=floats("dates"),
    slopes=floats("dates", "2"),
)(Decisions)
saved_as(
    "xva.anchor",
    terms=nested("xva.terms"),
    margins=dict_of(TEXT, nested("xva.margin")),
    pnl=floats("*", "paths") | NONE,
    calls_met=bools("*", "paths") | NONE,
    decisions=nested("xva.decisions") | NONE,
    gap=floats("calls", "dates", "paths") | NONE,
    profiles=dict_of(TEXT, floats("dates")),
    offsets=dict_of(TEXT, FLOAT),
    elasticities=dict_of(TEXT, FLOAT),
    smoothed=BOOL,
    market=FLOAT,
)(Anchor)
saved_as(
    "XVAResult",
    build=None,
    check=None,
    **{name + end: FLOAT for name in FIGURES for end in ("", "_error")},
    **dict.fromkeys(("times", "epe", "ene", "pfe", "epe_error", "ene_error"), floats("dates")),
    margins=dict_of(TEXT, _GRID),
    terms=nested("xva.terms"),
    netting_set=TEXT | NONE,
    integration=one_of(("sampled", "end", "trapezoid")),
    held=BOOL,
    basel_epe=FLOAT.optional(),
    basel_eepe=FLOAT.optional(),
    calendar=dict_of(TEXT, LABELS).at("_calendar"),
    exposure=_GRID.at("_exposure"),
    numeraire=_GRID.at("_numeraire"),
    paths=dict_of(TEXT, _GRID).at("_paths"),
    samples=dict_of(TEXT, floats("paths")).at("_samples"),
    means=floats("dates").at("_means"),
    anchor=nested("xva.anchor").at("_anchor"),
    changes=(dict_of(TEXT, tuple_of(FLOAT)) | NONE).at("_changes"),
    trades=(dict_of(TEXT, LABELS) | NONE).at("_trades"),
    sensitivities=(dict_of(TEXT, LABELS) | NONE).at("_sensitivities"),
    marks=(dict_of(TEXT, floats("*", "paths") | TEXT) | NONE).at("_marks"),
)(XVAResult)
