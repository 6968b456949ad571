"""CSV and its relatives: the encoding, the separator and the rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from condrisk.io._bytes import check_size, decode_leniently, fault, is_plain_ascii
from condrisk.io.tables import _sizes
from condrisk.io.tables._layout import HEAD_ROWS, first_row, is_value, lay_out, text_columns
from condrisk.io.tables._numbers import looks_numeric
from condrisk.io.tables._table import Table

_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t ]*(?=\n)', re.I)
_WRAPPED = re.compile(rb'^"((?:[^"\n]|"")*)"$', re.M)
_NO_SEPARATOR = "\x1f"
_ADVICE = "look for a cut line, a stray quote or a separator inside a value"
# Stooq ends a line early on a day with no volume.
_OPTIONAL = re.compile(r"\W*(vol|volume|wolumen|open ?int(erest)?|lop)\W*", re.I)


def read_delimited(path: Path, raw: bytes, encoding: str | None, decimal: str | None) -> Table:
    """The table in a text file's bytes, with its encoding and separator detected."""
    notes: list[str] = []
    text = _as_utf8(path, raw, encoding, notes)
    text = _unwrapped(text, notes)
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]
    opening = [line.decode() for line in islice(io.BytesIO(text), HEAD_ROWS)]
    try:
        separator = declared[1].decode() if declared else _separator(path, opening, decimal)
        reader = csv.reader(opening, delimiter=separator, skipinitialspace=True)
        head = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    except csv.Error as error:
        raise fault(path, f"is not a table of separated values ({error})") from None
    rows = [row for row, _ in head]
    top = first_row(rows)
    skip = head[top - 1][1] if top else 0
    width = max(map(len, rows[top:]), default=1)
    check_size(path, width, _sizes.MAX_COLUMNS, "columns")
    check_size(path, width * text.count(b"\n"), _sizes.MAX_CELLS, "cells")
    body = text[len("".join(opening[:skip]).encode()) :]
    uneven: dict[int, int] = {}
    found = _regular_rows(body, separator, width) or _any_rows(path, body, separator, skip, uneven)
    table = lay_out(path, rows[:top], found[0], found[1] + skip, "line")
    _check_widths(table, uneven, rows[top], skip + 1, raw.endswith((b"\n", b"\r")))
    table.notes[:0] = notes
    # Semicolons and tabs are what spreadsheets write where 1.234 is over a thousand.
    table.usual_decimal = None if separator in ";\t" else "."
    return table


def _as_utf8(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as UTF-8, with every line ended by a line feed."""
    if encoding or not is_plain_ascii(raw):
        raw = decode_leniently(path, raw, encoding, notes).replace("\ufeff", "").encode()
    if b"\0" in raw:
        raise fault(path, "is not CSV, Parquet or xlsx; if it is text, give --encoding")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a\n") + b"\n"


def _unwrapped(text: bytes, notes: list[str]) -> bytes:
    """Without the quotes that a spreadsheet puts round each line that it cannot split."""
    opening = [line for line in islice(io.BytesIO(text), HEAD_ROWS) if line.strip()]
    if not all(_WRAPPED.fullmatch(line.rstrip()) for line in opening) or not opening:
        return text
    if not all(b',""' in line for line in opening[-3:]):
        return text
    notes.append("each line is wrapped in quotes, which are taken off")
    return _WRAPPED.sub(lambda line: line[1].replace(b'""', b'"'), text)


def _separator(path: Path, opening: list[str], decimal: str | None) -> str:
    """The separator that splits most lines alike; a comma last, as numbers hold commas too."""
    lines = [line for line in opening if line.strip()]
    scores = {separator: _agreement(lines, separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: scores[separator])
    others = max("\t;|", key=lambda separator: scores[separator])
    # Names may hold a semicolon in every row, but then the header has only commas.
    if scores[","] == len(lines) > scores[others] and _is_comma_header(lines[0], others):
        return ","
    if 2 * scores[others] > len(lines) and scores[others] >= 0.8 * scores[best]:
        return others
    if best == "," and scores[best] and _is_one_column(path, lines, decimal):
        return _NO_SEPARATOR
    if 2 * scores[best] >= len(lines):
        return best
    cells = [line.strip() for line in lines]
    spaced = [cell for cell in cells if not is_value(cell) and any(map(is_value, cell.split()))]
    if 2 * len(spaced) > len(cells) and 2 * _agreement(cells, " ") > len(cells):
        return " "
    return best if scores[best] else ","


def _is_comma_header(line: str, other: str) -> bool:
    return other not in line and not any(map(looks_numeric, line.split(",")))


def _agreement(lines: list[str], separator: str) -> int:
    widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _is_one_column(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether the commas are inside numbers, as in a lone column of 1,5 and 2,25."""
    cells = [line.strip() for line in lines]
    inside = re.compile(r"[^,]*\d,\d+[^,.]*|[^,.]*\d(,\d{3})+(\.\d*)?\D*")
    numeric = [looks_numeric(cell) for cell in cells]
    split = [cell for cell in cells if "," in cell and looks_numeric(cell)]
    if not split or 2 * sum(numeric) < len(cells) or not all(map(inside.fullmatch, split)):
        return False
    if header := cells[: numeric.index(True)]:
        return len(next(csv.reader(header[-1:]))) == 1
    if decimal is None:
        raise fault(
            path,
            f"has no header, and {split[0]!r} could be one number or two; add a header, or give "
            "--decimal , for one and --decimal . for two",
        )
    return decimal == ","


def _regular_rows(body: bytes, separator: str, width: int) -> tuple[list, np.ndarray] | None:
    """Arrow's fast reading, where every row is one line of `width` cells."""
    if separator == " " or (b'"' in body and f'{separator} "'.encode() in body):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    if table.num_rows != body.count(b"\n"):
        return None
    return [column.combine_chunks() for column in table.columns], np.arange(table.num_rows) + 1


def _check_widths(
    table: Table, uneven: dict[int, int], header: list[str], top: int, ended: bool
) -> None:
    """Refuse a row of data with too many or too few cells. A footer may have any number."""
    for line in table.lines[np.isin(table.lines, list(uneven))].tolist():
        count = uneven[line]
        absent = header[count:]
        may_be_cut = line == table.lines[-1] and not ended
        if absent and all(map(_OPTIONAL.fullmatch, absent)) and not may_be_cut:
            table.note(f"some lines end before column {absent[0]!r}, which is blank in them")
            continue
        cells = f"{'only ' if absent else ''}{count} cells, where line {top} has {len(header)}"
        raise fault(table.path, f"line {line}: {cells}; {_ADVICE}")


def _any_rows(
    path: Path, body: bytes, separator: str, skip: int, uneven: dict[int, int]
) -> tuple[list, np.ndarray]:
    """Rows with line breaks inside quotes, or of other lengths, which go in `uneven` by line."""
    source = (line.decode() for line in io.BytesIO(body))
    if separator == " ":
        source = (line.strip() + "\n" for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[list[str]] = []
    starts = [1]
    try:
        for row in reader:
            width = len(rows[0]) if rows else len(row)
            is_short = 1 < len(row) < width and any(row) and any(rows[0][len(row) :])
            if is_short or any(cell.strip() for cell in row[width:]):
                uneven[starts[-1] + skip] = len(row)
            rows.append(row[: len(rows[0])] if rows else row)
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise fault(path, f"line {starts[-1] + skip}: {error}; {_ADVICE}") from None
    return text_columns(rows), np.array(starts[:-1])
