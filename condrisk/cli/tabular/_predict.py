"""Apply a saved model to a table, or a saved margin model to a cube."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from condrisk._progress import report
from condrisk.cli.tabular._columns import Columns, Outcome, check_output, listed, warn
from condrisk.cli.tabular._features import known_feature
from condrisk.engine.margin._model import DynamicMargin, covered_losses
from condrisk.engine.saving._archive import load
from condrisk.errors import InputError
from condrisk.io._atomic import write_all
from condrisk.io.tables._missing import unobserved
from condrisk.io.tables._table import Table, name_key
from condrisk.io.tables._write import table_bytes
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor
from condrisk.learners.tails import Tail
from condrisk.scenarios import read_cube
from condrisk.scenarios._cube import date_columns, long_frame


def predict_table(saved: Path, data: Path, reading: dict[str, Any], out: Path | None) -> Outcome:
    """The predictions, written to `out`, or else returned as the table "predictions"."""
    if out is not None:
        check_output(out, saved, data)
        table_bytes(pd.DataFrame({"mean": [0.0]}), _suffix(out))  # an unknown format fails now
    model = load(saved)
    if isinstance(model, DynamicMargin):
        frame, notes = _margins(model, data, reading), []
    else:
        _check_conditional(model, saved)
        if reading.keys() & {"today", "netting_set"}:
            raise InputError(
                f"--today and --netting-set are for a margin model; {saved} is not one"
            )
        columns = Columns(data, reading)
        frame = _predictions(model, columns)
        notes = columns.remarks("Not used by the model, and only copied")
    facts = {"model": type(model).__name__, "rows": len(frame), "columns": list(frame.columns)}
    if out is None:
        return Outcome(facts, {"predictions": frame}, notes)
    content = table_bytes(frame, _suffix(out))
    write_all(out.parent, {out.name: lambda path: path.write_bytes(content)})
    return Outcome(facts, notes=notes, files=[out])


def _suffix(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _check_conditional(model: Any, saved: Path) -> None:
    if isinstance(model, MeanRegressor | QuantileRegressor | RiskRegressor):
        if getattr(model, "feature_names_in_", None) is None:
            raise InputError(
                f"{saved} was fitted without column names, so no table can be matched to it; "
                "fit it on a DataFrame or with `condrisk fit`"
            )
        return
    advice = "use it from Python, through condrisk.load"
    if isinstance(model, Tail):
        advice = (
            "run `condrisk tail DATA`, or in Python call condrisk.load(path).value_at_risk(0.99)"
        )
    raise InputError(
        f"{saved} holds a {type(model).__name__}, which predicts nothing row by row; {advice}"
    )


def _predictions(model: Any, columns: Columns) -> pd.DataFrame:
    wanted = list(model.feature_names_in_)
    try:
        found = {columns.take(name, "the model"): name for name in wanted}
    except InputError as error:
        raise InputError(f"{str(error).rstrip('.')}. The model needs {listed(wanted)}") from None
    known = model._columns.categories
    table = columns.table
    worded = {j for j, own in known.items() if any(isinstance(value, str) for value in own)}
    absent = [unobserved(columns.cells(name)) for j, name in enumerate(found) if j not in worded]
    present = ~np.any([np.zeros(table.n_rows, bool), *absent], axis=0)
    if present.any() and not present.all():
        warn(
            f"{(~present).sum():,} row(s) lack a feature and get blank predictions, the first at "
            f"{table.unit} {table.lines[present.argmin()]}"
        )
    usable = table.rows(present) if present.any() else table
    inputs = pd.DataFrame(
        {name: known_feature(usable, name, known.get(j)) for j, name in enumerate(found)}
    )
    report(f"Predicting {len(inputs):,} rows")
    results = _evaluate(model, inputs.rename(columns=found))
    inputs, results = (
        own.set_axis(np.flatnonzero(present)).reindex(range(table.n_rows))
        for own in (inputs, results)
    )
    numeric = [name for name in found if inputs[name].dtype.kind == "f"]
    frame = {n: inputs[n] if n in numeric else _carried(table, n) for n in table.names}
    for name, values in results.items():
        label = str(name)
        while name_key(label) in map(name_key, frame):
            label = f"predicted_{label}"
        if label != name:
            columns.notes.append(f"The data has a column {name!r}, so the result is {label!r}.")
        frame[label] = values
    return pd.DataFrame(frame)


def _carried(table: Table, name: str) -> np.ndarray:
    """Text, which keeps 007. Signed numbers stay numbers: as text, -1 is escaped as a formula."""
    cells = table.text(name)
    if table.kind(name) != "number" or not any(cell.startswith(("-", "+")) for cell in cells):
        return cells
    filled, numbers = cells != "", np.full(len(cells), np.nan)
    try:
        numbers[filled] = table.rows(filled).numbers(name)
    except InputError:
        return cells
    # Past 15 digits a float would change a long identifier.
    return numbers if np.nanmax(np.abs(numbers)) < 1e15 else cells


def _evaluate(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    if isinstance(model, RiskRegressor):
        return model.risk_frame(X)
    return pd.DataFrame(model._named(np.asarray(model.predict(X))))


def _margins(model: DynamicMargin, data: Path, reading: dict[str, Any]) -> pd.DataFrame:
    cube = read_cube(data, **reading)
    report(f"Predicting the margin on {cube.n_paths:,} paths")
    margin = model.predict(cube)
    columns = {"path": np.arange(cube.n_paths), "loss": covered_losses(model, cube)}
    return long_frame(date_columns(cube, len(margin)), columns | {"margin": margin})
