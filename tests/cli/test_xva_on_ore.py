"""`condrisk xva` on ORE's input and output."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_margin_command import run
from tests.outside import shared
from tests.scenarios.ore_input_writer import write_example

CVA = 0.75 * 5 * (1 - np.exp(-0.3 * 56 / 365))


@pytest.fixture
def xva(tmp_path, capsys):
    def as_json(*arguments):
        assert run("xva", *arguments, "--out", tmp_path / "out", "--json") == 0
        return json.loads(capsys.readouterr().out)

    return as_json


def write_report(folder, cva):
    rows = ["#TradeId,NettingSetId,CVA,MVA", f",A,{cva:.2f},0.00", "T0,A,1.00,#N/A"]
    (folder / "Output/xva.csv").write_text("\n".join(rows) + "\n")


def test_flags_override_a_terms_file_which_overrides_ore(tmp_path, xva):
    xml, *_ = write_example(tmp_path)
    (tmp_path / "terms.toml").write_text("own_recovery = 0.1\npfe_level = 0.8")
    found = xva(xml, "--terms", tmp_path / "terms.toml", "--pfe-level", 0.7)["netting_sets"]["A"]
    assert found["today"]["cva"]["value"] == pytest.approx(CVA)
    assert (found["terms"]["own_recovery"], found["terms"]["pfe_level"]) == (0.1, 0.7)
    sources = [found["term_sources"][t] for t in ("pfe_level", "own_recovery", "own_hazard")]
    assert sources == ["--pfe-level", "terms.toml", "curves.csv, BANK"]
    assert "ACME (npv.csv)" in (tmp_path / "out/report.html").read_text()


def test_ours_stand_beside_ores_with_the_cause_of_a_difference(tmp_path, xva, capsys):
    xml, *_ = write_example(tmp_path)
    write_report(tmp_path, CVA)
    (row,) = xva(xml)["netting_sets"]["A"]["reconciliation"]
    assert (row["measure"], row["ore"], row["matches"]) == ("cva", round(CVA, 2), True)
    assert run("xva", xml, "--counterparty-hazard", 0.9, "--out", tmp_path / "out") == 0
    assert "CVA: counterparty_hazard was given" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "out/xva_reconciliation.csv").matches) == [False]
    write_report(tmp_path, 2 * CVA)
    assert "for no known cause" in xva(xml)["warnings"][-1]


def test_ores_report_is_not_written_over(tmp_path, capsys):
    xml, *_ = write_example(tmp_path)
    write_report(tmp_path, 12345)
    assert run("xva", xml, "--out", tmp_path / "Output") == 1
    assert "change --out" in capsys.readouterr().err
    assert "12345" in (tmp_path / "Output/xva.csv").read_text()


def test_damaged_reports_do_not_stop_a_run_that_gives_its_terms(tmp_path, xva):
    write_example(tmp_path)
    for name, text in {"curves": "#Tenor,Date,EUR\n1M,2020", "xva": ""}.items():
        (tmp_path / f"Output/{name}.csv").write_text(text)
    found = xva(tmp_path / "Output", "--counterparty-hazard", 0.3)
    assert found["netting_sets"]["A"]["today"]["cva"]["value"] == pytest.approx(CVA * 0.6 / 0.75)
    told = " ".join(found["warnings"])
    assert "curves.csv: truncated" in told
    assert "xva.csv: is empty, damaged" in told


def test_dates_that_stop_short_are_told_once(tmp_path, xva):
    xml, *_ = write_example(tmp_path)
    npv = tmp_path / "Output/npv.csv"
    npv.write_text(npv.read_text().replace("2020-02-26", "2030-02-26"))
    assert sum("Extend the dates" in warning for warning in xva(xml)["warnings"]) == 1


@pytest.mark.parametrize(
    ("name", "flags", "rows"),
    [
        ("three_sets", ["--by-trade"], 15),
        ("margin_applied", ["--counterparty-hazard", 0.01], 1),
        ("stress", ["--counterparty-hazard", 0.01], 4),
        ("wrong_way", [], 1),
    ],
)
def test_ores_own_runs_reconcile(tmp_path, xva, name, flags, rows):
    xva(shared(f"data/ore/runs/{name}"), *flags)
    table = pd.read_csv(tmp_path / "out/xva_reconciliation.csv")
    differences = table[table.measure.str.endswith("cva")].difference
    assert list(differences) == pytest.approx([0] * rows, abs=0.02)
