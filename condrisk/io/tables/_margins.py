"""What surrounds a table's data: further rows of header above, and other tables or text below."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from condrisk.io.tables._dates import looks_timed
from condrisk.io.tables._missing import is_missing
from condrisk.io.tables._numbers import looks_numeric
from condrisk.io.tables._table import Table

_HEADER_ROWS = 12
_FOOTER_ROWS = 200
_NUMBER_START = "^[-+(.,$€£¥\u2212 ]*[0-9]"
_MONTHS_THEN_YEAR = re.compile(r"((19|20)\d\d(0[1-9]|1[0-2]) ){3}(19|20)\d\d")
_SUMMARY = re.compile(r"(total|sum|average|mean|median|max|min|st\.?d|count|high|low)|.*:", re.I)


def is_datum(cell: str) -> bool:
    """Whether a cell is a number or any label of time."""
    return looks_numeric(cell) or looks_timed(cell)


def cells_at(table: Table, index: int) -> list[str]:
    return [column[index].as_py() for column in table.columns]


def first_table(head: dict[int, Sequence[str]]) -> dict[int, Sequence[str]]:
    """The opening rows that are not blank, by index, without a preamble or a later table."""
    data = {k for k, row in head.items() if is_datum(row[0])}
    start = min((k for k in data if {k + 1, k + 2} <= data), default=None)
    if start is None:
        return head
    end = min((k for k in head if k > start and _is_words(head[k])), default=max(head) + 1)
    top = start
    while top - 1 in head and _is_words(head[top - 1]):
        top -= 1
    has_header = top < start and sum(map(bool, head[start - 1])) >= sum(map(bool, head[start])) - 1
    if not has_header or top - 1 in head or min(data) < start:
        top = 0
    return {k: row for k, row in head.items() if top <= k < end}


def further_header(table: Table, keep: np.ndarray) -> list[int]:
    """The rows between the first and the data, if they too are header, as yfinance writes them."""
    indices = np.flatnonzero(keep)[1 : _HEADER_ROWS + 1].tolist()
    rows = [cells_at(table, index) for index in indices]
    start = next((k for k, row in enumerate(rows) if is_datum(row[0])), 0)
    # Under text, or in a table of one column, a word could as well be a slip in the data.
    if start == 0 or len(table.columns) < 2 or not all(is_datum(row[0]) for row in rows[-1:]):
        return []
    while start and not (_is_words(rows[start - 1]) or rows[start - 1][0] == "Ticker"):
        start -= 1
    return indices[:start]


def joined_names(header: list[list[str]], above: Sequence[str]) -> list[str]:
    """One name to a column, from the rows of a header and the row of titles just above it."""
    corner = header[-1][0] if len(header) > 1 and not any(header[-1][1:]) else None
    levels = sorted(header[:-1] if corner else header, key=lambda row: row[0] == "Ticker")
    if len(levels) > 1 and re.search(r"(?i)\b(dates?|time|period)\b", levels[-1][0]):
        levels = levels[-1:] if all(levels[-1]) and _distinct(levels[-1]) else levels
    names = list(levels[0])
    if not _distinct(names[1:] if len(header) > 1 else names):
        if len(levels) == 1 and sum(map(bool, above)) > 1:
            levels.append([next(filter(None, above[k::-1]), "") for k in range(len(above))])
        joined = [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
        if _distinct(joined):
            names = names[:1] + joined[1:] if len(header) > 1 else joined
    if corner and (names[0] in ("", "Price", "Attributes") or len(levels) > 1):
        names[0] = corner
    elif len(header) > 1 and {row[0] for row in header} == {"Price", "Ticker"}:
        names[0] = ""
    return names


def leave_later_tables(table: Table, keep: np.ndarray, filled: np.ndarray) -> None:
    """Stop at a header that follows dates, a gap or a title. `filled` counts each row's cells."""
    rows = np.flatnonzero(keep)
    start = next((k for k in rows[: _HEADER_ROWS + 1] if any(map(is_datum, cells_at(table, k)))), 0)
    if len(table.columns) < 2 or not any(map(is_datum, first := cells_at(table, start))):
        return
    found = rows[rows > start]
    if not _is_time(first[0]):
        found = found[filled[found - 1] <= 1]
    for column in table.columns:
        numeric = pc.match_substring_regex(column.take(found), _NUMBER_START)
        found = found[~numeric.to_numpy(zero_copy_only=False)]
    header = cells_at(table, 0)
    for index in found.tolist():
        row = cells_at(table, index)
        over_data = [_is_word(cell) for cell, own in zip(row, first, strict=True) if is_datum(own)]
        if not _is_words(row) or not (row == header or (any(over_data) and filled[index] > 1)):
            continue
        top = index
        while filled[top - 1] <= 1 and not any(map(is_datum, cells_at(table, top - 1))):
            top -= 1
        titled = keep[top:index].any()
        goes_on = _goes_on(table, start, top, index)
        if (goes_on or not titled) if row == header else (goes_on and top == index):
            continue
        _leave_from(table, keep, top, "a second table or a footer")
        return


