"""A cube from a long table: one row to each date and path."""

import datetime
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from condrisk.errors import DataWarning, FileFormatError, InputError
from condrisk.io._bytes import fault
from condrisk.io.tables._read import read_table
from condrisk.io.tables._table import Table
from condrisk.scenarios._cube import Cube, _date
from condrisk.scenarios._limits import MAX_YEARS

_GRIDS = {
    "value": "values",
    "close_out": "close_out",
    "flows": "flows",
    "numeraire": "numeraire",
    "collateralised": "collateralised",
    "collateralized": "collateralised",
}
_KEYS = ("date", "time", "path", "netting_set")


@dataclass(frozen=True)
class _RowTimes:
    """Each row's years from today and, if the table has a calendar, its day."""

    years: np.ndarray
    days: np.ndarray | None
    today: datetime.date | None


def read_cube(
    path: str | os.PathLike[str],
    *,
    today: datetime.date | str | None = None,
    netting_set: str | None = None,
    **reading: Any,
) -> Cube:
    """Read one netting set from a table with a row to each date and path.

    The columns are `date` (calendar dates or years) or `time` (years), `path` and `value`, and
    optionally `close_out`, `flows`, `numeraire`, `collateralised` and `netting_set`. Every other
    numeric column is a factor. Rows may come in any order. What was skipped or assumed is a
    `DataWarning`.

    Parameters
    ----------
    path : path
        A CSV, Parquet or xlsx file.
    today : date or str, optional
        The valuation date. Without it, calendar dates need a row for today.
    netting_set : str, optional
        Which to read, if the table has several.
    **reading
        `sheet`, `encoding`, `decimal` ("." or ",") and `date_order` ("dmy" or "mdy"), for a file
        that is ambiguous without them.

    Returns
    -------
    Cube
        With paths sorted by their labels, and calendar dates as years on Actual/365.
    """
    today = None if today is None else _date(today, "today")
    table, name = _one_netting_set(read_table(path, **reading), netting_set)
    clock = _row_times(table, today)
    later = clock.years > 0
    if not later.any():
        raise fault(table.path, "has no rows after today")
    future = table.rows(later)
    times, first, row_of = np.unique(clock.years[later], return_index=True, return_inverse=True)
    order = _grid_order(future, row_of, first)
    parts: dict[str, Any] = {
        field: future.numbers(column)[order] for field, column in _grid_columns(future).items()
    }
    parts["factors"] = {column: future.numbers(column)[order] for column in _factors(future)}
    if not later.all():
        parts["value_today"] = _value_today(table.rows(~later))
    if clock.days is not None:
        parts["dates"] = tuple(clock.days[later][first].tolist())
    try:
        cube = Cube(times, today=clock.today, netting_set=name, **parts)
    except InputError as error:
        raise fault(table.path, str(error)) from None
    for note in table.notes:
        warnings.warn(f"{table.path}: {note}", DataWarning, stacklevel=2)
    return cube


def cube_netting_sets(path: str | os.PathLike[str], **reading: Any) -> list[str | None]:
    """The netting sets of a long table in order of appearance; [None] if it names none."""
    table = read_table(path, **reading)
    if not table.matching("netting_set"):
        return [None]
    return list(pd.unique(_labels(table, "netting_set")))


def _labels(table: Table, name: str) -> np.ndarray:
    labels = table.text(name)
    if (blank := labels == "").any():
        raise table.cell_fault(name, int(blank.argmax()), f"names no {name.replace('_', ' ')}")
    return labels


def _one_netting_set(table: Table, wanted: str | None) -> tuple[Table, str | None]:
    if not table.matching("netting_set"):
        if wanted is not None:
            raise fault(table.path, f"has no netting_set column in which to find {wanted!r}")
        return table, None
    labels = _labels(table, "netting_set")
    names = list(pd.unique(labels))
    if wanted is None and len(names) == 1:
        return table, names[0]
    if wanted not in names:
        cause = "has several netting sets" if wanted is None else f"has no netting set {wanted!r}"
        listed = ", ".join(map(repr, names[:40]))
        raise fault(table.path, f"{cause}; give netting_set (--netting-set) as one of {listed}")
    return table.rows(labels == wanted), wanted


def _when(table: Table) -> str:
    return "time" if table.matching("time") and not table.matching("date") else "date"


def _row_times(table: Table, today: datetime.date | None) -> _RowTimes:
    when = _when(table)
    timed = "time" if table.matching("time") else when
    if table.kind(when) == "number":
        return _RowTimes(_years(table, timed), None, today)
    days = table.dates(when)
    if timed != when:
        return _times_and_dates(table, days, today)
    today = today or _first_day_as_today(table, days)
    years = (days - np.datetime64(today)).astype(float) / 365
    if (outside := (years < 0) | (years > MAX_YEARS)).any():
        cause = f"is before today, {today}, or over {MAX_YEARS:g} years after it"
        raise table.cell_fault(when, int(outside.argmax()), cause)
    return _RowTimes(years, days, today)


