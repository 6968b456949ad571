import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from condrisk.errors import DataWarning, FileFormatError, InputError
from condrisk.scenarios import read_ore
from tests.outside import shared
from tests.scenarios.ore_writer import write_run

DAMAGE = {
    "cut in a row": lambda lines: [*lines[:-1], lines[-1][:-3]],
    "last row lost": lambda lines: lines[:-1],
    "many rows lost": lambda lines: lines[:-50],
    "middle row lost": lambda lines: lines[:-200] + lines[-199:],
    "row repeated": lambda lines: [*lines, lines[-9]],
    "not a number": lambda lines: [*lines[:-1], lines[-1].rpartition(",")[0] + ",nan\n"],
    "extra cell": lambda lines: [*lines[:-1], "1," + lines[-1]],
    "header only": lambda lines: [line for line in lines if line.startswith("#")],
    "empty": lambda lines: [],
}


def test_close_out_grid(tmp_path):
    stored, numeraire = write_run(tmp_path)
    cube, total = read_ore(tmp_path), stored.sum(axis=0)
    assert_allclose(cube.margin_pnl(), total[..., 1] - total[..., 0] * numeraire)
    assert_allclose(cube.collateralised, 5 * numeraire)
    assert (cube.value_today, cube.netting_set, list(cube.factors)) == (14, "A", ["FX USD"])


def test_flows(tmp_path):
    stored, numeraire = write_run(tmp_path, flows=True)
    value, *flows = np.moveaxis(stored.sum(axis=0), 2, 0) * numeraire
    assert_allclose(read_ore(tmp_path).margin_pnl(), value[1:] + (sum(flows) - value)[:-1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_name_compression_and_encoding(tmp_path, encoding):
    write_run(tmp_path)
    expected = read_ore(tmp_path).margin_pnl()
    for k, path in enumerate(list(tmp_path.iterdir())):
        text = path.read_text().replace("\n", "\r\n")
        (tmp_path / f"{k}.dat").write_bytes(gzip.compress(text.encode(encoding)))
        path.unlink()
    assert_allclose(read_ore(tmp_path).margin_pnl(), expected)


def test_netting_sets_are_not_summed_silently(tmp_path):
    stored, _ = write_run(tmp_path, sets=("A", "B"))
    assert_allclose(read_ore(tmp_path, "B").close_out, stored[1, ..., 1])
    with pytest.raises(InputError, match="'A', 'B'"):
        read_ore(tmp_path)
    (tmp_path / "rawcube.csv").unlink()
    with pytest.raises(FileFormatError, match="no rawcube"):
        read_ore(tmp_path)
    (tmp_path / "netcube.csv").unlink()
    with pytest.warns(DataWarning, match="taken as one"):
        read_ore(tmp_path)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["cube", "market", "rawcube", "netcube", "cube alone"])
def test_damage_names_the_file(tmp_path, name, damage):
    write_run(tmp_path)
    if name == "cube alone":
        (tmp_path / "rawcube.csv").unlink()
    path = tmp_path / f"{name.split()[0]}.csv"
    path.write_text("".join(DAMAGE[damage](path.read_text().splitlines(keepends=True))))
    with pytest.raises(FileFormatError, match=rf"\b{path.name}") as caught:
        read_ore(tmp_path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: gzip.compress(text)[:-20], "truncated"),
        (lambda text: gzip.compress(text)[:-3], "truncated"),
        (lambda text: gzip.compress(text)[:-8] + bytes(8), "damaged gzip"),
        (lambda text: gzip.compress(text) + b"not a second member", "damaged gzip"),
        (lambda text: gzip.compress(text)[:-20] + b"\xff" * 200, "gzip"),
        (lambda text: gzip.compress(text + b"\n" * 30_000_000), "decompresses"),
        (lambda text: text.replace(b": 80", b": 8000000000"), "allowed are"),
        (lambda text: text.replace(b": 80", b": 81"), "one run"),
        (lambda text: text.replace(b"<CloseOutLag>", b""), "depth"),
    ],
)
def test_limits_and_headers(tmp_path, change, cause):
    write_run(tmp_path)
    path = tmp_path / "cube.csv"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(FileFormatError, match=cause):
        read_ore(tmp_path)


def test_gzip_members_are_joined(tmp_path):
    write_run(tmp_path)
    whole, path = read_ore(tmp_path), tmp_path / "cube.csv"
    text = path.read_bytes()
    path.write_bytes(gzip.compress(text[:5000]) + gzip.compress(text[5000:]))
    np.testing.assert_array_equal(read_ore(tmp_path).values, whole.values)


@pytest.mark.parametrize(("book", "cva"), [("linear", 15_396.92), ("options", 67_486.02)])
def test_real_cube_gives_ores_cva(book, cva):
    cube = read_ore(shared(f"data/ore/{book}"))
    default = -np.diff(np.exp(-0.01 * np.r_[0, cube.times]))
    exposure = np.maximum(cube.collateralised / cube.numeraire, 0).mean(axis=1)
    assert 0.6 * default @ exposure == pytest.approx(cva, abs=0.01)
