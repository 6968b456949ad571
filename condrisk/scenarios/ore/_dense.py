"""ORE's dense files, in which every row must appear once: scenario data and the cube reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute

from condrisk.io._bytes import fault
from condrisk.scenarios.ore._header import MAX_DEPTH, MAX_NODES, CubeLayout, Header
from condrisk.scenarios.ore._rows import NULL, index_column, read_columns, read_text

_NAME = pa.string()
_INDEX = pa.int32()
_SCENARIO_COLUMNS = {"date": _INDEX, "sample": _INDEX, "key": _INDEX, "value": pa.float64()}
_CUBE_COLUMNS = {
    "Id": _NAME,
    "NettingSet": _NAME,
    "DateIndex": _INDEX,
    "Date": pa.date32(),
    "Sample": _INDEX,
    "Depth": _INDEX,
    "Value": pa.float64(),
}
_MARGIN_COLUMNS = {
    "Portfolio": _NAME,
    "Sample": _INDEX,
    "AsOfDate": pa.date32(),
    "Time": pa.float64(),
    "InitialMargin": pa.float64(),
    "Currency": _NAME,
    "SimmSide": _NAME,
    "Depth": _INDEX,
}
_NUMERAIRE_KEY = "2,"
_KEY_PREFIXES = {"0": "", "1": "FX "}


def read_scenarios(path: Path, layout: CubeLayout) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The risk factors by name, and the numeraire, each (dates, samples)."""
    text = read_text(path)
    header = Header.parse(path, text)
    n_dates, samples = header.count("dimDates", MAX_NODES), header.count("dimSamples", MAX_NODES)
    if (n_dates, samples) != (len(layout.dates), layout.samples):
        raise fault(
            path,
            f"has {n_dates} dates and {samples} samples, but {layout.path.name} has "
            f"{len(layout.dates)} and {layout.samples}; they must come from one run",
        )
    keys = header.listed("keys", header.count("keys", MAX_NODES))
    if _NUMERAIRE_KEY not in keys:
        raise fault(path, "the header lists no numeraire (key type 2)")
    table = read_columns(path, text, header.end, _SCENARIO_COLUMNS)
    index = (
        index_column(path, table, "date", 1, n_dates) - 1,
        index_column(path, table, "sample", 0, samples - 1),
        index_column(path, table, "key", 0, len(keys) - 1),
    )
    stack = _fill(
        path,
        index,
        table["value"].to_numpy(),
        (n_dates, samples, len(keys)),
        lambda date, sample, key: f"date {date + 1}, sample {sample}, key {key}",
    )
    grids = {key: stack[:, :, k] for k, key in enumerate(keys)}
    numeraire = grids.pop(_NUMERAIRE_KEY)
    if numeraire.min() <= 0:
        raise fault(path, f"the numeraire must be positive; got {numeraire.min():g}")
    return {_factor_name(key): grid for key, grid in grids.items()}, numeraire


def _factor_name(key: str) -> str:
    kind, _, name = key.partition(",")
    return (_KEY_PREFIXES.get(kind, f"type {kind} ") + name).strip()


@dataclass(frozen=True)
class DenseCube:
    """A rawcube, whose ids are trades, or a netcube, whose ids are netting sets."""

    path: Path
    layout: CubeLayout
    netting_sets: dict[str, str]
    today: dict[str, float]
    values: dict[str, np.ndarray]
    """By id, (dates, samples, depth)."""


def read_dense_cube(path: Path, layout: CubeLayout | None) -> DenseCube:
    """Read a rawcube or a netcube, and check it against the run's layout if that is known."""
    text = read_text(path)
    table = read_columns(path, text, text.index(b"\n") + 1, _CUBE_COLUMNS, "Value")
    names, ids = _decode(table["Id"])
    layout = layout or _own_layout(path, table, names)
    n_dates = len(layout.dates)
    date = index_column(path, table, "DateIndex", 0, n_dates)
    sample = index_column(path, table, "Sample", 0, layout.samples)
    depth = index_column(path, table, "Depth", 0, layout.depth - 1)
    value = table["Value"].to_numpy()
    _check_dates(path, table["Date"], date, layout)
    if value.max() >= NULL and (blank := (value >= NULL) & (depth == 0)).any():
        raise fault(path, f"data row {blank.argmax() + 1} has Value #N/A, not a number")
    later = date > 0
    if (misplaced := later != (sample > 0)).any():
        row = int(misplaced.argmax()) + 1
        raise fault(path, f"data row {row}: Sample must be 0 on today's rows, and only there")
    stack = _fill(
        path,
        (ids[later], date[later] - 1, sample[later] - 1, depth[later]),
        value[later],
        (len(names), n_dates, layout.samples, int(depth.max()) + 1),
        lambda i, j, k, d: f"Id {names[i]!r}, DateIndex {j + 1}, Sample {k + 1}, Depth {d}",
    )
    now = ~later & (depth == 0)
    today = _fill(path, (ids[now],), value[now], (len(names),), lambda i: f"{names[i]!r} today")
    return DenseCube(
        path,
        layout,
        _netting_sets(path, table, names, ids),
        dict(zip(names, today.tolist(), strict=True)),
        dict(zip(names, stack, strict=True)),
    )


