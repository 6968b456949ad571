"""The files of an XVA run over any number of netting sets."""

import csv
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from condrisk.engine.adjustments._margin import SIDES
from condrisk.engine.adjustments._result import XVAResult
from condrisk.io.tables._write import as_text

_MARGINS = [f"margin_{side}" for side in SIDES]


def xva_writers(results: Mapping[str, XVAResult]) -> dict[str, Callable[[Path], object]]:
    """A writer for each file, by its name, for `write_all`."""
    return {
        "xva.csv": partial(_write_csv, results, lambda result: result.to_frame().reset_index()),
        "xva_by_date.csv": partial(
            _write_csv, results, lambda result: _with_margins(result.profile_frame())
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
        pa.Table.from_pandas(_named(_with_margins(result.path_frame()), name), preserve_index=False)
        for name, result in results.items()
    )
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _with_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """The same columns for every netting set, whatever margin it exchanges."""
    margins = {name: frame.pop(name) if name in frame else 0.0 for name in _MARGINS}
    return frame.assign(**margins)


def _named(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    frame.insert(0, "netting_set", name)
    return frame
