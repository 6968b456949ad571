import json
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.cli import main
from tests.engine.test_reports import Page
from tests.scenarios.ore_writer import write_run


def run(*arguments):
    with pytest.raises(SystemExit) as caught:
        main([str(argument) for argument in arguments])
    return caught.value.code


@pytest.mark.parametrize("with_test", [False, True])
def test_margin_reports_what_it_writes(tmp_path, capsys, with_test):
    write_run(tmp_path / "fit", sets=("[red]$^$",) * 2)
    write_run(tmp_path / "test", seed=1)
    extra = ["--test", tmp_path / "test"] * with_test
    assert run("margin", tmp_path / "fit", "--level", 0.9, "--out", tmp_path / "out", *extra) == 0
    tested = pd.read_csv(tmp_path / "out/margin.csv").query("set == 'test'")
    assert len(tested) == 4 * (80 if with_test else 20)
    printed = capsys.readouterr().out
    assert f"{(tested.loss > tested.learned_margin).mean():.2%}" in printed
    assert "[red]$^$" in printed
    assert (tmp_path / "out/margin.png").read_bytes().startswith(b"\x89PNG")


def test_bad_file_gives_one_line_and_no_output(tmp_path, capsys):
    write_run(tmp_path)
    (tmp_path / "market.csv").unlink()
    assert run("margin", tmp_path, "--out", tmp_path / "out") == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert "scenario data" in printed.err
    assert not (tmp_path / "out").exists()


def test_help_loads_nothing_heavy():
    code = "import sys, condrisk.cli; print({'sklearn', 'pandas', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def write_table(path, names, seed=0, **spelling):
    """A long table of three dates and 80 paths for each netting set. Returns the last's values."""
    rng, frames = np.random.default_rng(seed), []
    for name in names:
        values = rng.standard_normal((3, 80)).cumsum(axis=0)
        columns = {
            "netting_set": name,
            "date": np.repeat(["01/02/2030", "01/03/2030", "01/04/2030"], 80),
            "path": np.tile(np.arange(80), 3),
            "value": values.ravel(),
            "<i>$^$": rng.random(240),
        }
        frames.append(pd.DataFrame(columns))
    pd.concat(frames).to_csv(path, index=False, **spelling)
    return values


def test_a_long_table_gives_json_a_report_and_a_model(tmp_path, capsys):
    table, out, model = tmp_path / "cube.csv", tmp_path / "out", tmp_path / "new/model"
    write_table(table, ["A", "<b>$^$"], sep=";", decimal=",")
    flags = "--today", "2030-01-01", "--date-order", "dmy", "--netting-set", "<b>$^$", "--json"
    assert run("margin", table, "--test", table, "--out", out, "--save", model, *flags) == 0
    printed, page = json.loads(capsys.readouterr().out), Page((out / "report.html").read_text())
    tested = pd.read_csv(out / "margin.csv").query("set == 'test'")
    rate = (tested.loss > tested.learned_margin).mean()
    assert printed["margin"]["scores"]["learned"]["breach_rate"] == pytest.approx(rate)
    assert page.after("learned") == f"{rate:.2%}"
    assert "<b>$^$: margin received, 99% VaR" in page.texts
    assert page.after("Factors") == "<i>$^$"
    assert "repeats the fitted paths" in page.text
    assert all(warning in page.texts for warning in printed["warnings"])
    cube = cr.read_cube(table, today=date(2030, 1, 1), netting_set="<b>$^$", date_order="dmy")
    np.testing.assert_allclose(cr.load(model).predict(cube).ravel(), tested.learned_margin)


@pytest.mark.parametrize("flag", ["--save", "--sheet"])
def test_a_flag_that_cannot_apply_is_refused_before_the_fit(tmp_path, capsys, flag):
    write_run(tmp_path)
    assert run("margin", tmp_path, flag, tmp_path, "--out", tmp_path / "out") == 1
    assert capsys.readouterr().err.startswith(f"error: {flag}")


@pytest.mark.parametrize("command", ["margin", "xva"])
def test_a_result_never_replaces_its_input(tmp_path, capsys, command):
    write_table(tmp_path / f"{command}.csv", ["A"])
    assert run(command, tmp_path / f"{command}.csv", "--out", tmp_path) == 1
    assert "it is an input" in capsys.readouterr().err
