"""Runs of ORE itself, against its own reports."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import condrisk as cr
from condrisk.scenarios.ore._run import OreRun
from condrisk.scenarios.ore._settings import OreSettings
from tests.outside import shared

pytestmark = pytest.mark.filterwarnings("ignore::condrisk.errors.HorizonWarning")

RUNS = """amc csa exercise_values margin_applied netcube_only netcube_plain_header no_flows
sticky_date stress swaptions v1811_closeout wrong_way"""


@pytest.mark.parametrize("name", RUNS.split())
def test_cva_is_ores(name):
    folder = shared(f"data/ore/runs/{name}")
    report = pd.read_csv(folder / "xva.csv").rename(columns=lambda column: column.lstrip("#"))
    for row in report[report.TradeId.isna()].itertuples():
        run = OreRun.read(folder, OreSettings(scenario=getattr(row, "Scenario", None)))
        terms = cr.Terms(counterparty_hazard="survival CPTY_A" if name == "wrong_way" else 0.01)
        cube, margin = run.cube(row.NettingSetId), run.applied_margin(row.NettingSetId)
        assert cr.xva(cube, terms, margin=margin).cva == pytest.approx(row.CVA, abs=0.011)


def test_a_flipped_view_is_the_netcubes():
    cube = cr.read_ore(shared("data/ore/runs/flipped_view"))
    assert cube.value_today == pytest.approx(-1_201_477.5)
    assert_allclose(cube.values, cube.collateralised, atol=2)


@pytest.mark.parametrize(
    ("name", "party", "recovery"),
    [("NS_A1", "CPTY_A", 0.4), ("NS_A2_CSA", "CPTY_A", 0.4), ("NS_C", "CPTY_C", 0.25)],
)
def test_trades_alone_and_allocated(name, party, recovery):
    folder = shared("data/ore/runs/three_sets")
    curves = pd.read_csv(folder / "curves.csv.gz", parse_dates=["Date"])
    times = (curves.Date - pd.Timestamp("2016-02-05")).dt.days.to_numpy() / 365
    rates = -np.diff(np.log(curves[party]), prepend=0) / np.diff(times, prepend=0)
    terms = cr.Terms(counterparty_hazard=cr.Curve(times, rates), counterparty_recovery=recovery)
    ours = cr.xva(cr.read_ore(folder, name, by_trade=True), terms).trade_frame()
    theirs = pd.read_csv(folder / "xva.csv", index_col=0).loc[ours.index]
    assert_allclose(ours[["cva", "stand_alone_cva"]], theirs[["AllocatedCVA", "CVA"]], atol=0.011)
