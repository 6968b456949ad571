"""The schema of saved models: each kind of object in a file, and the class that it maps to.

A keyword is a field's name in files, which never changes. Tails, bases, hidden layers and nets
declare their kinds in their own files, with the same `saved_as`.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from condrisk._schema import (
    BOOL,
    FLOAT,
    IGNORED,
    INT,
    LABELS,
    NONE,
    SETTING,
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
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.margin._inputs import MarginInputs
from condrisk.engine.margin._learned import LearnedMargin
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.margin._own_paths import OwnPaths
from condrisk.engine.margin._polynomial import PolynomialMargin
from condrisk.engine.margin._resemblance import Resemblance
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor
from condrisk.learners._contracts import CandidateScore, FitLog, SolverReport
from condrisk.learners._surfaces import MEASURES, Flat, Reading, Stack
from condrisk.learners.data._excess import Excess
from condrisk.learners.data._fences import Fences
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.estimators._evidence import Evidence
from condrisk.learners.estimators._lead import Spread
from condrisk.learners.estimators._state import FitState
from condrisk.learners.estimators._stream import Stream, Summary
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.features._input_map import InputMap, Mapped
from condrisk.learners.forms._base import Term
from condrisk.learners.forms._composite import LogMagnitude, Sum
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._payoffs import Extreme, Linked
from condrisk.learners.forms._terms import Affine, Gamma, Hinges, Interactions, Units
from condrisk.learners.methods._coverage import Coverage
from condrisk.learners.methods._degenerate import Certain, Unconditional
from condrisk.learners.methods._direct import Direct
from condrisk.learners.methods._joint import Joint
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.methods.mixture._model import Mixture, PartLaw
from condrisk.learners.methods.staged._cascade import Cascade, Stage
from condrisk.learners.methods.staged._model import Discrete, Staged, WithAtom
from condrisk.learners.methods.staged._shape import QuantileMap
from condrisk.learners.selection._blend import Blend
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._scoring import FittedForm
from condrisk.learners.solvers._sums import Sums
from condrisk.learners.tails import Tail

MODELS = (MeanRegressor, QuantileRegressor, RiskRegressor, DynamicMargin, XVAResult)
"""What a file may be of, besides a tail."""

_WIDEST_TRIAL = 1 << 20
_SURFACE, _TERM, _LAYER = nested("surface.*"), nested("term.*"), nested(HiddenLayer)
_LIMITS = (nested("fit.limits") | NONE).optional()
_TRIALS = tuple_of(nested("fit.trial"))


def _predict_one_row(model: Any) -> None:
    """Sizes that disagree from one object to another show in a prediction.

    A stream that is not yet solved is let be, since a prediction would solve it.
    """
    if hasattr(model, "_fitted") and model.n_features_in_ <= _WIDEST_TRIAL:
        extra = sum(len(values) - 1 for values in model._columns.categories.values())
        row = model._columns.example(np.zeros(model.n_features_in_ + extra))
        copy.copy(model).set_params(device="cpu").predict(row)


def _fitted_form(term: Term, theta: np.ndarray, **fields: Any) -> FittedForm:
    """A term gives its own prior. The precisions that a fit learned only speed a warm start."""
    if theta.size != term.size:
        raise ValueError(f"'theta' has {theta.size} entries, but its term takes {term.size}")
    prior = term.prior()
    prior = replace(prior, precision=fields.pop("prior.precision", prior.precision))
    return FittedForm(term=term, theta=theta, prior=prior, **fields)


# Estimators

_ESTIMATOR: dict[str, Any] = {
    "check": _predict_one_row,
    "progress": IGNORED,  # It is the caller's wish, and no part of the model.
    "n_features_in_": INT,
    "feature_names_in_": LABELS.optional(),
    "_layout": nested("fit.layout").optional(),
    "_fitted": nested("fit"),
}
_STREAMED: dict[str, Any] = {
    "_fitted": nested("fit").optional(),
    "_stream": nested("stream").optional(),
}
saved_as("MeanRegressor", **_ESTIMATOR | _STREAMED)(MeanRegressor)
saved_as("QuantileRegressor", **_ESTIMATOR)(QuantileRegressor)
saved_as("RiskRegressor", **_ESTIMATOR, levels_=tuple_of(FLOAT), method_=TEXT)(RiskRegressor)
saved_as(
    "fit",
    model=_SURFACE | nested("risk.*"),
    scaler=nested("fit.scaler"),
    centre=floats("k"),
    unit=floats("k"),
    vector=BOOL,
    recipe=TEXT,
    journal=nested("fit.journal").at("log"),
    inputs=(nested("fit.inputs") | NONE).optional(),
    evidence=(nested("fit.evidence") | NONE).optional(),
    limits=_LIMITS,
    excess=(nested("fit.excess") | NONE).optional(),
    derivatives=(bools("k") | NONE).optional(),
)(FitState)
saved_as(
    "fit.limits",
    ends=floats("2", "d"),
    median=floats("d"),
    scale=floats("2", "d"),
    shape=floats("2", "d"),
)(Limits)
saved_as("fit.fences", rest=floats("2", "m"), bounds=floats("2", "m"))(Fences)
saved_as("fit.excess", values=floats("m"), shares=floats("m"))(Excess)
saved_as(
    "fit.inputs",
    low=floats("d"),
    high=floats("d"),
    warped=ints("w"),
    warps=floats("*", "w"),
    copies=ints("*"),
    loadings=floats("d", "*"),
)(InputMap)
saved_as(
    "fit.evidence",
    observations=FLOAT,
    coverage=tuple_of(nested("fit.coverage")),
    out_of_fold=BOOL,
    body=tuple_of(nested("fit.coverage")).optional(),
    tail_shape=(FLOAT | NONE).optional(),
)(Evidence)
saved_as(
    "fit.coverage",
    level=FLOAT,
    bucket=INT,
    rows=INT,
    expected=FLOAT,
    observed=FLOAT,
    z=FLOAT,
    passed=BOOL,
)(Coverage)
saved_as("fit.scaler", columns=ints("d"), centre=floats("d"), scale=floats("d"), n_inputs=INT)(
    Scaler
)
saved_as(
    "fit.journal",
    trials=dict_of(TEXT, _TRIALS),
    reports=dict_of(TEXT, nested("fit.report")),
    fold_offset=IGNORED,
)(FitLog)
saved_as(
    "fit.layout",
    names=tuple_of(SETTING) | NONE,
    categories=dict_of(INT, tuple_of(SETTING)),
    awaited=tuple_of(INT),
)(Layout)
saved_as("fit.report", solver=TEXT, penalty=FLOAT, iterations=INT, gap=FLOAT, converged=BOOL)(
    SolverReport
)
saved_as("fit.trial", candidate=TEXT, share=FLOAT, deficit=FLOAT, rounds=INT)(CandidateScore)

# What `partial_fit` keeps

saved_as(
    "stream",
    basis=nested(Basis),
    seed=INT,
    penalty=FLOAT | TEXT,
    vector=BOOL,
    targets=INT,
    waiting=tuple_of(nested("stream.chunk")),
    summary=nested("stream.summary") | NONE,
)(Stream)
saved_as(
    "stream.chunk",
    build=Rows.raw,
    X=floats("n", "d"),
    Y=floats("n", "k"),
    weights=floats("n"),
    scaler=IGNORED,
    groups=IGNORED,
    lead=IGNORED,
    positions=IGNORED,
)(Rows)
saved_as("stream.spread", origin=floats("d"), products=floats("1 + d", "1 + d"))(Spread)
saved_as(
    "stream.summary",
    scaler=nested("fit.scaler"),
    layer=_LAYER,
    centre=floats("k"),
    unit=floats("k"),
    lead=nested("stream.spread"),
    whole=nested("stream.spread"),
    sums=nested("stream.sums") | NONE,
    levels=floats("*") | NONE,
    squared_weights=FLOAT,
    limits=_LIMITS,
    fences=(nested("fit.fences") | NONE).optional(),
)(Summary)
saved_as(
    "stream.sums",
    gram=floats("p", "p"),
    cross=floats("p", "k"),
    squares=floats("k"),
    count=FLOAT,
    rounding=FLOAT,
    magnitudes=floats("*"),
)(Sums)

# Fitted functions

saved_as("surface.flat", values=floats("k"))(Flat)
saved_as("surface.stack", parts=tuple_of(_SURFACE))(Stack)
saved_as("surface.mapped", inputs=nested("fit.inputs"), surface=_SURFACE)(Mapped)
saved_as("surface.readout", layer=_LAYER, coef=floats("p", "k"), intercept=floats("k"))(Readout)
saved_as(
    "surface.reading", model=nested("risk.*"), measure=one_of(MEASURES), level=FLOAT, sign=FLOAT
)(Reading)
saved_as(
    "surface.blend",
    parts=tuple_of(_SURFACE),
    shares=floats("*"),
    inputs=INT,
    trials=_TRIALS,
    shift=FLOAT,
)(Blend)
saved_as(
    "surface.candidate",
    build=_fitted_form,
    name=TEXT,
    term=_TERM,
    theta=floats("p"),
    precision=floats("p").at("prior.precision").optional(),
    damping=FLOAT.optional(),
    fold_moves=(floats("*", "p") | NONE).optional(),
)(FittedForm)
saved_as("surface.cascade", stages=tuple_of(nested("surface.stage")))(Cascade)
saved_as(
    "surface.stage",
    name=TEXT,
    blend=nested("surface.blend"),
    centre=FLOAT,
    spread=FLOAT,
    low=FLOAT,
    high=FLOAT,
)(Stage)

# The terms of a candidate

_SOME_INPUTS = (ints("*") | NONE).optional()
saved_as("term.affine", d=INT, chosen=_SOME_INPUTS, strong=_SOME_INPUTS)(Affine)
saved_as("term.extreme", d=INT)(Extreme)
saved_as("term.gamma", whiten=floats("*", "d"))(Gamma)
saved_as(
    "term.hinges",
    columns=ints("c"),
    knots=floats("c", "m"),
    widths=floats("c", "m"),
    ramp=one_of(("quartic", "softplus")),
)(Hinges)
saved_as("term.interactions", splines=nested("term.hinges"), gates=ints("c"), offs=floats("c"))(
    Interactions
)
saved_as("term.linked", inner=_TERM, centre=FLOAT, spread=FLOAT)(Linked)
saved_as("term.log_magnitude", inner=_TERM)(LogMagnitude)
saved_as("term.net", columns=ints("c"), hidden=tuple_of(INT), projected=BOOL)(Net)
saved_as("term.sum", terms=tuple_of(_TERM))(Sum)
saved_as("term.units", layer=_LAYER, centre=floats("p"))(Units)

# Models of the mean, VaR and ES

_BY_LEVEL: dict[str, Any] = {
    "surface": _SURFACE,
    "levels": tuple_of(FLOAT),
    "offsets": floats("m"),
    "units": floats("m"),
}
saved_as("risk.by_level", **_BY_LEVEL)(ByLevel)
saved_as("risk.joint", **_BY_LEVEL)(Joint)
saved_as("risk.certain", surface=_SURFACE)(Certain)
saved_as("risk.unconditional", surface=_SURFACE, tail=nested(Tail))(Unconditional)
saved_as("risk.discrete", surface=_SURFACE, values=floats("*"), max_level=FLOAT)(Discrete)
saved_as(
    "risk.staged",
    surface=nested("surface.cascade"),
    ladder=nested("risk.ladder").at("quantile_map"),
    tail=nested(Tail),
    stop_losses=floats("*"),
    floor=FLOAT,
    cap=FLOAT,
)(Staged)
saved_as("risk.mixture", surface=nested("surface.cascade"), laws=tuple_of(nested("risk.part")))(
    Mixture
)
saved_as("risk.part", quantiles=floats("*"))(PartLaw)
saved_as(
    "risk.direct",
    surface=nested("surface.cascade"),
    levels=tuple_of(FLOAT),
    tails=tuple_of(nested(Tail)),
    offsets=floats("*"),
)(Direct)
saved_as("risk.ladder", knots=floats("*"), shifts=floats("*"), stretches=floats("*", "*"))(
    QuantileMap
)
saved_as(
    "risk.atom",
    surface=_SURFACE,
    rest=nested("risk.staged"),
    table=nested("risk.table").at("tail_grid"),
    atom=FLOAT,
    below=FLOAT | NONE,
)(WithAtom)

# Margin

saved_as(
    "DynamicMargin",
    device=TEXT.optional(),
    progress=IGNORED,
    model_=nested("margin.learned") | nested("margin.polynomial"),
    inputs_=nested("margin.inputs"),
    regressors_=tuple_of(TEXT),
    times_=floats("dates"),
    has_close_out_=BOOL,
    own_paths=(nested("margin.paths") | NONE).at("_own_paths").optional(),
    horizon=SETTING.optional(),
    fitted_horizon=(FLOAT | NONE).at("_horizon").optional(),
    period=(FLOAT | NONE).at("_period").optional(),
    resemblance=(nested("margin.resemblance") | NONE).at("_resemblance").optional(),
)(DynamicMargin)
saved_as(
    "margin.resemblance",
    n_paths=INT,
    total=FLOAT,
    ends=floats("2", "dates", "*"),
    typical=floats("dates"),
    silent=bools("dates"),
    moments=floats("3", "*"),
)(Resemblance)
saved_as("margin.paths", digests=ints("paths"), moves=floats("paths"), folds=ints("paths") | NONE)(
    OwnPaths
)
saved_as(
    "margin.inputs",
    names=tuple_of(TEXT),
    centre=floats("dates", "1", "inputs"),
    weight=floats("dates", "1", "inputs"),
    order=INT,
    residual=floats("dates", "*") | NONE,
    ends=(floats("dates", "2") | NONE).optional(),
)(MarginInputs)
saved_as(
    "margin.learned",
    estimator=nested("RiskRegressor") | NONE,
    level=FLOAT,
    measure=one_of(("var", "es")),
    clock=floats("dates"),
    centre=floats("dates"),
    scale=floats("dates"),
    zero_is_dead=bools("dates"),
    counts=(ints("dates") | NONE).optional(),
)(LearnedMargin)
saved_as("margin.polynomial", order=INT, multiplier=FLOAT, coefficients=floats("dates", "*"))(
    PolynomialMargin
)
