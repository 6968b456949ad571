"""Terms from ORE's input and reports, and the figures that they give."""

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.errors import DataWarning, FileFormatError, InputError
from tests.outside import shared
from tests.scenarios.ore_input_writer import DAYS, write_example

pytestmark = pytest.mark.filterwarnings("ignore::condrisk.errors.HorizonWarning")
STEP = 14 / 365


def growth(rate, base=0.02):
    return np.exp(rate * STEP) - np.exp(base * STEP)


def test_ore_xml_gives_every_term_and_ores_formulas(tmp_path):
    xml, stored, numeraire = write_example(tmp_path)
    terms = cr.read_ore_terms(xml, "A")
    assert (terms.counterparty, terms.counterparty_recovery) == ("ACME", 0.25)
    assert (terms.own_recovery, terms.pfe_level, terms.initial_margin) == (0.5, 0.9, "auto")
    assert terms.posted_collateral_spread == pytest.approx(0.073)
    result = cr.xva(cr.read_ore(xml, "A"), terms)
    assert result.cva == pytest.approx(0.75 * 5 * (1 - np.exp(-0.3 * 56 / 365)))
    assert result.fca == pytest.approx(5 * growth(0.05) * np.exp(-0.5 * (DAYS - 14) / 365).sum())
    balance = stored[0, :, :, 1] / numeraire - 5
    interest = balance * np.where(balance < 0, 0.072, 0.036) * 14 / 360 / numeraire
    assert result.colva == pytest.approx(interest.mean(axis=1).sum())
    assert result.basel_epe == pytest.approx(5 * np.exp(0.02 * DAYS / 365).mean())
    assert result.basel_eepe == pytest.approx(7)


def test_a_folder_gives_what_it_holds_and_names_add_the_rest(tmp_path):
    write_example(tmp_path)
    terms = cr.read_ore_terms(tmp_path / "Output", "B")
    assert (terms.counterparty, terms.counterparty_recovery) == ("TWIN", 0.25)
    assert (terms.own_hazard, terms.funding_spread, terms.conventions) == (0, 0, "own")
    names = {"own_name": "BANK", "lending_curve": "LEND", "counterparty_recovery": 0.1}
    terms = cr.read_ore_terms(tmp_path / "Output", "B", **names)
    assert terms.own_hazard.rate(0.1) == pytest.approx(0.2)
    assert terms.lending_spread.rate(0.1) * STEP == pytest.approx(growth(0.03, base=0.01))
    assert terms.counterparty_recovery == 0.1


def test_a_flipped_view_swaps_the_parties_their_curves_and_the_csa(tmp_path):
    xml, *_ = write_example(tmp_path, flipViewXVA="Y", dim="Y")
    net = tmp_path / "Output/netcube.csv"
    net.write_text(net.read_text().replace(",0,0,7", ",0,0,-7"))
    with pytest.warns(DataWarning, match="regression, fitted here, stands in"):
        terms = cr.read_ore_terms(xml, "A")
    assert (terms.counterparty, terms.counterparty_recovery, terms.own_recovery) == (
        "BANK",
        0.5,
        0.25,
    )
    assert terms.own_hazard.rate(0.1) == pytest.approx(0.3)
    assert terms.margin_spread.rate(0.1) * STEP == pytest.approx(growth(0.07))
    assert (terms.initial_margin, terms.margin_horizon) == ("posted", STEP)
    assert terms.collateral_spread == pytest.approx(0.073)


def test_without_reports_the_input_serves_and_what_is_missing_is_named(tmp_path):
    xml, *_ = write_example(tmp_path)
    for name in ("curves", "npv", "marketdata"):
        (tmp_path / f"Output/{name}.csv").unlink()
    with pytest.warns(DataWarning, match="stays at 0.0: no file has .* analytic of type curves"):
        terms = cr.read_ore_terms(xml, "A")
    assert terms.counterparty_hazard.times[0] == 33 / 365  # 1 February 2020 was a Saturday.
    assert terms.counterparty_hazard.rates == pytest.approx((0.0365, 0.073))
    assert terms.counterparty_recovery == 0.25
    with pytest.raises(InputError, match=r"'B' needs a counterparty_hazard.*type npv"):
        cr.read_ore_terms(xml, "B")


