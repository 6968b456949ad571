"""The rows of ORE's CSV files, as checked columns. A program wrote them, so nothing is guessed."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from condrisk.io._bytes import decode, fault, is_plain_ascii, read_bytes

NULL = float(np.finfo(np.float32).max)
"""How ORE stores a value that does not apply. Its reports print that as #N/A."""

_MAX_BYTES = 16 << 30
# Simulation output shrinks about tenfold under gzip; far more than this is not such output.
_MAX_EXPANSION = 200
# Files are read side by side already; Arrow's own threads repay their cost only on a large one.
_THREADED_BYTES = 1 << 25


def read_text(path: Path) -> bytes:
    """The whole of a file as UTF-8. ORE ends every line, so a cut shows."""
    text = read_bytes(path, _MAX_BYTES, _MAX_EXPANSION)
    if not is_plain_ascii(text):
        text = decode(path, text).encode()
    if not text.endswith(b"\n"):
        raise fault(path, "truncated: the last line has no line ending")
    return text


def read_columns(
    path: Path, text: bytes, start: int, types: Mapping[str, Any], nullable: str | None = None
) -> pa.Table:
    """The comma-separated rows of `text` from byte `start`, with every cell present and finite.

    In the column `nullable`, #N/A becomes `NULL`.
    """
    if start >= len(text):
        raise fault(path, "truncated: there are no rows after the header")
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start)),
            csv.ReadOptions(column_names=list(types), use_threads=len(text) > _THREADED_BYTES),
            # `read_text` has checked the encoding.
            convert_options=csv.ConvertOptions(
                column_types=types, null_values=["#N/A"] if nullable else [], check_utf8=False
            ),
        )
    except pa.ArrowInvalid as error:
        reason = re.sub(r"[^ -~]", "?", str(error))[:200]
        raise fault(path, f"a row is not of the form {','.join(types)} ({reason})") from None
    if table.num_rows == 0:
        raise fault(path, "truncated: there are no rows after the header")
    for place, (name, kind) in enumerate(types.items()):
        if table[name].null_count:
            if name != nullable:
                raise fault(path, f"a row has #N/A for its {name}")
            table = table.set_column(place, name, table[name].fill_null(NULL))
        if not pa.types.is_floating(kind):
            continue
        finite = np.concatenate([np.isfinite(chunk.to_numpy()) for chunk in table[name].chunks])
        if not finite.all():
            row = int(finite.argmin())
            raise fault(path, f"data row {row + 1} has {name} {table[name][row]}, not a number")
    return table


def index_column(path: Path, table: pa.Table, name: str, first: int, last: int) -> np.ndarray:
    """An integer column, all of which must lie between `first` and `last`."""
    column = table[name].to_numpy()
    if column.min() < first or column.max() > last:
        row = int(((column < first) | (column > last)).argmax())
        raise fault(path, f"data row {row + 1} has {name} {column[row]}, outside {first} to {last}")
    return column
