import gzip
import os
import tracemalloc

import pytest

from condrisk.errors import FileFormatError
from condrisk.io._bytes import decode, read_bytes

MEGABYTE = 1 << 20


@pytest.fixture
def zeros(tmp_path):
    """64 MB that shrink far more than data does."""
    (path := tmp_path / "zeros.gz").write_bytes(gzip.compress(bytes(MEGABYTE)) * 64)
    return path


def test_a_file_that_expands_unusually_is_read_whole(zeros):
    assert read_bytes(zeros, 64 * MEGABYTE) == bytes(64 * MEGABYTE)


def test_a_file_past_the_limit_is_refused_without_being_held(zeros):
    tracemalloc.start()
    try:
        with pytest.raises(FileFormatError, match=r"zeros\.gz: decompresses"):
            read_bytes(zeros, 63 * MEGABYTE)
        assert tracemalloc.get_traced_memory()[1] < 32 * MEGABYTE
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no names here")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_read(tmp_path, pack):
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
