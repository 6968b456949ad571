"""Where the header and the data are among a sheet's or a text file's rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from condrisk.io._bytes import fault
from condrisk.io.tables._dates import looks_dated, looks_timed
from condrisk.io.tables._margins import (
    cells_at,
    first_table,
    further_header,
    joined_names,
    leave_later_tables,
    leave_text_below_dates,
    leave_years_below_months,
)
from condrisk.io.tables._missing import is_missing
from condrisk.io.tables._numbers import looks_numeric, parse_numbers
from condrisk.io.tables._table import Table

HEAD_ROWS = 100
_FOOT_ROWS = 10
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.I)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a heading."""
    return looks_numeric(cell) or looks_dated(cell)


def first_row(head: Sequence[Sequence[str]]) -> int:
    """The index of the header, or of the first data row, among the opening rows."""
    rows = first_table({k: row for k, row in enumerate(head) if any(row)})
    if not rows:
        return 0
    counts = Counter(len(_filled(row)) for row in rows.values() if any(map(is_value, row)))
    counts = counts or Counter(len(_filled(row)) for row in rows.values())
    width = max(counts, key=lambda count: (counts[count], count))
    for (k, row), below in zip(rows.items(), list(rows.values())[1:], strict=False):
        if not _is_title(row, below, width, apart=k + 1 not in rows):
            return k
    return max(rows) if counts.total() == 1 else min(rows)


def text_columns(rows: Sequence[Sequence[str]]) -> list[pa.Array]:
    return [pa.array(cells, pa.large_string()) for cells in zip_longest(*rows, fillvalue="")]


def lay_out(
    path: Path,
    above: Sequence[Sequence[str]],
    columns: list[pa.Array],
    lines: np.ndarray,
    unit: str,
) -> Table:
    """The table in `columns`, which begin at `first_row`; what is left out goes in its notes."""
    columns = [_trimmed(column) for column in columns]
    filled = [pc.not_equal(column, "").to_numpy(zero_copy_only=False) for column in columns]
    used = [k for k, mask in enumerate(filled) if mask.any()]
    if not used:
        raise fault(path, "is empty")
    table = Table(path, [], [columns[k] for k in used], lines, unit)
    if titles := [" ".join(_filled(row)) for row in above if any(row)]:
        shown = "; ".join(repr(title[:60]) for title in titles[:5])
        table.note(f"skipped {len(titles)} {unit}(s) of text above {unit} {lines[0]}: {shown}")
    keep = np.any(filled, axis=0)
    blank = ~keep
    leave_later_tables(table, keep, np.sum(filled, axis=0))
    used = [k for k in used if (filled[k] & keep).any()]
    table.columns = [columns[k] for k in used]
    title = above[-1] if above else ()
    _take_header(table, keep, [title[k] if k < len(title) else "" for k in used])
    _leave_footer(table, keep)
    leave_text_below_dates(table, keep)
    leave_years_below_months(table, keep)
    if not keep.any():
        raise fault(path, "has no rows below its header")
    blank &= lines < lines[keep][-1]
    _note_skipped(table, blank, "blank")
    table.blank_rows = int(blank.sum())
    table = table.rows(keep)
    _note_kept_totals(table)
    return table


def _trimmed(column: pa.Array) -> pa.Array:
    # Most files have no byte that could be a space, and looking is far cheaper than copying.
    text = np.frombuffer(column.buffers()[2] or b"", np.int8)
    return pc.utf8_trim_whitespace(column) if text.size and text.min() <= ord(" ") else column


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell]