def _years(table: Table, name: str) -> np.ndarray:
    years = table.numbers(name)
    if (outside := (years < 0) | (years > MAX_YEARS)).any():
        cause = f"is neither a calendar date nor years from today, 0 to {MAX_YEARS:g}"
        raise table.cell_fault(name, int(outside.argmax()), cause)
    return years


def _times_and_dates(table: Table, days: np.ndarray, today: datetime.date | None) -> _RowTimes:
    """`time` keeps the simulator's own day count, and `date` labels it."""
    years = _years(table, "time")
    _, first, group = np.unique(days, return_index=True, return_inverse=True)
    _, start, run = np.unique(years, return_index=True, return_inverse=True)
    if (odd := (years != years[first][group]) | (days != days[start][run])).any():
        raise table.cell_fault("time", int(odd.argmax()), "does not pair with one date throughout")
    if today is None and years.min() == 0:
        today = days[years.argmin()].item()
    if today is not None:
        elapsed = (days - np.datetime64(today)).astype(float) / 365
        # Day counts differ by a few per cent at most; days or months for years differ by far more.
        if (odd := np.abs(years - elapsed) > 0.05 * elapsed + 0.02).any():
            cause = f"is not the years from today, {today}, to its date"
            raise table.cell_fault("time", int(odd.argmax()), cause)
    return _RowTimes(years, days, today)


def _first_day_as_today(table: Table, days: np.ndarray) -> datetime.date:
    first = table.rows(days == days.min())
    if _varying(first, ["value", *_factors(first)]):
        raise fault(
            table.path,
            f"has no row for today, as the paths differ on its first date, {days.min()}; give "
            "today (--today YYYY-MM-DD)",
        )
    table.note(f"the first date, {days.min()}, is taken as today, as all paths agree on it")
    return days.min().item()


def _varying(table: Table, names: list[str]) -> bool:
    """Whether a column differs between rows by more than single-precision rounding."""
    for name in names:
        if len(set(table.text(name))) > 1:
            numbers = table.numbers(name)
            if np.ptp(numbers) > 1e-7 * np.abs(numbers).max():
                return True
    return False


def _value_today(table: Table) -> float:
    if _varying(table, ["value"]):
        raise fault(table.path, "today's value differs between paths; check --today and the times")
    if table.matching("numeraire") and any(table.text("numeraire")):
        odd = np.abs(table.numbers("numeraire") - 1) > 1e-6
        if odd.any():
            raise table.cell_fault("numeraire", int(odd.argmax()), "is today's, which must be 1")
    return float(np.median(table.numbers("value")))


def _grid_columns(table: Table) -> dict[str, str]:
    wanted = [name for name in _GRIDS if name == "value" or table.matching(name)]
    return {_GRIDS[name]: table.find(name) for name in wanted}


def _factors(table: Table) -> list[str]:
    known = {own for name in (*_KEYS, *_GRIDS) for own in table.matching(name)}
    factors = []
    for name in table.names:
        if name in known:
            continue
        if name.startswith(("__index_level_", "Unnamed: ")) or name == table.names[0] == "column_1":
            table.note(f"column {name!r} is taken as a row index, not a factor")
        elif table.kind(name) == "number":
            factors.append(name)
        else:
            table.note(f"column {name!r} is not numeric, so it is not a factor")
    return factors


def _grid_order(table: Table, row_of: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The table's row for each (date, path), which must occur exactly once."""
    labels = table.numbers("path") if _numbered(table) else _labels(table, "path")
    path_of, paths = pd.factorize(labels, sort=True)
    cell = row_of.astype(np.int64) * len(paths) + path_of
    order = np.argsort(cell, kind="stable")
    if len(twice := np.flatnonzero(np.diff(cell[order]) == 0)):
        one, other = order[twice[0]], order[twice[0] + 1]
        places = f"{table.unit}s {table.lines[one]} and {table.lines[other]}"
        raise _pair_fault(table, one, one, f"is repeated, on {places}")
    if absent := len(first) * len(paths) - len(cell):
        gap = int(np.append(cell[order] != np.arange(len(cell)), True).argmax())
        on_path = int((path_of == gap % len(paths)).argmax())
        cause = f"is missing ({absent:,} missing in all); every path needs every date"
        raise _pair_fault(table, first[gap // len(paths)], on_path, cause)
    return order.reshape(len(first), len(paths))


def _numbered(table: Table) -> bool:
    try:
        return bool(np.abs(table.numbers("path")).max() < 2**53)
    except FileFormatError:
        return False


def _pair_fault(table: Table, date_row: int, path_row: int, cause: str) -> FileFormatError:
    when = _when(table)
    date, path = table.text(when)[date_row], table.text("path")[path_row]
    return fault(table.path, f"the row for {when} {date}, path {path} {cause}")
