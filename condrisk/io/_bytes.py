"""A file's bytes: read within a size limit, inflated if gzipped, and decoded."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from condrisk.errors import FileFormatError

_open_gzip: Callable[[IO[bytes]], Any]
_BadStream: Any
try:
    from isal import igzip, isal_zlib

    _open_gzip, _BadStream = igzip.open, isal_zlib.error
except ImportError:  # It has no wheel for Windows on ARM.
    _open_gzip, _BadStream = gzip.open, zlib.error

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK = 1 << 22
_USUAL_EXPANSION = 20
_HEAD = 1 << 12
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def fault(path: Path, cause: str) -> FileFormatError:
    """The one-line error for a file."""
    return FileFormatError(f"{path}: {' '.join(cause.split())}")


def check_size(path: Path, size: int, limit: int, unit: str, verb: str = "holds") -> None:
    if size > limit:
        raise fault(path, f"{verb} at least {size:,} {unit}, over the limit of {limit:,}")


def read_bytes(path: Path, limit: int, max_expansion: int | None = None) -> bytes:
    """The whole of a file, inflated if it is gzipped.

    Parameters
    ----------
    path : Path
        A file or a pipe.
    limit : int
        The most bytes allowed, both as stored and as inflated.
    max_expansion : int, optional
        The most times that a large file may grow when inflated.
    """
    try:
        size = path.stat().st_size
        check_size(path, size, limit, "bytes")
        with path.open("rb") as file:
            raw = b"".join(_chunks(path, file, max(size, _CHUNK), limit, "holds"))
        if not raw.startswith(_GZIP_MAGIC):
            return raw
        if max_expansion is not None:
            limit = min(limit, max_expansion * len(raw) + _CHUNK)
        return _inflate(path, raw, limit)
    except EOFError:
        raise fault(path, "truncated: the gzip stream ends early") from None
    except (gzip.BadGzipFile, _BadStream) as error:
        raise fault(path, f"damaged gzip data ({error})") from None
    except OSError as error:
        raise fault(path, f"cannot be read ({error.strerror})") from None


def first_lines(path: Path) -> list[str]:
    """The opening lines of a file, to tell what it is; none if it cannot be read."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
        if head.startswith(_GZIP_MAGIC):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD)
    except (OSError, zlib.error):
        return []
    return head.decode(_encoding(head) or "utf-8", "replace").splitlines()


def decode(path: Path, raw: bytes) -> str:
    """The text of a file whose format requires Unicode."""
    try:
        return raw.decode(_encoding(raw) or "utf-8")
    except UnicodeDecodeError as error:
        raise fault(path, f"is not UTF-8 or UTF-16 text (byte {error.start})") from None


def decode_leniently(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file that may be in a legacy code page. A guess is added to `notes`."""
    known = _encoding(raw, encoding)
    try:
        return raw.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if not known and raw.decode("utf-8", "ignore").isascii():
        text = raw.decode("cp1252", "replace")
        # Western text has accents here and there; runs of them are another alphabet misread.
        if not re.search(r"\ufffd|[^\x00-\x7f]{3}", text):
            notes.append("not UTF-8, so read as Windows-1252; give --encoding if names look wrong")
            return text
    raise fault(
        path, f"line {line} is not {known or 'UTF-8'} text; give --encoding, such as cp1251"
    )


def is_plain_ascii(raw: bytes) -> bool:
    """Whether the bytes need no decoding. UTF-16 with no mark is below 128 too, but has zeros."""
    return raw.isascii() and b"\0" not in raw[:_HEAD]


def _encoding(raw: bytes, given: str | None = None) -> str | None:
    """That of a byte-order mark, else `given`, else UTF-16 if every other byte is zero."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), given)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if not marked and 4 * abs(even - odd) > len(raw[:400]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def _chunks(path: Path, stream: IO[bytes], step: int, limit: int, verb: str) -> Iterator[bytes]:
    total = 0
    while chunk := stream.read(step):
        total += len(chunk)
        check_size(path, total, limit, "bytes", verb)
        yield chunk


def _inflate(path: Path, raw: bytes, limit: int) -> bytes:
    """With ISA-L if it is installed, at three times zlib's speed. Both check CRC and length."""
    usual = _USUAL_EXPANSION * len(raw) + _CHUNK
    # The trailer's length is only a hint, but where it is true one read saves joining chunks.
    step = max(_CHUNK, min(int.from_bytes(raw[-4:], "little"), usual, limit))
    kept, total = [], 0
    with _open_gzip(io.BytesIO(raw)) as stream:
        for chunk in _chunks(path, stream, step, limit, "decompresses to"):
            total += len(chunk)
            # Past the usual size it is only measured, so a bomb is refused before memory fills.
            if total <= usual:
                kept.append(chunk)
    if total <= usual:
        return b"".join(kept)
    kept.clear()
    with _open_gzip(io.BytesIO(raw)) as stream:
        return stream.read()
