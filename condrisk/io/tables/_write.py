"""A data frame as the bytes of a CSV, Parquet or xlsx file."""

import gzip
import io
import math
from typing import Any

import pandas as pd

from condrisk.errors import InputError

SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1 << 20, 1 << 14, 32_767


def table_bytes(frame: pd.DataFrame, suffix: str) -> bytes:
    """Write a data frame, without its index, as the bytes of a file.

    Text never becomes a formula, and floats read back exactly.

    Parameters
    ----------
    frame : DataFrame
        The table.
    suffix : {".csv", ".csv.gz", ".parquet", ".xlsx"}
        The format.

    Returns
    -------
    bytes
        The file's contents.
    """
    suffix = suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"a table's file must end in {', '.join(SUFFIXES)}; got {suffix!r}")
    if suffix == ".parquet":
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"Parquet needs distinct column names; got {twice!r} twice")
        return frame.rename(columns=str).to_parquet(index=False)
    if suffix == ".xlsx":
        return _workbook(frame)
    text = _csv(frame)
    return text if suffix == ".csv" else gzip.compress(text, compresslevel=3, mtime=0)


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    risky = name.startswith(("\t", "\r")) or name.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{name}" if risky else name


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # A bare carriage return is not quoted, and would begin a new row with unguarded text.
    return as_text(cell.replace("\r\n", "\n").replace("\r", "\n"))


def _csv(frame: pd.DataFrame) -> bytes:
    safe = frame.copy()
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f":
            safe.isetitem(k, frame.iloc[:, k].astype("float64"))
        elif dtype.kind not in "iubM":
            safe.isetitem(k, frame.iloc[:, k].astype(object).map(_inert))
    header = [_inert(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n").encode()


def _workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"a worksheet holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns, and this "
            f"table has {len(frame):,} of {frame.shape[1]:,}; write .csv or .parquet"
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("condrisk")
    sheet.append([_cell(sheet, str(name)) for name in frame.columns])
    for row in frame.astype(object).itertuples(index=False, name=None):
        sheet.append([_cell(sheet, value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import cell as cells

    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        return value.tz_localize(None).to_pydatetime()
    if not isinstance(value, str | int | float) or isinstance(value, bool):
        return value
    # Left to itself, openpyxl keeps 16 digits of a number and makes a formula of "=1".
    text = cells.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
    if len(text) > _CELL_LENGTH:
        raise InputError(f"a worksheet's cell holds {_CELL_LENGTH:,} characters; got {len(text):,}")
    cell = cells.WriteOnlyCell(sheet, text)
    cell.data_type = "s" if isinstance(value, str) or math.isinf(value) else "n"
    return cell