def _is_label(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _is_title(row: Sequence[str], below: Sequence[str], width: int, apart: bool) -> bool:
    cells = _filled(row)
    if is_value(cells[0]):
        return len(cells) < width and _is_header_like(below, width)
    if width == 1:
        is_heading = _is_label(_filled(below)[0]) and not looks_timed(_filled(below)[0])
        return is_heading or (len(cells) > 1 and cells[0].startswith("#"))
    no_data_below = not any(map(is_value, below)) or len(_filled(below)) < width
    if no_data_below and (cells[0].startswith("#") or cells[0].endswith(":")):
        return True
    if apart and _is_header_like(below, width):
        return True
    if len(cells) >= width:
        return any(map(is_value, cells)) and _is_header_like(below, width)
    # A data frame's index has no name, so a header may begin with a blank.
    if not row[0] and len(cells) == width - 1:
        return _is_header_like(below, width)
    return len(cells) == 1 or no_data_below


def _is_header_like(row: Sequence[str], width: int) -> bool:
    return len(_filled(row)) >= width and all(map(_is_label, _filled(row)))


def _holds_values(table: Table, keep: np.ndarray) -> list[bool]:
    rows = np.flatnonzero(keep)[1:21]
    samples = [column.take(rows).to_pylist() for column in table.columns]
    samples = [[cell for cell in cells if not is_missing(cell)] for cells in samples]
    return [2 * sum(map(is_value, cells)) >= max(len(cells), 1) for cells in samples]


def _take_header(table: Table, keep: np.ndarray, title: Sequence[str]) -> None:
    top, valued = cells_at(table, 0), _holds_values(table, keep)
    numbered = len(top) > 1 and _filled(top) == [str(k) for k in range(len(_filled(top)))]
    labelled = any(_is_label(cell) and values for cell, values in zip(top, valued, strict=True))
    place = f"{table.unit} {table.lines[0]}"
    if any(map(is_value, top)) and not labelled and not numbered:
        table.names = [f"column_{k + 1}" for k in range(len(top))]
        table.note(f"no header: {place} is data, and the columns are called column_1, ...")
        return
    if any(map(is_value, top)) or any(map(is_missing, _filled(top))):
        table.note(f"{place} is taken as the header, though it reads {', '.join(top)[:80]!r}")
    further = further_header(table, keep)
    header = [top, *(cells_at(table, index) for index in further)]
    names = [" ".join(cell.removeprefix("# ").split()) for cell in joined_names(header, title)]
    stacked = [f"{upper} {name}" for upper, name in zip(title, names, strict=True) if upper]
    if names == top and 2 * len(stacked) > max(len(names), 4):
        table.note(f"with the {table.unit} above, the names would be {', '.join(stacked)[:200]!r}")
    if further:
        shown = "; ".join(repr(", ".join(dict.fromkeys(_filled(row)))[:60]) for row in header[1:4])
        table.note(f"the header goes on to {table.unit} {table.lines[further[-1]]}: {shown}")
    table.names = [name or f"column_{k + 1}" for k, name in enumerate(names)]
    table.unnamed = [own for own, name in zip(table.names, names, strict=True) if not name]
    if unnamed := table.unnamed:
        table.note(f"columns with no name in the header are called {', '.join(unnamed[:10])}")
    keep[[0, *further]] = False
    repeated = keep.copy()
    for cell, column in zip(top, table.columns, strict=True):
        repeated &= pc.equal(column, cell).to_numpy(zero_copy_only=False)
    if any(valued) and not numbered:
        _note_skipped(table, repeated, "repeated header")
        keep &= ~repeated


def _leave_footer(table: Table, keep: np.ndarray) -> None:
    """Leave out closing totals and remarks. Anything less plain stays, to be refused when read."""
    valued = _holds_values(table, keep)
    for index in np.flatnonzero(keep)[:0:-1][:_FOOT_ROWS]:
        row = cells_at(table, index)
        where, label = next((k, cell) for k, cell in enumerate(row) if cell)
        alone = len(_filled(row)) == 1 and _is_label(label.lstrip("#"))
        # In a table of one column, only a gap or a # sets a remark apart from a bad cell.
        apart = not keep[index - 1] or (len(row) > 1 and " " in label)
        if alone and (label.startswith("# ") or (valued[where] and apart and label[0].isalpha())):
            what = "a remark"
        elif _TOTAL.fullmatch(label) and pc.sum(pc.equal(table.columns[where], label)).as_py() == 1:
            what = "a totals row"
        else:
            return
        keep[index] = False
        table.note(f"skipped {table.unit} {table.lines[index]}, {what}: {label[:60]!r}")


def _note_kept_totals(table: Table) -> None:
    """Point out rows that may be totals but could as well be data."""
    labelled = pc.match_substring_regex(table.columns[0], r"(?i)\b(sub)?total\b")
    if (index := pc.index(labelled, True).as_py()) >= 0:
        table.note(f"{table.unit} {table.lines[index]} may be a total, but is read as data")
    for column, last in zip(table.columns, cells_at(table, -1), strict=True):
        if table.n_rows < 5 or not looks_numeric(last) or _is_typical(column):
            continue
        values = parse_numbers(column, ".")
        if np.isnan(values).any():
            values = parse_numbers(column, ",")
        if np.isfinite(values).all() and np.isclose(values[:-1].sum(), values[-1], 1e-6, 0):
            place = f"{table.unit} {table.lines[-1]}"
            table.note(f"{place} holds the sum of the rows above it, but is read as data")
            return


def _is_typical(column: pa.Array) -> bool:
    """Whether the last cell is zero or, in a long column, of the size of the opening ones."""
    ends = pa.concat_arrays([column[: min(HEAD_ROWS, len(column) - 1)], column[-1:]])
    sizes = np.fmin(*(np.abs(parse_numbers(ends, mark)) for mark in ".,"))
    is_long = len(column) > 100 * HEAD_ROWS
    return sizes[-1] == 0 or (is_long and not sizes[-1] > 5 * sizes[:-1].max())


def _note_skipped(table: Table, skipped: np.ndarray, what: str) -> None:
    if len(lines := table.lines[skipped]):
        listed = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
        table.note(f"skipped {len(lines):,} {what} {table.unit}(s): {listed}")