def test_a_short_curve_and_an_ambiguous_recovery_are_warned_of(tmp_path):
    write_example(tmp_path)
    curves, quotes = tmp_path / "Output/curves.csv", tmp_path / "Output/marketdata.csv"
    curves.write_text("".join(curves.read_text().splitlines(keepends=True)[:2]))
    quotes.write_text(quotes.read_text() + "2020-01-01,RECOVERY_RATE/RATE/ACME/SUB/EUR,0.1\n")
    with pytest.warns(DataWarning) as caught:
        cr.read_ore_terms(tmp_path / "Output", "A")
    with pytest.warns(DataWarning, match="lengthen"):  # Its quotes carry the counterparty's on.
        hazard = cr.read_ore_terms(tmp_path, "A").counterparty_hazard
    assert hazard.rate(np.array([30, 32, 40]) / 365) == pytest.approx([0.3, 0.0365, 0.073])
    assert "lengthen the grid" in str(caught[0].message)
    assert "counterparty_recovery stays at 0.4" in str(caught[1].message)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_xml_is_read_as_ore_reads_it(tmp_path, encoding):
    xml, *_ = write_example(tmp_path)
    expected = cr.read_ore_terms(xml, "A")
    text = xml.read_text().replace(">Output<", ">.\\Output<")
    xml.write_text(f'\n<?xml version="1.0"?>\n<!-- Zürich -- desk -->{text}', encoding)
    assert cr.read_ore_terms(xml, "A") == cr.read_ore_terms(tmp_path, "A") == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<ORE>", '<!DOCTYPE ORE [<!ENTITY a "b">]><ORE>', "declares the entity 'a'"),
        ("</ORE>", "", "not well-formed"),
        ("ORE>", "Portfolio>", "should start with <ORE>"),
        ('"dva">Y', '"dva">perhaps', "dva must be Y or N"),
        (">Output<", ">Elsewhere<", "--ore-output"),
        ('type="xva"', 'type="npv"', "wrote no cube"),
        ("2020-01-01", "2021-01-01", "another run"),
    ],
)
def test_a_bad_ore_xml_is_refused_with_its_cause(tmp_path, old, new, message):
    xml, *_ = write_example(tmp_path)
    xml.write_text(xml.read_text().replace(old, new))
    with pytest.raises(FileFormatError, match=message):
        cr.read_ore_terms(xml, "A")


def test_basel_exposures_stop_at_a_year_or_at_maturity():
    times, values = [0.25, 0.5, 1.0, 2.0], np.array([[2.0], [4.0], [1.0], [9.0]]) * np.ones(30)
    result = cr.xva(cr.Cube(times, values, numeraire=[1, 2, 3, 4], value_today=3), cr.Terms())
    assert (result.basel_epe, result.basel_eepe) == pytest.approx((2, 3.75))
    result = cr.xva(cr.Cube(times, values, maturity=0.6), cr.Terms())
    assert (result.basel_epe, result.basel_eepe) == pytest.approx((3, 3))


@pytest.mark.parametrize("name", ["NS_A1", "NS_A2_CSA", "NS_C"])
def test_three_sets_match_ore_to_the_cent(name):
    folder = shared("data/ore/runs/three_sets")
    curves = {"borrowing_curve": "BANK_EUR_BORROW", "lending_curve": "BANK_EUR_LEND"}
    spread = 0.001 * 365 / 360 * (name == "NS_A2_CSA")
    terms = cr.read_ore_terms(folder, name, own_name="BANK", collateral_spread=spread, **curves)
    result = cr.xva(cr.read_ore(folder, name), terms)
    ore = pd.read_csv(folder / "xva.csv").query("NettingSetId == @name").iloc[0]
    ours = [result.cva, result.dva, result.fca, result.fba, -result.colva]
    assert ours == pytest.approx(list(ore[["CVA", "DVA", "FCA", "FBA", "COLVA"]]), abs=0.011)
    basel = result.basel_epe, result.basel_eepe
    assert basel == pytest.approx((ore.BaselEPE, ore.BaselEEPE), rel=1e-7)


def test_a_rerun_takes_the_cube_that_it_loaded_from_another_folder(tmp_path):
    xml, stored, numeraire = write_example(
        tmp_path, cubeFile="../First/cube.csv", scenarioFile="../First/market.csv"
    )
    idle = '<Analytic type="simulation"><Parameter name="cubeFile">cube.csv</Parameter></Analytic>'
    xml.write_text(xml.read_text().replace("<Analytics>", f"<Analytics>{idle}"))
    (tmp_path / "First").mkdir()
    for name in ("cube.csv", "market.csv"):
        (tmp_path / "Output" / name).rename(tmp_path / "First" / name)
    assert cr.read_ore(xml, "B").values == pytest.approx(stored[1, :, :, 0] * numeraire)


def test_the_calibration_report_stands_in_for_curves_with_a_warning(tmp_path):
    xml, *_ = write_example(tmp_path, fvaLendingCurve="", dvaName="")
    (tmp_path / "Output/curves.csv").unlink()
    rows = ["#MarketObjectType,MarketObjectId,ResultId,ResultKey1,ResultValue"]
    for name, rate in (("BORROW", 0.05), ("EUR6M", 0.02)):
        rows.append(f"yieldCurve,{name},discountFactor,2020-12-31,{np.exp(-rate)}")
    (tmp_path / "Output/todaysmarketcalibration.csv").write_text("\n".join(rows) + "\n")
    with pytest.warns(DataWarning, match="funding_spread: after 0 years only the calibration"):
        terms = cr.read_ore_terms(xml, "A")
    assert terms.funding_spread.rate(0.1) * STEP == pytest.approx(growth(0.05))


def test_breaks_that_pass_for_collateral_are_warned_of(tmp_path):
    xml, *_ = write_example(tmp_path, exerciseNextBreak="Y")
    with pytest.warns(DataWarning, match="exerciseNextBreak, which passes for collateral"):
        cr.read_ore_terms(xml, "A")
