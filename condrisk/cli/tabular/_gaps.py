"""Rows that hold no observation: skipped, counted and reported."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from condrisk.cli.tabular._columns import Columns, listed, warn
from condrisk.errors import InputError
from condrisk.io.tables._missing import unobserved

_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)


@dataclass(frozen=True)
class Skipped:
    """How many rows were skipped, and each remaining row's place among all the table's."""

    count: int
    places: np.ndarray


def skip_unobserved(columns: Columns, names: Sequence[str], advice: str = "") -> Skipped:
    """Leave in `columns` only the rows with a value in each of `names`."""
    table = columns.table
    gaps = np.array([_gaps(columns, name) for name in names])
    absent = np.asarray(gaps.any(axis=0))
    if not absent.any():
        return Skipped(table.blank_rows, np.arange(table.n_rows))
    gapped = listed([name for name, own in zip(names, gaps, strict=True) if own.any()])
    if absent.all():
        raise InputError(f"{columns.path}: every row lacks a value in {gapped}{advice}")
    lines = table.lines[absent]
    where = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
    columns.notes.append(
        f"Skipped {len(lines):,} of {table.n_rows:,} rows with no value in {gapped}: "
        f"{table.unit} {where}."
    )
    places = np.flatnonzero(~absent)
    # A forecast or a lag starts late by nature. One that fails midway may fail on the worst days.
    partial = absent & ~gaps[0]
    if inner := int(partial[places[0] : places[-1]].sum()):
        warn(
            f"{inner:,} row(s) amid the data have {names[0]!r} but lack another value, and are "
            "skipped; if they are not like the rest, the result is biased"
        )
    elif partial.sum() > len(places):
        warn(f"most rows are skipped, for want of a value in {gapped}{advice}")
    columns.table = table.rows(~absent)
    return Skipped(len(lines) + table.blank_rows, places)


def _gaps(columns: Columns, name: str) -> np.ndarray:
    """The marked cells, and a code such as -99.99 where it recurs below every other value."""
    gaps = unobserved(columns.cells(name))
    if gaps.all():
        return gaps
    try:
        values = columns.table.rows(~gaps).numbers(name)
    except InputError:
        return gaps
    coded = np.isin(values, _CODES)
    nearest = 1.0 if coded.sum() >= 5 else 0.75
    if not coded.any() or coded.all() or values[~coded].min() < nearest * values[coded].max():
        return gaps
    code = f"{values[coded][0]:g}"
    if coded.sum() == 1:
        warn(f"column {name!r} has {code}, which is read as data; blank it if it means no value")
        return gaps
    warn(f"column {name!r} has {code} {coded.sum():,} times, which is taken to mean no value")
    gaps = gaps.copy()
    gaps[np.flatnonzero(~gaps)[coded]] = True
    return gaps
