import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from benchmarks import _xva_reference as forward
from benchmarks.margin import ORE_REGRESSORS
from condrisk import ELM, RiskRegressor, Spline
from condrisk.engine import DynamicMargin, Terms, xva
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios import Cube, read_ore
from condrisk.scenarios._curves import Curve
from tests.outside import shared

FULL = Terms(counterparty_hazard=0.02, own_hazard=0.01, funding_spread=0.01, hurdle_rate=0.1)


@pytest.fixture(scope="module")
def cube():
    return forward.simulate(40_000, 1)


@pytest.fixture(scope="module")
def small():
    return forward.simulate(1_000, 2)


@pytest.mark.parametrize("book", ["linear", "options", "options_csa"])
def test_ore_reports(book):
    folder = shared(f"data/ore/{book}")
    margin = DynamicMargin(method="polynomial", regressors=ORE_REGRESSORS)
    terms = Terms(counterparty_hazard=0.01, counterparty_recovery=0.4)
    result = xva(read_ore(folder), terms, margin=margin if book == "options_csa" else None)
    report = pd.read_csv(folder / "xva.csv").iloc[0]
    assert round(result.cva, 2) == report.CVA
    profile = pd.read_csv(folder / "exposure_nettingset_CPTY_A.csv")[1:]
    for name in ("epe", "ene", "pfe"):
        assert np.abs(getattr(result, name) - profile[name.upper()]).max() < 1


@pytest.mark.parametrize("hazard", [0.0, 0.01, 0.08])
def test_fva_capital_and_kva_match_the_lattice(cube, hazard):
    result = xva(cube, Terms(counterparty_hazard=hazard, funding_spread=0.01, hurdle_rate=0.1))
    for name, exact in forward.lattice(hazard, 0.01, 0.1).items():
        assert getattr(result, name) == pytest.approx(exact, rel=0.02), name


def test_mva_matches_the_closed_form(cube):
    terms = Terms(counterparty_hazard=0.01, margin_spread=0.01, initial_margin="posted")
    margin = DynamicMargin(estimator=RiskRegressor(learner=Spline()))
    result = xva(cube.take_paths(slice(15_000)), terms, margin=margin)
    assert result.mva == pytest.approx(forward.exact_mva(0.01, 0.01), rel=0.02)
    assert list(result.margins) == ["posted"]
    assert not hasattr(margin, "model_")


def test_pathwise_cva_is_a_strip_of_calls(cube):
    spot, exact = cube.factors["spot"][1], 0
    for time in forward.TIMES[2:]:
        left = time - forward.TIMES[1]
        strike = -forward.forward(forward.TIMES[1], 0.0)
        spread = forward.VOLATILITY * np.sqrt(left)
        d1 = np.log(spot / strike) / spread + spread / 2
        chance = np.exp(-0.02 * (left - forward.STEP)) - np.exp(-0.02 * left)
        exact += 0.6 * chance * (spot * ndtr(d1) - strike * ndtr(d1 - spread))
    learned = xva(cube, Terms(counterparty_hazard=0.02)).paths["cva"]
    assert np.std(learned[1] - exact) < 0.02 * np.std(exact)
    assert learned.min() >= 0
    assert not learned[-1].any()


def test_errors_match_the_spread_over_seeds():
    frames = [xva(forward.simulate(600, seed), FULL).to_frame() for seed in range(16)]
    runs = pd.concat(frames).drop("mva").groupby("measure")
    assert (runs.value.std() / runs.error.mean()).between(0.5, 1.7).all()


def test_curves_and_margin_by_hand():
    cube = Cube([1, 2], [[10, -20], [30, -40]], numeraire=[1, 2])
    terms = Terms(counterparty_hazard=Curve([1, 2], [0.1, 0.3]), own_hazard=0.2, margin_spread=0.01)
    result = xva(cube, terms, margin={"received": np.full((2, 2), 4), "posted": [[6, 8]]})
    first, second = np.exp(-terms.counterparty_hazard.integral(cube.times))
    assert result.cva == pytest.approx(0.6 * (3 * (1 - first) + 6.5 * (first - second)))
    assert result.ene.tolist() == [6, 8]
    assert result.mva == pytest.approx(0.01 * (7 * first + 3.5 * second))
    own = np.exp([-0.2, -0.4])
    assert result.dva == pytest.approx(0.6 * (6 * (1 - own[0]) + 8 * (own[0] - own[1])))


def test_a_hazard_factor_gives_wrong_way_risk(small):
    spot = small.factors["spot"]
    hazards = {"flat": 0 * spot + 0.02, "wrong": 0.02 * spot / spot.mean(axis=1, keepdims=True)}
    cube = replace(small, factors=hazards)
    plain, flat, wrong = (xva(cube, Terms(counterparty_hazard=h)).cva for h in (0.02, *hazards))
    assert flat == pytest.approx(plain)
    assert wrong > 1.2 * plain
    with pytest.raises(InputError, match=r"counterparty_hazard.*'wrong'.*'rong'"):
        xva(cube, Terms(counterparty_hazard="rong"))


def test_cva_alone_fits_nothing(small, monkeypatch):
    monkeypatch.setattr("condrisk.engine.adjustments._regression.projector", None)
    result = xva(small, Terms(counterparty_hazard=0.01))
    assert result.cva > 0
    assert (result.dva, result.fva, result.mva, result.kva) == (0, 0, 0, 0)
    monkeypatch.undo()
    assert pickle.loads(pickle.dumps(result)).profile_frame().cva[0] > 0


def test_units_and_learner(small):
    base = xva(small, FULL).to_frame().value
    scaled = xva(replace(small, values=1e9 * small.values), FULL).to_frame().value
    assert scaled.to_numpy() == pytest.approx(1e9 * base.to_numpy(), rel=2e-3)
    other = xva(small, FULL, learner=ELM(30)).kva
    assert other != base.kva
    assert other == pytest.approx(base.kva, rel=0.03)


def test_certain_values_have_the_capital_of_a_default_alone():
    cube = Cube([1.0], np.full((1, 400), 100.0))
    result = xva(cube, Terms(counterparty_hazard=0.01, hurdle_rate=0.1))
    assert result.capital == pytest.approx(result.cva / 0.025 - result.cva)
    assert xva(Cube([1, 2], np.zeros((2, 400))), FULL).to_frame().eq(0).all(axis=None)


def test_a_coarse_grid_for_capital_warns(small):
    with pytest.warns(DataWarning, match="capital_horizon"):
        xva(small, replace(FULL, capital_horizon=0.1))


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("counterparty_hazard", -0.01),
        ("counterparty_hazard", True),
        ("own_hazard", float("nan")),
        ("counterparty_recovery", 40),
        ("funding_spread", 50),
        ("margin_spread", "spot"),
        ("hurdle_rate", 10),
        ("initial_margin", "yes"),
        ("capital_level", 97.5),
        ("capital_horizon", 0),
        ("hurdel_rate", 0.1),
    ],
)
def test_bad_terms_are_named(name, bad):
    with pytest.raises(InputError, match=name):
        Terms.from_mapping({name: bad})


@pytest.mark.parametrize(
    ("terms", "margin"),
    [
        (Terms(initial_margin="none"), DynamicMargin()),
        (Terms(margin_level=0.95), DynamicMargin()),
        (Terms(), np.ones(3)),
        (Terms(), -np.ones((6, 1_000))),
        (Terms(), {"recieved": DynamicMargin()}),
        (Terms(), "learned"),
    ],
)
def test_bad_margin_is_refused(small, terms, margin):
    with pytest.raises(InputError, match="margin"):
        xva(small, terms, margin=margin)
