import pickle
import tomllib
from importlib.resources import files

import numpy as np
import pytest

from condrisk.errors import FileFormatError, InputError
from condrisk.scenarios import read_job

DEMO = files("condrisk.scenarios").joinpath("demo.toml").read_text()
TWO_SETS = """
[market.rates.EUR]
curve = 0.02
volatility = 0.01
[market.credit.Bank]
intensity = 0.02
mean_reversion = 0.5
long_run = 0.03
volatility = 0.1
[simulation]
paths = 20
times = [0.4, 1.1]
[terms]
counterparty_hazard = 0.01
counterparty_recovery = 0.4
[netting_sets.A]
trades = [{ type = "swap", currency = "EUR", fixed_rate = 0.02, maturity = 2 }]
[netting_sets.B]
trades = [{ type = "swap", currency = "EUR", fixed_rate = 0.02, maturity = 3, start = 0.3 }]
csa = { threshold = 0.001 }
terms = { counterparty_hazard = 0.03 }
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return read_job(tmp_path / "job.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_demo_reads_as_windows_saves_it(read, encoding):
    cube = read(DEMO.replace("\n", "\r\n"), encoding).cube()
    assert cube.values.shape == (20, 1000)
    np.testing.assert_array_equal(cube.values, read(DEMO).cube("portfolio").values)


def test_sets_share_paths_across_a_pickle_and_override_terms(read):
    job = read(TWO_SETS)
    first, second = job.cube("A"), pickle.loads(pickle.dumps(job)).cube("B")
    assert job.netting_sets == ("A", "B")
    for name in ("rate EUR", "intensity Bank"):
        np.testing.assert_array_equal(first.factors[name], second.factors[name])
    assert first.collateralised is None
    assert second.collateralised is not None
    assert job.terms("B") == {"counterparty_hazard": 0.03, "counterparty_recovery": 0.4}
    assert job.terms("A")["counterparty_hazard"] == 0.01
    with pytest.raises(InputError, match="one of 'A', 'B'"):
        job.cube()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility = 0.008", "volatilty = 0.008", r"rates.EUR\].*did you mean 'volatility'"),
        ("[simulation]", "[simulations]", "did you mean 'simulation'"),
        ('"fx_forward"', '"fx_foward"', "trade 4.*did you mean 'fx_forward'"),
        ('type = "swaption"', 'tpye = "swaption"', "'tpye' a misspelling"),
        ("strike = 110\n", "", "trade 6: the key 'strike' is missing"),
        ("spot = 0.9", "spot = -1", "spot must be a finite number above 0"),
        ("spot = 0.9", "spot = 1" + "0" * 400, "fx.USD"),
        ("spot = 0.9", "spot = 1" + "0" * 5000, "not valid TOML"),
        ("maturity = 6", "maturity = 2030-01-01", "maturity must be"),
        ("maturity = 6", "maturity = 1e12", "maturity must be"),
        ("paths = 1000", "paths = 1_000_000_000_000", "GiB"),
        ("dates = 20", "dates = 1_000_000_000_000", "dates must be"),
        ("dates = 20", "times = [1]", "either times, or horizon and dates"),
        ("seed = 0", "sampling = 'sobel'", "sampling must be one of"),
        ("seed = 0", "margin_period = 10", "in years"),
        ('"rate USD", 0.5]', '"rate USD", 1.5]', "the correlation of"),
        ('underlying = "USD"', 'underlying = "GBP"', "got 'GBP'"),
        ('base = "EUR"', "", "'base' is missing"),
        ("paths = 1000", "paths = ", "not valid TOML.*line"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named_in_one_line(read, old, new, message):
    assert old in DEMO
    with pytest.raises(FileFormatError, match=f"job.toml: .*{message}") as caught:
        read(DEMO.replace(old, new))
    assert "\n" not in str(caught.value)


def test_any_value_of_the_wrong_kind_is_refused(read):
    lines, terms = DEMO.splitlines(), tomllib.loads(DEMO)["terms"]  # Terms checks its own keys
    for row, line in enumerate(lines):
        key, _, value = line.partition(" = ")
        if value in ("", "[") or key in terms:
            continue
        for wrong in ("true", "nan", "'?'", "[[1], 2]", "{ a = 1 }"):
            with pytest.raises(FileFormatError):
                read("\n".join([*lines[:row], f"{key} = {wrong}", *lines[row + 1 :]]))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileFormatError, match=r"none\.toml: cannot be read"):
        read_job(tmp_path / "none.toml")
