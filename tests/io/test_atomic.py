import os

import pytest

from condrisk.io._atomic import write_all


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX modes")
def test_files_are_staged_in_an_ordinary_folder(tmp_path):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    modes = []

    def write(path):
        modes.append(path.parent.stat().st_mode)
        path.write_text("new")

    umask = os.umask(0o022)
    try:
        write_all(tmp_path / "out", {"a": write})
    finally:
        os.umask(umask)
    assert modes == [(tmp_path / "out").stat().st_mode]
    assert os.listdir(tmp_path / "out") == ["a"]
