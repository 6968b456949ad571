import gzip
import os
import runpy
import sys
import tracemalloc

import pytest

from condrisk.errors import FileFormatError
from condrisk.io import _bytes
from condrisk.io._bytes import decode

MEGABYTE = 1 << 20


@pytest.fixture(params=["isal", "zlib"])
def read_bytes(request, monkeypatch):
    """The reader as it loads with isal, and where that is not installed."""
    if request.param == "isal":
        pytest.importorskip("isal")
        return _bytes.read_bytes
    for name in "isal", "isal.igzip", "isal.isal_zlib":
        monkeypatch.setitem(sys.modules, name, None)
    return runpy.run_path(_bytes.__file__)["read_bytes"]


@pytest.fixture
def zeros(tmp_path):
    """64 MB that shrink far more than data does."""
    (path := tmp_path / "zeros.gz").write_bytes(gzip.compress(bytes(MEGABYTE)) * 64)
    return path


def test_a_file_that_expands_unusually_is_read_whole(read_bytes, zeros):
    assert read_bytes(zeros, 64 * MEGABYTE) == bytes(64 * MEGABYTE)


def test_a_file_past_the_limit_is_refused_without_being_held(read_bytes, zeros):
    tracemalloc.start()
    try:
        with pytest.raises(FileFormatError, match=r"zeros\.gz: decompresses"):
            read_bytes(zeros, 63 * MEGABYTE)
        assert tracemalloc.get_traced_memory()[1] < 32 * MEGABYTE
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        pytest.param(lambda raw: raw[:-12], "truncated", id="cut"),
        pytest.param(lambda raw: raw[:2] + b"\x07" + raw[3:], "damaged", id="method"),
        pytest.param(lambda raw: raw[:10] + b"\xff" + raw[11:], "damaged", id="block type"),
        pytest.param(lambda raw: raw[:-8] + bytes(4) + raw[-4:], "damaged", id="checksum"),
        pytest.param(lambda raw: raw[:-4] + bytes(4), "damaged", id="length"),
        pytest.param(lambda raw: raw + b"something else", "damaged", id="trailing text"),
    ],
)
def test_spoilt_gzip_data_is_refused(read_bytes, tmp_path, spoil, cause):
    (path := tmp_path / "spoilt.gz").write_bytes(spoil(gzip.compress(bytes(range(256)) * 4)))
    with pytest.raises(FileFormatError, match=rf"spoilt\.gz: {cause}"):
        read_bytes(path, MEGABYTE)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no names here")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_read(read_bytes, tmp_path, pack):
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "wb") as pipe:
            pipe.write(pack(b"a,b\n"))
        assert read_bytes(tmp_path / f"/dev/fd/{reading}", 100) == b"a,b\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_is_told_from_its_bytes(tmp_path, encoding):
    assert decode(tmp_path, 'name = "Zürich"\n'.encode(encoding)) == 'name = "Zürich"\n'
