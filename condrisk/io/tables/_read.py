"""Opening a table, whatever kind of file holds it."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from condrisk.errors import InputError
from condrisk.io._bytes import check_size, fault, read_bytes
from condrisk.io.tables import _sizes
from condrisk.io.tables._delimited import read_delimited
from condrisk.io.tables._table import Table
from condrisk.io.tables._workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF file",
    b"\x93NUMPY": "a NumPy file",
    b"<?xml": "an XML file",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read the table in a CSV, TSV, Parquet or xlsx file, gzipped or not, told apart by content.

    The options are needed only where the file is ambiguous, and the error then names one.

    Parameters
    ----------
    path : path
        The file.
    sheet : str, optional
        The worksheet's name.
    encoding : str, optional
        A codec, such as "cp1251".
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy"}, optional
        How to read 01/02/2024.

    Returns
    -------
    Table
        Its cells, which are judged only when their column is asked for.
    """
    _check_options(encoding, decimal, date_order)
    path = Path(path)
    raw = read_bytes(path, _sizes.MAX_BYTES)
    for magic, what in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise fault(path, f"is {what}; save it as CSV, Parquet or xlsx")
    if raw.startswith(b"PK\x03\x04"):
        table = read_workbook(path, raw, sheet, decimal)
    else:
        is_parquet = raw.startswith(b"PAR1") and not raw[4:5].isalnum()
        table = _parquet(path, raw) if is_parquet else read_delimited(path, raw, encoding, decimal)
        if sheet is not None:
            table.note("--sheet is ignored, as this is not a workbook")
    table.decimal, table.date_order = decimal, date_order
    return table


def _check_options(encoding: str | None, decimal: str | None, date_order: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal (--decimal) must be '.' or ','; got {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"date_order (--date-order) must be 'dmy' or 'mdy'; got {date_order!r}")
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding (--encoding) must name one, such as utf-8 or cp1252; got {encoding!r}"
        ) from None


def _parquet(path: Path, raw: bytes) -> Table:
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(pa.BufferReader(raw))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        cells = sum(g.column(k).num_values for g in groups for k in range(g.num_columns))
        size = sum(group.total_byte_size for group in groups)
        check_size(path, cells, _sizes.MAX_CELLS, "cells")
        check_size(path, size, _sizes.MAX_BYTES, "bytes once decompressed")
        stored = parquet.ParquetFile(pa.BufferReader(raw)).read()
    except (pa.ArrowException, OSError) as error:
        raise fault(path, f"is a truncated or damaged Parquet file ({error})") from None
    if stored.num_rows == 0 or stored.num_columns == 0:
        raise fault(path, "has no rows")
    names = [" ".join(name.split()) for name in stored.column_names]
    described = (stored.schema.pandas_metadata or {}).get("columns", [])
    types = {own.get("field_name"): str(own.get("numpy_type")) for own in described}
    columns = [
        _plain(column.combine_chunks(), types.get(name, ""))
        for name, column in zip(stored.column_names, stored.columns, strict=True)
    ]
    return Table(path, names, columns, np.arange(stored.num_rows) + 1, "row")


def _plain(column: pa.Array, pandas_type: str) -> pa.Array:
    if pandas_type.startswith("period[") and not column.null_count:
        counts = getattr(column, "storage", column).to_numpy()
        periods = pd.PeriodIndex.from_ordinals(counts, freq=pandas_type[7:-1])
        return pa.array(periods.astype(str).tolist(), pa.large_string())
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return pc.utf8_trim_whitespace(column.cast(pa.large_string()).fill_null(""))
    return column