def leave_years_below_months(table: Table, keep: np.ndarray) -> None:
    """Stop where YYYYMM gives way to YYYY, as annual figures follow monthly ones with no header."""
    rows, labels = np.flatnonzero(keep), table.columns[0]
    ends = " ".join(labels[k].as_py() for k in (*rows[:3], *rows[-1:]))
    if len(table.columns) > 1 and _MONTHS_THEN_YEAR.fullmatch(ends):
        later = pc.not_equal(pc.utf8_length(labels.take(rows)), 6).to_numpy(zero_copy_only=False)
        if later[later.argmax() :].all():
            _leave_from(table, keep, int(rows[later.argmax()]), "a second table")


def leave_text_below_dates(table: Table, keep: np.ndarray) -> None:
    """Leave out what follows the last date, if it is set apart or is plainly no observation."""
    rows = np.flatnonzero(keep)[-_FOOTER_ROWS:]
    labels = table.columns[0].take(rows).to_pylist()
    count = next((k for k, cell in enumerate(reversed(labels)) if is_datum(cell)), 0)
    if not count or len(table.columns) < 2 or not _is_time(labels[-count - 1]):
        return
    top = int(rows[-count])
    row = cells_at(table, top)
    set_off = row[0][:1].isalpha() and (not keep[top - 1] or _SUMMARY.match(row[0]))
    is_prose = " " in "".join(row) and all(_is_words(cells_at(table, k)) for k in rows[-count:])
    if set_off or is_prose:
        _leave_from(table, keep, top, "a footer")


def _leave_from(table: Table, keep: np.ndarray, top: int, what: str) -> None:
    left = top + np.flatnonzero(keep[top:])
    opening = " ".join(filter(None, cells_at(table, left[0])))[:60]
    table.note(
        f"skipped {len(left):,} {table.unit}(s) from {table.unit} {table.lines[left[0]]} on, "
        f"{what}: {opening!r}"
    )
    keep[top:] = False


def _goes_on(table: Table, start: int, end: int, header: int) -> bool:
    """Whether the rows under a header, if any, have other dates of the same kind."""
    labels = table.columns[0]
    if header + 1 == len(labels):
        return True
    own, other = labels[start].as_py(), labels[header + 1].as_py()
    is_new = pc.index(labels[start:end], other).as_py() < 0
    return _is_time(own) and _is_time(other) and len(own) == len(other) and is_new


def _is_time(cell: str) -> bool:
    return looks_timed(cell) or re.fullmatch(r"(18|19|20)\d\d(\.?\d\d?)?|\d{10,}", cell) is not None


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_datum(cell)


def _is_words(row: Sequence[str]) -> bool:
    return any(map(_is_word, row)) and not any(map(is_datum, row))


def _distinct(names: Sequence[str]) -> bool:
    return len(set(filter(None, names))) == sum(map(bool, names))
