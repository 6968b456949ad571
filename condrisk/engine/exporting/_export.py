"""`export_onnx`: trace a model, check the graph against Python, and write it."""

import json
import os
import traceback
import warnings
from types import ModuleType
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from condrisk._backend import namespace
from condrisk.engine.exporting._estimator import EstimatorRows
from condrisk.engine.exporting._graph import UntraceableError, Value, argument
from condrisk.engine.exporting._margin import MarginRows
from condrisk.engine.exporting._traced import Traced
from condrisk.engine.margin._model import DynamicMargin
from condrisk.errors import CondriskWarning, InputError
from condrisk.io._atomic import file_to_write, write_file
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor

_TOLERANCE = 1e-6  # in deviations of y
_ROUNDING = 1e-9  # of an answer, which far out can be any number of deviations
_SPREADS = np.repeat([1.0, 4.0], 32)


def export_onnx(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model as an ONNX graph, to run from C++, Java or another language.

    The input is "X", float64 of shape (rows, features). Each output is float64 of shape (rows,),
    and is named as a column of `risk_frame`, or "margin". A margin model takes its regressors and
    the date's time. A row that Python would refuse gives NaN.

    The graph cannot warn of a query far from the training rows, so its metadata has their ranges,
    beside the features and levels. The file appears whole or not at all.

    Parameters
    ----------
    model : MeanRegressor, QuantileRegressor, RiskRegressor or DynamicMargin
        It must be fitted.
    path : path
        The file to write, in a folder that exists.

    Raises
    ------
    InputError
        If some part of the model has no graph, or if on trial rows onnxruntime differs from Python
        by over 1e-6 deviations.
    ImportError
        Without the `onnx` extra.
    """
    rows, target, onnx = _rows(model), file_to_write(path), _load_onnx()
    name = type(model).__name__
    facts = {"model": name, "features": rows.features, **rows.metadata()}
    metadata = {key: json.dumps(fact, allow_nan=False) for key, fact in facts.items()}
    try:
        outputs = _trace(rows)
    except UntraceableError as error:
        raise InputError(f"cannot export this {name}: {_culprit(error)} {error}") from error
    content = onnx.serialised(len(rows.features), outputs, metadata)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", CondriskWarning)  # Some trial rows are far out on purpose.
        X, expected, unit = rows.trial(_SPREADS, np.random.default_rng(0))
        found = onnx.run(content, X)
        wrong = ~np.isclose(found, expected, _ROUNDING, _TOLERANCE * unit, equal_nan=True)
    for row, column in np.argwhere(wrong)[:1]:
        raise InputError(
            f"cannot export this {name}: on a trial row, its {list(outputs)[column]!r} is "
            f"{expected[row, column]:.12g} in Python and {found[row, column]:.12g} in onnxruntime"
        )
    write_file(target, lambda file: file.write(content))


def _rows(model: Any) -> EstimatorRows | MarginRows:
    if not isinstance(model, MeanRegressor | QuantileRegressor | RiskRegressor | DynamicMargin):
        raise InputError(
            f"cannot export a {type(model).__name__}: model must be a MeanRegressor, "
            "QuantileRegressor, RiskRegressor or DynamicMargin"
        )
    try:
        check_is_fitted(model)
    except NotFittedError:
        raise InputError(f"model must be fitted to be exported; got {model!r}") from None
    return MarginRows(model) if isinstance(model, DynamicMargin) else EstimatorRows(model)


def _load_onnx() -> ModuleType:
    try:
        import condrisk.engine.exporting._onnx as module
    except ImportError as error:
        raise ImportError(
            "the export needs onnx and onnxruntime, from the onnx extra: "
            f"pip install '.[onnx]' ({error})"
        ) from error
    return module


def _trace(rows: EstimatorRows | MarginRows) -> dict[str, Value]:
    """A graph cannot raise, and a bound or a branch could turn a bad row into a likely number."""
    X = Traced(argument(len(rows.features)))
    xp = namespace(X)
    finite = xp.sum(X - X, axis=1) == 0
    outputs, known = rows.outputs(X)
    return {name: xp.where(finite & known, own, np.nan).value for name, own in outputs.items()}


def _culprit(error: Exception) -> str:
    """The innermost part of the model that was running."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = __name__.rpartition(".")[0]
    parts = [type(own) for own in owners if own is not None and ours not in type(own).__module__]
    return f"its {parts[-1].__name__}" if parts else "it"
