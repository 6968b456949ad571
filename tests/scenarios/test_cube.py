import numpy as np
import pytest

from condrisk.errors import InputError
from condrisk.scenarios import Cube

GOOD = {"times": [1, 2], "values": [[1, 2, 3], [2, 5, 9]]}


def test_pnl_and_subset():
    cube = Cube(**GOOD, factors=np.ones((2, 3, 2)), flows=np.ones((2, 3)))
    assert cube.margin_pnl().tolist() == [[2, 4, 7]]
    assert cube.take_paths([2, 0]).margin_pnl().tolist() == [[7, 2]]


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("times", [0, 1]),
        ("values", [[1, np.nan, 3], [2, 5, 9]]),
        ("values", np.ones((3, 2))),
        ("numeraire", [1, 0]),
        ("close_out", np.ones((1, 3))),
        ("dates", ["2020-02-01", "2020-01-01"]),
    ],
)
def test_bad_arrays_are_named(name, bad):
    with pytest.raises(InputError, match=name):
        Cube(**GOOD | {name: bad})
