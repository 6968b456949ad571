"""The result files of a margin study, and of an XVA run over any number of netting sets."""

import csv
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from condrisk._progress import printable
from condrisk.engine._spool import in_turn
from condrisk.engine.adjustments._margin import SIDES
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import FIGURES, reported
from condrisk.engine.book._run import BookResult
from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports._margin import plot_margin
from condrisk.errors import InputError
from condrisk.io._atomic import Writer
from condrisk.io.tables._write import as_text

_MARGINS = [f"margin_{side}" for side in SIDES]
_FURTHER = ("changes", "sensitivities", "by_trade", "whole_book", "book_shares")
FURTHER_FILES = tuple(f"xva_{name}.csv" for name in (*_FURTHER, "reconciliation"))


@dataclass(frozen=True)
class RunRecord:
    """What a run was given, what it warned of, and what it wrote."""

    settings: Mapping[str, Any]
    warnings: Sequence[str]
    files: Sequence[Path]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Those of `further_tables`, and the reconciliation with ORE."""
    origins: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By netting set, where each term came from."""


def margin_writers(study: MarginStudy) -> dict[str, Writer]:
    """A writer for each file, by its name, for `write_all`."""
    return {
        "margin.csv": lambda path: study.to_frame().to_csv(path, index=False),
        "margin_by_date.csv": lambda path: study.by_date().to_csv(path, index=False),
        "margin.png": lambda path: plot_margin(study, printable(study.title), path),
    }


def xva_writers(results: Mapping[str, XVAResult]) -> dict[str, Writer]:
    """A writer for each file, by its name, for `write_all`."""
    listed = {name for result in results.values() for name in reported(result.terms)}
    names = [*(name for name in FIGURES if name in listed), *_MARGINS]
    return {
        "xva.csv": partial(_write_csv, results, lambda result: result.to_frame().reset_index()),
        "xva_by_date.csv": partial(
            _write_csv, results, lambda result: _with_all(result.profile_frame(), names)
        ),
        "xva_paths.parquet": partial(_write_paths, results, names),
    }


def further_tables(outcome: BookResult) -> dict[str, pd.DataFrame]:
    """The tables that only some runs have, by name. Their labels are columns."""
    makers = [outcome.change_frame, outcome.sensitivity_frame, outcome.trade_frame]
    if (whole := outcome.whole) is not None:
        makers += [whole.to_frame, whole.share_frame]
    tables = {}
    for name, make in zip(_FURTHER, makers, strict=False):
        with suppress(InputError):  # The run was not asked for it.
            tables[name] = make().reset_index()
    return tables


def further_writers(tables: Mapping[str, pd.DataFrame]) -> dict[str, Writer]:
    return {f"xva_{name}.csv": partial(_write_table, table) for name, table in tables.items()}


def _write_csv(
    results: Mapping[str, XVAResult], table: Callable[[XVAResult], pd.DataFrame], path: Path
) -> None:
    _write_table(pd.concat(_named(table(result), name) for name, result in in_turn(results)), path)


def _write_table(table: pd.DataFrame, path: Path) -> None:
    texts = "netting_set", "scenario", "trade", "factor", "cause"
    names = [column for column in texts if column in table]
    # Quoted, a name stays one cell where a spreadsheet splits at semicolons or tabs.
    splits = any(table[column].str.contains("[;\t\r]").any() for column in names)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    safe = table.assign(**{column: table[column].map(as_text) for column in names})
    safe.to_csv(path, index=False, quoting=quoting)


def _write_paths(results: Mapping[str, XVAResult], names: list[str], path: Path) -> None:
    """One netting set at a time, as the long table is many times the size of a cube."""
    tables = (
        pa.Table.from_pandas(
            _named(_with_all(result.path_frame(), names), name), preserve_index=False
        )
        for name, result in in_turn(results)
    )
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _with_all(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The same columns for every netting set, whatever its margin and its spreads."""
    return frame.assign(**{name: frame.pop(name) if name in frame else 0.0 for name in names})


def _named(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    frame.insert(0, "netting_set", name)
    return frame
