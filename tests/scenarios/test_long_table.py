import datetime

import numpy as np
import pandas as pd
import pytest

from condrisk.errors import DataWarning, FileFormatError
from condrisk.scenarios._long_table import cube_netting_sets, read_cube
from condrisk.scenarios.tables import table_bytes

GRID = np.arange(24.0).reshape(2, 12) + 0.5
DATED = "date,path,value\n2025-01-01,1,5\n2025-01-01,2,6\n2026-01-01,1,7\n2026-01-01,2,8\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "cube"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet", ".xlsx"])
def test_shuffled_rows_give_every_grid(save, suffix):
    flat = GRID.ravel()
    frame = pd.DataFrame({"Time": np.repeat([0.5, 1], 12), "Path": np.tile(np.arange(12), 2)})
    names = ["Value", "Close out", "flows", "numeraire", "collateralised", "rate"]
    frame = frame.assign(**{name: k * flat for k, name in enumerate(names, 1)})
    cube = read_cube(save(table_bytes(frame.sample(frac=1, random_state=0), suffix)))
    grids = [cube.values, cube.close_out, cube.flows, cube.numeraire, cube.collateralised]
    for k, grid in enumerate([*grids, *cube.factors.values()], 1):
        np.testing.assert_array_equal(grid, k * GRID)
    assert (cube.times.tolist(), list(cube.factors)) == ([0.5, 1], ["rate"])


def test_calendar_dates_count_from_today(save):
    assert read_cube(save(DATED), today="2024-01-02").times.tolist() == [1, 2]
    with pytest.warns(DataWarning, match="2024-01-02, is taken as today"):
        cube = read_cube(save(DATED + "2024-01-02,,4\n"))
    assert (cube.today, cube.value_today) == (datetime.date(2024, 1, 2), 4)
    assert cube.values.tolist() == [[5, 6], [7, 8]]
    assert cube.dates == (datetime.date(2025, 1, 1), datetime.date(2026, 1, 1))


def test_a_time_column_keeps_its_own_day_count(save):
    cube = read_cube(save("date,time,path,value\n2024-01-01,0,a,1\n2024-07-01,0.5,a,2\n"))
    assert (cube.times.tolist(), cube.today) == ([0.5], datetime.date(2024, 1, 1))


@pytest.mark.parametrize(
    ("content", "today", "cause"),
    [
        (DATED, None, "--today"),
        (DATED, "2025-06-01", "line 2.*before today"),
        (DATED, "2025-01-01", "today's value differs"),
        (DATED + "2026-01-01,1,9\n", "2024-01-01", "path 1 is repeated, on lines 4 and 6"),
        (DATED + "2027-01-01,1,9\n", "2024-01-01", "date 2027-01-01, path 2 is missing"),
        (DATED + "2026-01-01,3,9\n", "2024-01-01", "date 2025-01-01, path 3 is missing"),
        ("date,path,value\n45293,1,2\n", None, "neither a calendar date nor years"),
        ("time,path,value,fx\n1,1,2,3\n1,2,2,oops\n", None, "line 3, column 'fx': 'oops'"),
        ("time,path,value,numeraire\n0,1,2,100\n1,1,2,101\n", None, "must be 1"),
        ("date,time,path,value\n2024-01-31,30,1,2\n", "2024-01-01", "not the years from today"),
    ],
)
def test_faults_are_named(save, content, today, cause):
    with pytest.raises(FileFormatError, match=cause):
        read_cube(save(content), today=today)


def test_netting_sets_are_never_summed(save):
    path = save("netting set,time,path,value\nB,1,1,2\nA,1,1,3\n")
    assert cube_netting_sets(path) == ["B", "A"]
    assert read_cube(path, netting_set="A").values.tolist() == [[3]]
    for wanted in (None, "C"):
        with pytest.raises(FileFormatError, match="one of 'B', 'A'"):
            read_cube(path, netting_set=wanted)
    assert cube_netting_sets(save(DATED)) == [None]


def test_columns_left_out_are_reported(save):
    with pytest.warns(DataWarning) as caught:
        cube = read_cube(save(",time,path,value,desk\n0,1,1,2,rates\n1,1,2,3,rates\n"))
    said = " ".join(str(warning.message) for warning in caught)
    assert cube.factors == {}
    assert "row index" in said
    assert "'desk' is not numeric" in said
