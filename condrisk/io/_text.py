"""Text files, plain or gzipped, read within size limits into checked columns."""

import codecs
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from isal import igzip, isal_zlib
from pyarrow import csv

from condrisk.errors import FileFormatError

MAX_BYTES = 16 << 30
MAX_EXPANSION = 200
"""Simulation output shrinks about tenfold under gzip; far more than this is not such output."""

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK = 1 << 22
_USUAL_EXPANSION = 20
_HEAD = 1 << 12
# Files are read side by side already; Arrow's own threads repay their cost only on a large one.
_THREADED_BYTES = 1 << 25


def fault(path: Path, cause: str) -> FileFormatError:
    """The one-line error for a file."""
    return FileFormatError(f"{path}: {' '.join(cause.split())}")


def first_lines(path: Path) -> list[str]:
    """The opening lines of a file, to tell what it is; none if it cannot be read."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
        if head.startswith(_GZIP_MAGIC):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD)
    except (OSError, zlib.error):
        return []
    return head.decode(_encoding(head), "replace").splitlines()


def read_text(path: Path) -> bytes:
    """The whole of a file as UTF-8. Its writer must end every line, so that a cut shows."""
    try:
        text = _read_bytes(path)
        if not text.isascii():
            text = text.decode(_encoding(text)).encode()
    except EOFError:
        raise fault(path, "truncated: the gzip stream ends early") from None
    except (igzip.BadGzipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise fault(path, f"damaged gzip data ({error})") from None
    except UnicodeDecodeError as error:
        raise fault(path, f"is not UTF-8 or UTF-16 text (byte {error.start})") from None
    except OSError as error:
        raise fault(path, f"cannot be read ({error.strerror})") from None
    if not text.endswith(b"\n"):
        raise fault(path, "truncated: the last line has no line ending")
    return text


def read_columns(path: Path, text: bytes, start: int, types: Mapping[str, Any]) -> pa.Table:
    """The comma-separated rows of `text` from byte `start`, with every cell present and finite."""
    if start >= len(text):
        raise fault(path, "truncated: there are no rows after the header")
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start)),
            csv.ReadOptions(column_names=list(types), use_threads=len(text) > _THREADED_BYTES),
            # `read_text` has checked the encoding.
            convert_options=csv.ConvertOptions(
                column_types=types, null_values=[], check_utf8=False
            ),
        )
    except pa.ArrowInvalid as error:
        reason = re.sub(r"[^ -~]", "?", str(error))[:200]
        raise fault(path, f"a row is not of the form {','.join(types)} ({reason})") from None
    if table.num_rows == 0:
        raise fault(path, "truncated: there are no rows after the header")
    for name, kind in types.items():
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


def _encoding(text: bytes) -> str:
    return "utf-16" if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _read_bytes(path: Path) -> bytes:
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise fault(path, f"is larger than the limit of {MAX_BYTES:,} bytes")
    with path.open("rb") as file:
        zipped = file.read(2) == _GZIP_MAGIC
        if not zipped:
            file.seek(0)
            return file.read()
        # The trailer's length is only a hint, but where it is true one read saves joining chunks.
        file.seek(max(0, size - 4))
        step = max(_CHUNK, min(int.from_bytes(file.read(4), "little"), _USUAL_EXPANSION * size))
        file.seek(0)
        limit = min(MAX_BYTES, MAX_EXPANSION * size + _CHUNK)
        chunks, total = [], 0
        # ISA-L inflates three times as fast as zlib, and checks the CRC and length as well.
        with igzip.open(file) as stream:
            while chunk := stream.read(step):
                chunks.append(chunk)
                total += len(chunk)
                if total > limit:
                    raise fault(path, f"decompresses to more than its limit of {limit:,} bytes")
        return b"".join(chunks)
