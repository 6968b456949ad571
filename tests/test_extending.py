"""A tail, a basis and a product, added to a copy of the package just as contributing.md says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
USE = """
import sys
from pathlib import Path

import pytest

from condrisk.cli import main


def run(command):
    with pytest.raises(SystemExit, match="^0$"):
        main(command.split())


run("fit --help")
run("tail --help")
assert not {"sklearn", "pandas", "torch"} & set(sys.modules)

import numpy as np
import pandas as pd

import condrisk as cr

assert Path(cr.__file__).is_relative_to(Path.cwd())
assert {"ExponentialTail", "Sines", "ZeroCouponBond"} <= set(cr.__all__)
x, noise = np.random.default_rng(0).standard_normal((2, 1000))
data = pd.DataFrame({"x": x, "loss": np.sin(2 * x) + 0.1 * noise})
data.to_csv("data.csv", index=False)

run("fit data.csv --target loss --learner sines --tail exponential --level 0.99 --out model")
run("predict model data.csv --out risk.csv")
model = cr.load("model")
assert (type(model.learner), type(model.tail)) == (cr.Sines, cr.ExponentialTail)
np.testing.assert_allclose(pd.read_csv("risk.csv")["var_0.99"], model.predict(data[["x"]]), 1e-6)
assert np.std(model.mean(data[["x"]]) - np.sin(2 * x)) < 0.05
run("tail data.csv --column loss --kind losses --tail exponential")

Path("job.toml").write_text('''
market.rates.EUR = { curve = 0.02, volatility = 0.01 }
simulation = { paths = 50, times = [0.5, 1.5] }
terms = { counterparty_hazard = 0.01, counterparty_recovery = 0.4 }
trades = [{ type = "zero_coupon_bond", currency = "EUR", maturity = 2 }]
''')
run("xva job.toml")
assert cr.read_job("job.toml").cube().value_today == pytest.approx(np.exp(-0.04))

tests = [*Path("tests").glob("*/test_contract.py"), "tests/saving/test_saving.py"]
new = "exponential or sines or coupon"
sys.exit(pytest.main([*map(str, tests), "-v", "--assert=plain", "-k", new]))
"""


def follow_the_guide(folder):
    guide = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    for path, source in re.findall(r"```python\n# (\S+)\n(.*?)```", guide, re.DOTALL):
        (folder / path).write_text(source)
    registry = folder / "condrisk" / "_registry.py"
    for before, line in re.findall(r"^ (.*\n)\+(.*\n)", guide, re.MULTILINE):
        registry.write_text(registry.read_text().replace(before, before + line))


def test_one_file_and_one_line_are_enough(tmp_path):
    for name in ("condrisk", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("v[0-9]*"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    follow_the_guide(tmp_path)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    shown = " ".join(done.stdout.split())
    assert "auto, sines, linear" in shown
    assert shown.count("exponential, auto, gpd") == 2
    for passed in (
        "test_units[ExponentialTail()-1-1000000.0]",
        "test_gradient_matches_differences[Sines()]",
        "is_a_martingale[ZeroCouponBond]",
        "identical_answers[tail-exponential]",
        "identical_answers[mean-sines]",
    ):
        assert f"{passed} PASSED" in shown