def read_margin(path: Path, layout: CubeLayout) -> dict[str, np.ndarray]:
    """The deflated initial margin of dim_cube, (dates, samples), by netting set."""
    text = read_text(path)
    start = text.index(b"\n") + 1
    has_depth = b"Depth" in text[:start]
    columns = {name: kind for name, kind in _MARGIN_COLUMNS.items() if has_depth or name != "Depth"}
    table = read_columns(path, text, start, columns)
    names, ids = _decode(table["Portfolio"])
    sample = index_column(path, table, "Sample", 0, layout.samples - 1)
    days = np.array([layout.today, *layout.dates], dtype="datetime64[D]")
    date = np.searchsorted(days, table["AsOfDate"].to_numpy()).clip(max=len(days) - 1)
    _check_dates(path, table["AsOfDate"], date, layout)
    # Further depths split the total by kind of risk.
    kept = (date > 0) & (table["Depth"].to_numpy() == 0 if has_depth else True)
    # Without close-out values ORE has no margin on the last date, and applies none.
    n_dates = max(int(date.max()), len(layout.dates) - 1)
    stack = _fill(
        path,
        (ids[kept], sample[kept], date[kept] - 1),
        table["InitialMargin"].to_numpy()[kept],
        (len(names), layout.samples, n_dates),
        lambda i, k, j: f"{names[i]!r}, Sample {k}, on {layout.dates[j]}",
    )
    padding = (0, len(layout.dates) - n_dates), (0, 0)
    return {name: np.pad(grid.T, padding) for name, grid in zip(names, stack, strict=True)}


def _own_layout(path: Path, table: pa.Table, names: list[str]) -> CubeLayout:
    """The layout that a dense file's rows imply."""
    date = index_column(path, table, "DateIndex", 0, table.num_rows)
    samples = int(index_column(path, table, "Sample", 0, table.num_rows).max())
    depth = int(index_column(path, table, "Depth", 0, MAX_DEPTH).max()) + 1
    row = np.full(date.max() + 1, -1)
    row[date] = np.arange(len(date))
    if len(row) == 1 or samples == 0:
        raise fault(path, "truncated: there are no rows after today's")
    if row.min() < 0:
        raise fault(path, f"incomplete: there is no row with DateIndex {row.argmin()}")
    days = table["Date"].take(row).to_pylist()
    if days != sorted(set(days)):
        raise fault(path, "the dates do not increase with DateIndex")
    return CubeLayout(path, days[0], tuple(days[1:]), tuple(names), samples, depth)


def _decode(column: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct names, and each row's place among them. Only a run's first name is hashed."""
    runs = compute.run_end_encode(column).chunks
    names = pa.concat_arrays([run.values for run in runs]).dictionary_encode()
    lengths = np.concatenate([np.diff(run.run_ends.to_numpy(), prepend=0) for run in runs])
    return names.dictionary.to_pylist(), np.repeat(names.indices.to_numpy(), lengths)


def _check_dates(
    path: Path, written: pa.ChunkedArray, date: np.ndarray, layout: CubeLayout
) -> None:
    days = np.array([layout.today, *layout.dates], dtype="datetime64[D]")
    wrong = written.cast(pa.int32()).to_numpy() != days.astype(np.int32)[date]
    if wrong.any():
        row = int(wrong.argmax())
        raise fault(
            path,
            f"data row {row + 1} is dated {written[row]} where {layout.path.name} has "
            f"{days[date[row]]}; they must come from one run",
        )


def _netting_sets(path: Path, table: pa.Table, names: list[str], ids: np.ndarray) -> dict[str, str]:
    sets, codes = _decode(table["NettingSet"])
    owner = np.empty(len(names), dtype=codes.dtype)
    owner[ids] = codes
    if (moved := owner[ids] != codes).any():
        raise fault(path, f"{names[ids[moved.argmax()]]!r} is in more than one netting set")
    return {name: sets[code] for name, code in zip(names, owner, strict=True)}


def _fill(
    path: Path,
    index: tuple[np.ndarray, ...],
    values: np.ndarray,
    shape: tuple[int, ...],
    describe: Callable[..., str],
) -> np.ndarray:
    """An array of `shape` from rows that must cover it once. Memory follows the rows alone."""
    cells = math.prod(shape)
    position, values = in_order(path, index, values, shape, describe)
    if len(position) < cells:
        gaps = np.flatnonzero(position != np.arange(len(position)))
        first = np.unravel_index(gaps[0] if gaps.size else len(position), shape)
        cause = "incomplete" if gaps.size else "truncated"
        raise fault(
            path, f"{cause}: {len(position):,} of {cells:,} rows; none for {describe(*first)}"
        )
    return values.reshape(shape)


def in_order(
    path: Path,
    index: tuple[np.ndarray, ...],
    values: np.ndarray,
    shape: tuple[int, ...],
    describe: Callable[..., str],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' flat positions in an array of `shape`, ascending and distinct, and their values."""
    position = np.atleast_1d(np.ravel_multi_index(index, shape))
    if (position[1:] > position[:-1]).all():
        return position, values
    order = np.argsort(position, kind="stable")
    position = position[order]
    if (repeated := position[1:] == position[:-1]).any():
        cell = np.unravel_index(position[repeated.argmax()], shape)
        raise fault(path, f"more than one row for {describe(*cell)}")
    return position, values[order]
