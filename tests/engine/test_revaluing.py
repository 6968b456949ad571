"""A base lends its choices: to bumps, sensitivities, stresses, new trades and shares."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import condrisk as cr
from benchmarks import _xva_reference as forward

TIMES = np.arange(1, 9) / 4
FULL = cr.Terms(
    counterparty_hazard=0.02,
    own_hazard=0.01,
    funding_spread=0.01,
    margin_spread=0.01,
    lending_spread=0.005,
    collateral_spread=0.001,
    hurdle_rate=0.1,
)
BARE = replace(FULL, initial_margin="none")
MARKET = cr.Market(
    {"EUR": cr.HullWhite(0.03, 0.03, 0.01), "USD": 0.04},
    fx={"USD": cr.BlackScholes(0.9, 0.1)},
    assets={"Idle": cr.BlackScholes(10, 0.3)},
)
TRADES = [
    cr.Swap("EUR", 0.029, 2, notional=1e4, name="swap"),
    cr.Swaption("EUR", 0.03, 1.5, 4, notional=5e3, settlement="cash", name="swaption"),
    cr.EuropeanOption("USD", 0.88, 2, quantity=1500, name="option"),
]


def book(market=MARKET, trades=TRADES, csa=None, n_paths=1500, **settings):
    netting_set = cr.NettingSet(trades, csa=csa)
    return cr.simulate_cube(market, netting_set, TIMES, n_paths, random_state=1, **settings)


@pytest.fixture(scope="module")
def margined():
    csa = cr.CSA(30, 5)
    cube = book(csa=csa, by_trade=True)
    return cube, cr.xva(cube, FULL), csa


@pytest.fixture(scope="module")
def bare():
    cube = book(by_trade=True)
    return cube, cr.xva(cube, BARE)


def test_the_base_gives_itself_back_even_from_a_file(margined, tmp_path):
    cube, base, _ = margined
    cr.save(base, tmp_path / "base")
    loaded = cr.load(tmp_path / "base")
    again = cr.xva(cube, FULL, base=loaded)
    assert again.held
    np.testing.assert_allclose(again.change_frame(), 0, atol=1e-10)
    np.testing.assert_allclose(again.paths["capital"], loaded.paths["capital"], atol=1e-6)
    assert loaded.trade_frame(stand_alone=False).equals(base.trade_frame(stand_alone=False))


@pytest.mark.parametrize("kind", ["rates", "spots", "volatilities"])
def test_bumps_of_any_small_size_and_sign_agree(margined, kind):
    _, base, csa = margined
    name = "FX USD" if kind == "volatilities" else "USD" if kind == "spots" else "EUR"
    slopes = []
    for size in (1e-5, -1e-5, 1e-7):
        bumped = book(cr.Stress(**{kind: {name: size}}).market(MARKET), csa=csa)
        slopes.append(cr.xva(bumped, FULL, base=base).change_frame() / size)
    for other in slopes[1:]:
        slack = 0.05 * slopes[0].value.abs() + 0.1 * slopes[0].error
        assert ((other.value - slopes[0].value).abs() <= slack).all()


def test_a_tiny_bump_sees_the_paths_that_cross_an_exercise_boundary():
    """Once exercised, the swap is exposed however little it was then worth."""
    market, terms = cr.Market({"EUR": MARKET.rates["EUR"]}), cr.Terms(counterparty_hazard=0.02)
    trades = [cr.Swaption("EUR", 0.0305, 0.25, 2, notional=1e4)]

    def cube(size):
        return book(cr.Stress(rates={"EUR": size}).market(market), trades, n_paths=8000)

    base = cr.xva(cube(0.0), terms)
    wide = (cr.xva(cube(1e-3), terms).cva - cr.xva(cube(-1e-3), terms).cva) / 2e-3
    for size in (1e-8, -1e-4):
        slope = (cr.xva(cube(size), terms, base=base).cva - base.cva) / size
        assert slope == pytest.approx(wide, rel=0.04)
    early = [cr.BermudanOption("USD", 0.9, [1, 2])]
    base = cr.xva(book(trades=early, n_paths=100), terms)
    with pytest.warns(cr.DataWarning, match="exercise boundary"):
        cr.sensitivities(book(trades=early, n_paths=100), terms, base=base, risks="FX delta")


def test_held_capital_moves_as_the_lattices_does():
    cube, terms = forward.simulate(20_000, 3), {"funding_spread": 0.01, "hurdle_rate": 0.1}
    cube = replace(cube, maturity=3.0)
    table = cr.sensitivities(cube, cr.Terms(counterparty_hazard=0.01, **terms), buckets=[1, 2])
    assert list(table.loc["credit spread", "counterparty"].index) == ["0-1y", "1-2y", "2y+"]
    for risk, move in (("credit spread", [1e-4 / 0.6, 0]), ("funding spread", [0, 1e-4])):
        up, down = (forward.lattice(*(0.01 + s * np.array(move)), 0.1) for s in (5, -5))
        for name in up:
            found, exact = table.loc[risk, name].sum(), (up[name] - down[name]) / 10
            assert found == pytest.approx(exact, rel=0.1, abs=2e-4 * up[name]), (risk, name)


def test_deltas_and_vegas_of_a_call_match_closed_forms():
    market = cr.Market(
        {"EUR": 0.0}, assets={"S": cr.BlackScholes(100, 0.2), "T": cr.BlackScholes(1, 1)}
    )
    cube = book(market, [cr.EuropeanOption("S", 100, 2)], n_paths=8000)
    table = cr.sensitivities(cube, cr.Terms(counterparty_hazard=0.02), buckets=[5])
    d, lost = 0.1 * np.sqrt(2), 0.6 * -np.expm1(-0.04)
    exact = {
        ("credit spread", "counterparty", "0y+"): 1e-4 * 2 * np.exp(-0.04) * cube.value_today,
        ("rate delta", "EUR", "0y+"): lost * 1e-4 * 200 * norm.cdf(-d),
        ("equity delta", "S", ""): lost * norm.cdf(d),
        ("vega", "S", ""): lost * np.sqrt(2) * norm.pdf(d),
    }
    assert list(table.index) == list(exact)
    assert (abs(table.cva - list(exact.values())) < 3.5 * table.cva_error).all()
    assert (table.cva_error < 0.03 * table.cva).all()


def test_a_large_change_is_noticed_and_fitted_afresh(bare):
    cube, base = bare
    stressed = replace(BARE, counterparty_hazard=0.06)
    with pytest.warns(cr.DataWarning, match="chance of default has moved"):
        result = cr.xva(cube, stressed, base=base)
    assert (result.held, result.kva) == (False, cr.xva(cube, stressed).kva)
    scenarios = {"crisis": cr.Stress(counterparty_spread=0.024), "terms": stressed}
    table = cr.sensitivities(cube, BARE, base=base, scenarios=scenarios, risks=())
    np.testing.assert_allclose(table.kva, result.kva - base.kva, rtol=1e-3)
    assert not table.held.any()
    with pytest.warns(cr.DataWarning, match="value has moved"):
        cr.xva(cr.simulate_cube(MARKET, TRADES, TIMES, 1500, random_state=2), BARE, base=base)
    with pytest.raises(cr.InputError, match="1,000 paths"):
        cr.xva(cube.take_paths(slice(1000)), BARE, base=base)


def test_a_moderate_change_is_near_a_full_run(bare):
    base = bare[1]
    moved = book(cr.Stress(rates={"EUR": 5e-4}, spots={"USD": 0.005}).market(MARKET))
    held, cold = cr.xva(moved, BARE, base=base), cr.xva(moved, BARE)
    assert held.held
    change = (cold.to_frame() - base.to_frame()).value
    np.testing.assert_allclose(held.change_frame().value, change, rtol=0.1)


def test_your_own_cube_needs_bumped_cubes_for_the_market():
    cube, terms = (
        replace(forward.simulate(500, 0), maturity=3.0),
        cr.Terms(counterparty_hazard=0.01),
    )
    table = cr.sensitivities(
        cube, terms, scenarios={"x1.01": replace(cube, values=1.01 * cube.values)}
    )
    assert table.cva["scenario"].item() == pytest.approx(0.01 * cr.xva(cube, terms).cva)
    for bad in {"risks": ["vega"]}, {"scenarios": {"fall": cr.Stress(spots={"S": -0.1})}}:
        with pytest.raises(cr.InputError, match="give that cube as a scenario"):
            cr.sensitivities(cube, terms, **bad)


def test_a_new_trade_is_valued_alone_and_gives_what_the_whole_set_would(margined, monkeypatch):
    cube, base, csa = margined
    new = cr.FXForward("USD", 0.89, 1.3, 100)
    whole = cr.xva(book(trades=[*TRADES, new], csa=csa), FULL, base=base)
    monkeypatch.setattr(cr.Swap, "value", None)
    added = cr.incremental_xva(cube, new, base)
    assert added.held
    np.testing.assert_allclose(added.change_frame(), whole.change_frame(), rtol=1e-6)
    with pytest.raises(cr.InputError, match="not the result of this cube"):
        cr.incremental_xva(cube, new, added)


def test_margin_follows_an_unrelated_trade_by_its_variance():
    market = cr.Market(
        {"EUR": 0, "USD": 0, "GBP": 0}, fx=dict.fromkeys(("USD", "GBP"), cr.BlackScholes(1, 0.05))
    )
    cube = book(market, [cr.FXForward("USD", 1, 2)], n_paths=4000)
    base = cr.xva(cube, cr.Terms(margin_spread=0.01, initial_margin="posted"))
    value, error = (
        cr.incremental_xva(cube, cr.FXForward("GBP", 1, 2, 0.25), base).change_frame().loc["mva"]
    )
    assert abs(value - (np.hypot(1, 0.25) - 1) * base.mva) < 3 * error < 0.025 * base.mva


def test_a_trade_that_outlives_the_set_gets_margin_and_capital_of_its_own():
    market = cr.Market({"EUR": 0, "USD": 0}, fx={"USD": cr.BlackScholes(1, 0.1)})
    cube, new = book(market, [cr.FXForward("USD", 1, 0.9)]), cr.FXForward("USD", 1, 2, 0.05)
    terms = replace(FULL, initial_margin="posted")
    added = cr.incremental_xva(cube, new, cr.xva(cube, terms))
    assert not added.held
    exact = 0.01 * 0.05 * 2 * 0.1 * np.sqrt(14 / 365) * norm.ppf(0.99)
    assert added.change_frame().value["mva"] == pytest.approx(exact, rel=0.15)
    assert added.paths["capital"][5].mean() > 0


def test_your_own_cube_takes_a_trades_cube():
    cube, terms = (
        replace(forward.simulate(300, 0), maturity=3.0),
        cr.Terms(counterparty_hazard=0.01),
    )
    base = cr.xva(cube, terms)
    assert cr.incremental_xva(cube, cube, base).cva == pytest.approx(2 * base.cva)
    secured = cube.with_csa(cr.CSA())
    with pytest.raises(cr.InputError, match="give its csa"):
        cr.incremental_xva(secured, cube, base)
    doubled = cr.incremental_xva(secured, cube, cr.xva(secured, terms), csa=cr.CSA())
    assert doubled.change_frame().value["cva"] == pytest.approx(doubled.cva / 2)


@pytest.mark.parametrize("with_margin", [False, True])
def test_euler_shares_are_derivatives_and_add_up(with_margin):
    csa, terms = (cr.CSA(), FULL) if with_margin else (None, BARE)
    cube = book(csa=csa, by_trade=True)
    base = cr.xva(cube, terms)
    shares, totals = base.trade_frame(stand_alone=False), base.to_frame().value
    np.testing.assert_allclose(shares.sum(), totals, rtol=1e-9, atol=1e-12)
    grown = cr.incremental_xva(cube, replace(TRADES[2], quantity=1.5, name="more"), base)
    gaps = shares.loc["option"] - 1000 * grown.change_frame().value
    assert (gaps.abs() <= 0.04 * totals.abs() + 1e-9).all(), gaps / totals


def test_stand_alone_figures_are_each_trades_own(bare):
    table = bare[1].trade_frame()
    with warnings.catch_warnings(action="ignore"):
        alone = cr.xva(book(trades=TRADES[1:2]), BARE)
    assert table.stand_alone_kva["swaption"] == pytest.approx(alone.kva)
    assert table.stand_alone_cva.sum() > table.cva.sum()
    with pytest.raises(cr.InputError, match="by_trade=True"):
        alone.trade_frame()


def test_shares_under_a_threshold_add_up_on_any_paths(margined):
    result = cr.xva(margined[0].take_paths(slice(400)), BARE)
    np.testing.assert_allclose(result.trade_frame(False).sum(), result.to_frame().value, atol=1e-12)


def test_values_by_trade_of_your_own_are_shared_by_hand():
    parts = {"a": np.array([[3.0, -1]]), "b": np.array([[-1.0, -2]])}
    cube = cr.Cube([1], sum(parts.values()), by_trade=parts, maturity=1)
    table = cr.xva(cube, cr.Terms(counterparty_hazard=0.1)).trade_frame() / (0.6 * -np.expm1(-0.1))
    np.testing.assert_allclose(
        table[["cva", "stand_alone_cva"]], [[1.5, 1.5], [-0.5, 0]], atol=1e-8
    )
    with pytest.raises(cr.InputError, match="add up"):
        replace(cube, values=2 * cube.values)


def test_held_capital_follows_funding_where_nothing_defaults():
    cube = replace(forward.simulate(20_000, 3), maturity=3.0)
    terms = cr.Terms(funding_spread=0.02, hurdle_rate=0.1)
    slopes = cr.sensitivities(cube, terms, risks="funding spread", buckets=[9])
    up, down = (forward.lattice(0.0, 0.02 + step, 0.1) for step in (1e-3, -1e-3))
    for name in ("fva", "kva", "capital"):
        assert slopes[name].item() == pytest.approx((up[name] - down[name]) / 20, rel=0.05)


def test_a_basis_point_on_no_hazard_at_all_is_fitted_afresh():
    cube, terms = book(n_paths=400), cr.Terms(funding_spread=0.01, hurdle_rate=0.1)
    row = cr.sensitivities(cube, terms, risks="credit spread", buckets=[9]).iloc[0]
    moved = cr.xva(cube, replace(terms, counterparty_hazard=1e-4 / 0.6))
    assert (row.held, row.kva) == (False, pytest.approx(moved.kva - cr.xva(cube, terms).kva))
