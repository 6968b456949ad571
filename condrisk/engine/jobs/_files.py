"""The result files of a margin study, and of an XVA run over any number of netting sets."""

import csv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from condrisk._progress import printable
from condrisk.engine.adjustments._margin import SIDES
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import FIGURES, reported
from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports._margin import plot_margin
from condrisk.io._atomic import Writer
from condrisk.io.tables._write import as_text

_MARGINS = [f"margin_{side}" for side in SIDES]


@dataclass(frozen=True)
class RunRecord:
    """What a run was given, what it warned of, and what it wrote."""

    settings: Mapping[str, Any]
    warnings: Sequence[str]
    files: Sequence[Path]


def margin_writers(study: MarginStudy) -> dict[str, Writer]:
    """A writer for each file, by its name, for `write_all`."""
    return {
        "margin.csv": lambda path: study.to_frame().to_csv(path, index=False),
        "margin_by_date.csv": lambda path: study.by_date().to_csv(path, index=False),
        "margin.png": lambda path: plot_margin(study, printable(study.title), path),
    }


def xva_writers(results: Mapping[str, XVAResult]) -> dict[str, Writer]:
    """A writer for each file, by its name, for `write_all`."""
    return {
        "xva.csv": partial(_write_csv, results, lambda result: result.to_frame().reset_index()),
        "xva_by_date.csv": partial(
            _write_csv, results, lambda result: _with_all(result.profile_frame(), results)
        ),
        "xva_paths.parquet": partial(_write_paths, results),
    }


def _write_csv(
    results: Mapping[str, XVAResult], table: Callable[[XVAResult], pd.DataFrame], path: Path
) -> None:
    frames = [_named(table(result), as_text(name)) for name, result in results.items()]
    # Quoted, a name stays one cell where a spreadsheet splits at semicolons or tabs.
    splits = any(mark in name for name in results for mark in ";\t\r")
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    pd.concat(frames).to_csv(path, index=False, quoting=quoting)


def _write_paths(results: Mapping[str, XVAResult], path: Path) -> None:
    """One netting set at a time, as the long table is many times the size of a cube."""
    tables = (
        pa.Table.from_pandas(
            _named(_with_all(result.path_frame(), results), name), preserve_index=False
        )
        for name, result in results.items()
    )
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _with_all(frame: pd.DataFrame, results: Mapping[str, XVAResult]) -> pd.DataFrame:
    """The same columns for every netting set, whatever its margin and its spreads."""
    listed = {name for result in results.values() for name in reported(result.terms)}
    names = [*(name for name in FIGURES if name in listed), *_MARGINS]
    return frame.assign(**{name: frame.pop(name) if name in frame else 0.0 for name in names})


def _named(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    frame.insert(0, "netting_set", name)
    return frame
