"""Each kind of run, on small files with known numbers."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import condrisk as cr
from condrisk.errors import DataWarning, FileFormatError, InputError
from condrisk.scenarios.ore._run import OreRun
from condrisk.scenarios.ore._settings import OreSettings
from tests.scenarios.ore_writer import DATES, Run, sparse_lines, write_exposure, write_lines

pytestmark = pytest.mark.filterwarnings("ignore::condrisk.errors.HorizonWarning")

DEPTHS = [each for n in range(4) for each in combinations(("close_out", "exercise", "flows"), n)]
TERMS = cr.Terms(counterparty_hazard=0.5)
POLYNOMIAL = cr.DynamicMargin(method="polynomial")


def cva(values):
    default = -np.diff(np.exp(-0.5 * np.arange(5) * 14 / 365))
    return 0.6 * default @ np.maximum(values, 0).mean(axis=1)


@pytest.mark.parametrize("source", ["header", "old header", "rawcube"])
@pytest.mark.parametrize("depths", DEPTHS, ids="+".join)
def test_depths_are_found(tmp_path, depths, source):
    run = Run(depths)
    files = "scenariodata rawcube" + " cube" * (source != "rawcube")
    cube = cr.read_ore(run.write(tmp_path, files, old=source == "old header"), by_trade=True)
    value = run.value * run.numeraire
    later = run.close_out if "close_out" in depths else value[:, 1:]
    flows = ("flows" in depths) * (run.received + run.paid) * run.numeraire
    pnl = later + (flows - value)[:, : later.shape[1]]
    assert_allclose(cube.margin_pnl(), pnl.sum(axis=0), atol=1e-3)
    assert_allclose(cube.by_trade["T1"].margin_pnl(), pnl[1], atol=1e-3)
    assert (cube.value_today, cube.by_trade["T1"].value_today) == (12, 5)
    assert cube.margin_period == (
        14 / 365 if "close_out" in depths and source == "header" else None
    )


def test_depths_that_nothing_shows_are_asked_for(tmp_path):
    run = Run(["close_out"])
    run.close_out = -run.close_out
    with pytest.raises(FileFormatError, match="--depths"):
        cr.read_ore(run.write(tmp_path, old=True))
    assert_allclose(cr.read_ore(tmp_path, depths="value,close_out").close_out, run.close_out.sum(0))
    with pytest.raises(FileFormatError, match="flows take two"):
        cr.read_ore(tmp_path, depths=["flows"])
    with pytest.raises(FileFormatError, match="null"):
        cr.read_ore(Run(["exercise"]).write(tmp_path, old=True), depths=["close_out"])


def test_a_sticky_close_out_holds_the_flows(tmp_path):
    run = Run(["close_out", "flows"], sticky=True)
    expected = (run.close_out - run.value * run.numeraire).sum(axis=0)
    assert_allclose(cr.read_ore(run.write(tmp_path)).margin_pnl(), expected)
    with pytest.raises(FileFormatError, match="MporMode StickyDate"):
        cr.read_ore(tmp_path, sticky_date=False)
    with pytest.warns(DataWarning, match="--sticky-date"):
        POLYNOMIAL.fit(cr.read_ore(run.write(tmp_path, old=True)))
    assert_allclose(cr.read_ore(tmp_path, sticky_date=True).margin_pnl(), expected)


@pytest.mark.parametrize("depths", [[], ["close_out"]])
def test_flows_that_were_not_stored_matter_to_margin_alone(tmp_path, depths):
    run = Run(depths)
    cube = cr.read_ore(run.write(tmp_path))
    assert cr.xva(cube, TERMS).cva == pytest.approx(cva(run.value.sum(axis=0)))
    with pytest.warns(DataWarning, match="storeFlows"):
        POLYNOMIAL.fit(cube.take_paths(slice(30)))


@pytest.mark.parametrize("mark", ["#", ""])
@pytest.mark.parametrize("files", ["netcube", "rawcube netcube", "cube netcube"])
def test_without_scenario_data_there_is_cva_but_no_margin(tmp_path, files, mark):
    run = Run(["close_out", "flows"])
    path = run.write(tmp_path, files) / "netcube.csv"
    path.write_text(mark + path.read_text()[1:])
    cube = cr.read_ore(tmp_path)
    assert cr.xva(cube, TERMS).cva == pytest.approx(cva(run.value.sum(axis=0)))
    assert (cube.value_today, cube.close_out, cube.flows) == (12, None, None)
    with pytest.raises(InputError, match="cubeFile"):
        POLYNOMIAL.fit(cube)


def test_a_netcube_alone_says_what_it_lacks(tmp_path):
    path = Run().write(tmp_path, "netcube") / "netcube.csv"
    with pytest.raises(FileFormatError, match="cubeFile"):
        cr.read_ore(tmp_path, by_trade=True)
    with pytest.warns(DataWarning, match="COLVA"):
        cr.xva(cr.read_ore(tmp_path), cr.Terms(collateral_spread=0.01))
    lines = path.read_text().splitlines()
    write_lines(path, lines[:-1])
    with pytest.raises(FileFormatError, match="truncated"):
        cr.read_ore(tmp_path)
    write_lines(path, lines[:-40])
    write_exposure(tmp_path, 12)
    with pytest.warns(DataWarning, match="truncated"):
        cr.read_ore(tmp_path)


def test_a_csa_without_its_netcube_warns(tmp_path):
    cube = cr.read_ore(Run().write(tmp_path, "cube scenariodata rawcube"))
    with pytest.warns(DataWarning, match="nothing there shows"):
        cr.xva(cube, TERMS)
    with pytest.warns(DataWarning, match="'A' has a CSA.*netCubeOutputFile"):
        OreRun.read(tmp_path, OreSettings(collateralised=frozenset("A"))).cube()
    write_exposure(tmp_path, 12)
    cr.xva(cr.read_ore(tmp_path), TERMS)
    write_exposure(tmp_path, 12, collateral=3)
    with pytest.warns(DataWarning, match="'A' has a CSA"):
        cr.read_ore(tmp_path)


@pytest.mark.parametrize("shown_by", ["today", "later dates", "report", "keyword"])
def test_a_flipped_view_turns_every_amount(tmp_path, shown_by):
    run = Run(["close_out", "flows"])
    run.today *= shown_by != "later dates"
    ours = cr.read_ore(run.write(tmp_path))
    run.write(tmp_path, view=-1)
    if shown_by in ("report", "keyword"):
        (tmp_path / "netcube.csv").unlink()
    else:
        with pytest.raises(FileFormatError, match="flipViewXVA on"):
            cr.read_ore(tmp_path, flipped_view=False)
    if shown_by == "report":
        write_exposure(tmp_path, -12)
    theirs = cr.read_ore(tmp_path, by_trade=True, flipped_view=shown_by == "keyword" or None)
    for name in ("values", "close_out", "flows", "value_today"):
        assert_allclose(getattr(theirs, name), -getattr(ours, name))


def test_survival_on_each_path_gives_its_own_increments(tmp_path):
    run = Run()
    survival = np.exp(-np.cumsum(0.01 + 1e-4 * run.value[:1], axis=1))
    assert (np.diff(survival, axis=1) > 0).any()
    lines = sparse_lines(["C"], [0], survival[..., None])
    write_lines(run.write(tmp_path) / "cptycube.csv", lines)
    result = cr.xva(cr.read_ore(tmp_path), cr.Terms(counterparty_hazard="survival C"))
    losses = -np.diff(survival[0], axis=0, prepend=1) * np.maximum(run.value.sum(axis=0), 0)
    assert result.cva == pytest.approx(0.6 * losses.sum(axis=0).mean(), rel=1e-9)
    write_lines(tmp_path / "cptycube.csv", lines[:-1])
    with pytest.raises(FileFormatError, match=r"cptycube.*no positive survival"):
        cr.read_ore(tmp_path)


def test_each_stress_scenario_has_its_cube(tmp_path):
    base, up = Run(), Run()
    up.value = up.value + 10
    base.write(tmp_path, "rawcube netcube", tag="_BASE")
    up.write(tmp_path, "rawcube netcube", tag="_up")
    up.write(tmp_path, "cube")
    assert OreRun.read(tmp_path).scenarios == ("BASE", "up")
    assert_allclose(cr.read_ore(tmp_path).values, base.value.sum(axis=0))
    for cube in cr.read_ore(tmp_path, scenario="up"), cr.read_ore(tmp_path / "netcube_up.csv"):
        assert_allclose(cube.values, up.value.sum(axis=0))
    with pytest.raises(InputError, match="'BASE', 'up'"):
        cr.read_ore(tmp_path, scenario="down")


def test_runs_that_share_a_folder_are_kept_apart(tmp_path):
    first, second = Run(), Run()
    second.value = second.value + 10
    first.write(tmp_path, tag="_1")
    second.write(tmp_path, tag="_2")
    with pytest.raises(FileFormatError, match="both a cube"):
        cr.read_ore(tmp_path)
    for name in ("cube", "rawcube", "netcube"):
        cube = cr.read_ore(tmp_path / f"{name}_2.csv")
        assert_allclose(
            [cube.values, cube.collateralised], [second.value.sum(0) * cube.numeraire] * 2
        )
    (tmp_path / "netcube_2.csv").unlink()
    files = {kind: tmp_path / f"{kind}_2.csv" for kind in ("cube", "netcube")}
    assert OreRun.read(tmp_path, OreSettings(files)).net is None
    assert cr.read_ore(tmp_path / "cube_2.csv", trades=["T0"]).value_today == 7
    assert OreRun.read(tmp_path / "cube_2.csv").net is None


def test_reports_give_netting_sets_and_maturities(tmp_path):
    run = Run(sets=("A", "B"))
    rows = ["#TradeId,TradeType,Maturity,NettingSet", "T0,Swap,#N/A,A", "T1,Swap,2020-12-31,B"]
    write_lines(run.write(tmp_path, "cube scenariodata netcube") / "npv.csv", rows)
    cube = cr.read_ore(tmp_path, "B")
    assert_allclose(cube.values, run.value[1] * run.numeraire)
    assert (cube.maturity, cr.read_ore(tmp_path, "A").maturity) == (1, None)


def test_a_netcube_tells_a_floored_price_from_a_lost_row(tmp_path):
    run = Run()
    run.value = np.abs(run.value)
    run.value[0, :3, 5] = 90
    run.write(tmp_path, "netcube scenariodata")
    run.value[0, 1, 5] = 0
    with pytest.raises(FileFormatError, match="incomplete"):
        cr.read_ore(run.write(tmp_path, "cube"))
    cube = cr.read_ore(run.write(tmp_path, "netcube"))
    assert_allclose(cube.values, run.value.sum(axis=0) * run.numeraire)
    with pytest.warns(DataWarning, match="taken as zeros"):
        cr.read_ore(tmp_path, trades=["T0"])


def test_the_exposure_report_shows_where_margin_was_applied(tmp_path):
    run = Run()
    netted, margin = run.value.sum(axis=0), np.array([20.0, 30, 40, 0])[:, None]
    epe, ene = (np.maximum(grid, 0).mean(axis=1) for grid in (netted - margin, -netted))
    write_exposure(run.write(tmp_path), 12, 1, epe, ene)
    with pytest.warns(DataWarning, match="dim or mva"):
        assert OreRun.read(tmp_path).applied_margin("A") is None
    rows = [f"A,{k},{DATES[j + 1]},0,{margin[j, 0]},,Call,0" for k, j in np.ndindex(40, 3)]
    header = "#Portfolio,Sample,AsOfDate,Time,InitialMargin,Currency,SimmSide,Depth"
    write_lines(tmp_path / "dim_cube.csv", [header, *rows])
    applied = OreRun.read(tmp_path).applied_margin("A")
    assert list(applied) == ["received"]
    assert_allclose(applied["received"], margin * run.numeraire)
