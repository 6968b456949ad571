"""One sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from condrisk.errors import FileFormatError
from condrisk.io._bytes import check_size, fault
from condrisk.io.tables import _sizes
from condrisk.io.tables._layout import HEAD_ROWS, first_row, is_value, lay_out, text_columns
from condrisk.io.tables._table import Table, name_key

_SHEET_ROWS = 1 << 20


def read_workbook(path: Path, raw: bytes, sheet: str | None, decimal: str | None) -> Table:
    """The table on the named sheet, or on the only visible one that holds numbers."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(path, size, _sizes.MAX_SHEET_BYTES, "bytes once decompressed")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            chosen = _choose(path, book.worksheets, sheet)
            rows = _rows(path, chosen, decimal or ".")
    except FileFormatError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part happens to raise
        raise fault(path, f"is not an xlsx workbook, or is damaged ({error})") from None
    top = first_row(rows[:HEAD_ROWS])
    table = lay_out(
        path, rows[:top], text_columns(rows[top:]), np.arange(top, len(rows)) + 1, "row"
    )
    if sheet is None and len(book.worksheets) > 1:
        table.note(f"read sheet {chosen.title!r}; the others are hidden or hold no numbers")
    return table


def _choose(path: Path, sheets: list[Any], wanted: str | None) -> Any:
    for sheet in sheets:
        # Some writers state a wrong extent, and openpyxl would stop there without a word.
        sheet.reset_dimensions()
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        found = [sheet for sheet in visible if _has_values(sheet)] or visible
        cause = "has several sheets"
    else:
        found = [sheet for sheet in sheets if sheet.title == wanted]
        found = found or [sheet for sheet in sheets if name_key(sheet.title) == name_key(wanted)]
        cause = f"has no sheet {wanted!r}"
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
        raise fault(path, f"{cause}; give --sheet with one of {titles}")
    return found[0]


def _has_values(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=_SHEET_ROWS, values_only=True)
    return any(is_value(str(cell).strip()) for row in rows for cell in row if cell is not None)


def _rows(path: Path, sheet: Any, decimal: str) -> list[list[str]]:
    rows, width = [], 1
    for row in sheet.iter_rows(values_only=True):
        cells = [_spelled(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        check_size(path, len(rows) * width, _sizes.MAX_SHEET_CELLS, "cells")
    return rows


def _spelled(cell: Any, decimal: str) -> str:
    """A cell as text. A stored number is spelled so that it reads back exactly."""
    if isinstance(cell, float):
        # With three decimals it could pass for thousands, beside text that has decimal commas.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell)).replace(".", decimal)
    return "" if cell is None else str(cell).strip()
