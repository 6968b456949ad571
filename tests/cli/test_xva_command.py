import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from condrisk import __version__
from condrisk.engine import Terms, xva
from condrisk.scenarios import EuropeanOption, read_ore
from tests.cli.test_margin_command import run, write_table
from tests.engine.test_reports import Page
from tests.scenarios.ore_writer import write_run

TERMS = 'counterparty_hazard = 0.01\nown_hazard = 0.5\n[netting_sets."=B"]\nmargin_spread = 0.01\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_netting_set_gets_its_own_terms(tmp_path, capsys, encoding):
    ore, out, terms = tmp_path / "ore", tmp_path / "out", tmp_path / "terms.toml"
    write_run(ore, sets=("[red]A", "=B"))
    terms.write_text(f'{TERMS}[netting_sets."[red]A"]\ninitial_margin = "none"', encoding)
    flags = "--counterparty-hazard", 0.2, "--margin-method", "polynomial"
    assert run("xva", ore, "--terms", terms, "--out", out, *flags) == 0
    table = pd.read_csv(out / "xva.csv", index_col=["netting_set", "measure"]).value
    expected = xva(read_ore(ore, "[red]A"), Terms(counterparty_hazard=0.2)).cva
    assert table["[red]A", "cva"] == pytest.approx(expected)
    assert table["'=B", "mva"] > table["[red]A", "mva"] == 0
    assert "[red]A" in capsys.readouterr().out
    assert len(pd.read_csv(out / "xva_by_date.csv").dropna()) == 2 * 4
    assert len(pd.read_parquet(out / "xva_paths.parquet")) == 2 * 4 * 80


@pytest.mark.parametrize(
    ("text", "flags", "named"),
    [
        ("counterparty_hazzard = 0.01", [], "counterparty_hazzard"),
        ("[netting_sets.A]\nown_recovery = 40", [], "own_recovery"),
        ("[terms]\nown_hazard = { times = [1, 2], rates = [0.1, -0.1] }", [], "own_hazard"),
        ("funding_spread = { time = [1], rates = [0.1] }", [], "'time'"),
        ("[netting_sets.Z]", [], "'Z'"),
        ("hurdle_rate = ", [], "TOML"),
        ("", ["--netting-set", "Z"], "'Z'"),
        ("", ["--funding-spread", "50"], "funding_spread"),
        ("", ["--own-hazard", "1%"], "own_hazard"),
        ("", ["--regressor", "value"], "--margin-method"),
    ],
)
def test_mistakes_get_one_line_and_no_output(tmp_path, capsys, text, flags, named):
    write_run(tmp_path / "ore")
    terms = tmp_path / "terms.toml"
    terms.write_text(f"# Terms\n{text}\n")
    assert run("xva", tmp_path / "ore", "--terms", terms, "--out", tmp_path / "out", *flags) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert named in printed.err
    assert not (tmp_path / "out").exists()


def test_the_shipped_job_runs(tmp_path):
    job = files("condrisk.scenarios") / "demo.toml"
    flags = "--margin-method", "polynomial", "--margin-spread", 0.01, "--hurdle-rate", 0.1
    assert run("xva", job, "--out", tmp_path, *flags) == 0
    totals = pd.read_csv(tmp_path / "xva.csv").groupby("measure").value.sum()
    assert (totals[["cva", "mva", "kva"]] > 0).all()


def test_a_long_table_gives_json_and_a_report_in_which_names_stay_text(tmp_path, capsys):
    names = ["=1+1;=2+2", "<script>$^$"]
    values = write_table(tmp_path / "cube.csv", names, sep=";")
    flags = "--today", "2030-01-01", "--date-order", "dmy", "--counterparty-hazard", 0.1, "--json"
    assert run("xva", tmp_path / "cube.csv", "--out", tmp_path, "--seed", 42, *flags) == 0
    last = json.loads(capsys.readouterr().out)["netting_sets"][names[1]]
    epe = np.maximum(values, 0).mean(axis=1)
    assert [row["epe"] for row in last["by_date"]] == pytest.approx(epe)
    page = Page((tmp_path / "report.html").read_text())
    assert page.after(names[1]) == f"{last['today']['cva']['value']:.4g}"
    assert page.after("Seed") == "42"
    assert '\n"\'=1+1;=2+2",' in (tmp_path / "xva.csv").read_text()


JOB = """
market.rates.EUR.curve = 0.02
market.assets.S = { spot = 100, volatility = 0.2 }
simulation = { paths = 500, times = [0.25, 0.5] }
terms = { counterparty_hazard = 0.02, funding_spread = 0.01, hurdle_rate = 0.1 }
stress."=crash" = { spots = { S = -0.3 }, counterparty_spread = 0.02 }
[[trades]]
type = "european_option"
underlying = "S"
strike = 100
expiry = 0.5
name = "<b>=call"
"""
NEW = JOB[JOB.index("[[trades]]") :].replace('name = "<b>=call"', "quantity = 0.1")


def printed(capsys, *arguments):
    assert run("xva", *arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)["netting_sets"]["portfolio"]


def test_a_night_run_serves_the_day(tmp_path, capsys, monkeypatch):
    job, moved, new = (tmp_path / f"{name}.toml" for name in ("job", "moved", "new"))
    for path, text in (job, JOB), (moved, JOB.replace("spot = 100", "spot = 100.1")), (new, NEW):
        path.write_text(text)
    out, base = ("--out", tmp_path / "out"), tmp_path / "base"
    flags = "--sensitivities", "--by-trade", "--scenario", f"up={moved}", "--save-base", base
    night = printed(capsys, job, *out, *flags)
    rows = {(row["risk"], row["factor"]): row for row in night["sensitivities"]}
    assert rows["scenario", "up"]["kva"] == pytest.approx(rows["equity delta", "S"]["kva"] / 10)
    assert not rows["scenario", "=crash"]["held"]
    assert night["by_trade"][0]["cva"] == pytest.approx(night["today"]["cva"]["value"])
    assert "'=crash" in set(pd.read_csv(out[1] / "xva_sensitivities.csv").factor)
    assert "<b>=call" in Page((out[1] / "report.html").read_text()).text

    day = printed(capsys, moved, *out, "--base", base)
    assert day["change"]["kva"]["value"] == pytest.approx(rows["scenario", "up"]["kva"])
    assert not (out[1] / "xva_sensitivities.csv").exists()

    valued, value = set(), EuropeanOption.value
    monkeypatch.setattr(EuropeanOption, "value", lambda *a: valued.add(a[0].quantity) or value(*a))
    added = printed(capsys, job, *out, "--base", base, "--add-trades", new)
    assert valued == {0.1}
    for name, row in night["today"].items():
        assert added["change"][name]["value"] == pytest.approx(row["value"] / 10, rel=0.03)
    assert run("xva", moved, *out, "--base", base, "--add-trades", new, "--by-trade") == 0
    assert valued == {0.1, 1.0}
    assert "Its error" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--base", "nowhere"], "--save-base"),
        (["--base", "."], "holds no base"),
        (["--scenario", "job.toml"], "NAME=SOURCE"),
        (["--add-trades", "job.toml"], "'market'"),
    ],
)
def test_mistakes_in_revaluing_are_named(tmp_path, capsys, monkeypatch, flags, named):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(JOB)
    assert run("xva", "job.toml", *flags) == 1
    assert named in capsys.readouterr().err


def test_the_whole_book_is_printed_and_written(tmp_path, capsys):
    head, trade = JOB.split("[[trades]]")
    sets = "".join(f'[[netting_sets."{name}".trades]]{trade}' for name in ("A", "=B"))
    (tmp_path / "job.toml").write_text(head + sets)
    assert run("xva", tmp_path / "job.toml", "--whole-book", "--out", tmp_path, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    capital = found["whole_book"]["today"]["capital"]["value"]
    assert 0 < capital < 2.1 * found["netting_sets"]["A"]["today"]["capital"]["value"]
    shares = pd.read_csv(tmp_path / "xva_book_shares.csv", index_col="netting_set")
    assert shares.capital[["A", "'=B"]].sum() == pytest.approx(capital)
    assert "The whole book" in Page((tmp_path / "report.html").read_text()).text


def test_the_version_is_printed(capsys):
    assert run("--version") == 0
    assert capsys.readouterr().out == f"condrisk {__version__}\n"
