"""Adjustments on simulated cubes are integrals over time, whatever the dates."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import condrisk as cr

DAYS_14, RATE, VOLATILITY = 14 / 365, 0.02, 0.2
EQUITY = cr.Market({"EUR": RATE}, assets={"S": cr.BlackScholes(100, VOLATILITY)})
RATES = cr.Market({"EUR": cr.HullWhite(0.03, 0.03, 0.01)})
FX = cr.Market({"EUR": 0.0, "USD": 0.0}, fx={"USD": cr.BlackScholes(1.0, 0.1)})
CREDIT = cr.Terms(counterparty_hazard=0.02, own_hazard=0.01)
QUARTERS = np.arange(1, 5) / 4


def simulated(market, trades, times, n_paths=4000, csa=None, **settings):
    book = cr.NettingSet(trades, csa=csa)
    return cr.simulate_cube(market, book, times, n_paths, random_state=0, **settings)


def near(result, name, exact, slack=0.005):
    value, error = getattr(result, name), getattr(result, f"{name}_error")
    assert abs(value - exact) < 3.5 * error + slack * abs(exact), (name, value, exact)


@pytest.mark.parametrize("expiry", [0.3, 0.77, 1.0])
def test_an_option_is_exposed_until_it_expires_and_never_a_liability(expiry):
    cube = simulated(EQUITY, [cr.EuropeanOption("S", 100, expiry)], QUARTERS, 20_000)
    terms = replace(CREDIT, funding_spread=0.01, lending_spread=0.005)
    result = cr.xva(cube, terms)
    near(result, "cva", 0.6 * cube.value_today * -np.expm1(-0.02 * expiry))
    near(result, "fca", 0.01 * cube.value_today * -np.expm1(-0.03 * expiry) / 0.03)
    assert (result.dva, result.fba, result.integration) == (0, 0, "sampled")


def test_a_forward_on_one_long_step_has_the_exposure_of_the_whole_step():
    result = cr.xva(simulated(FX, [cr.FXForward("USD", 1.0, 2.0)], [2.0], 20_000), CREDIT)

    def loss(t):
        return 0.6 * 0.02 * np.exp(-0.02 * t) * (2 * norm.cdf(0.05 * np.sqrt(t)) - 1)

    near(result, "cva", quad(loss, 0, 2)[0], slack=0.01)


@pytest.mark.parametrize("csa", [None, cr.CSA(), cr.CSA(10, 2, 10 / 365)], ids=repr)
def test_where_the_dates_fall_does_not_matter(csa):
    swap = [cr.Swap("EUR", 0.0305, 1.5, notional=1e4)]
    terms = replace(CREDIT, funding_spread=0.01, hurdle_rate=0.1)
    grids = [np.arange(1, 8) / 4 - days / 365 for days in (0, 1, 50)] + [np.arange(1, 41) / 26]
    *coarse, fine = (cr.xva(simulated(RATES, swap, t, csa=csa), terms).to_frame() for t in grids)
    for frame in coarse:
        np.testing.assert_allclose(frame.value, fine.value, rtol=0.1)


@pytest.mark.parametrize("quantity", [1, -1])
@pytest.mark.parametrize("days", [14, 28])
def test_margin_is_set_at_the_last_call_and_covers_the_move_that_follows(quantity, days):
    """A forward's 14-day margin has a closed form, and so has what it leaves of any period."""
    csa, trade = cr.CSA(margin_period=days / 365), cr.FXForward("USD", 1.0, 3.0, quantity)
    cube = replace(simulated(FX, [trade], QUARTERS, 30_000, csa), maturity=1.0)
    short, long = 0.1 * np.sqrt([DAYS_14, days / 365])
    strike = np.exp(quantity * norm.ppf(0.99) * short - short**2 / 2)
    margin = quantity * (strike - 1) * cube.factors["FX USD"]
    result = cr.xva(cube, replace(CREDIT, initial_margin="received"), margin=margin)
    d = quantity * (-np.log(strike) / long + np.array([long, -long]) / 2)
    left = quantity * (norm.cdf(d[0]) - strike * norm.cdf(d[1]))
    near(result, "cva", 0.6 * left * -np.expm1(-0.02))
    assert (result.paths["exposure"] > 0).mean() == pytest.approx(norm.cdf(d[1]), rel=0.1)


def test_a_payment_in_the_margin_period_is_at_risk_only_if_it_is_made():
    certain = cr.Market({"EUR": 0.0})
    swap, terms = [cr.Swap("EUR", 0.05, 1.0, notional=1e4)], cr.Terms(counterparty_hazard=0.001)
    paid, withheld = (
        cr.xva(simulated(certain, swap, [0.4, 1.3], csa=cr.CSA(trade_flows=flows)), terms)
        for flows in ("paid", "withheld")
    )
    near(paid, "cva", 0.6 * 0.001 * DAYS_14 * 500)
    assert withheld.cva == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("csa", "balances"),
    [
        (cr.CSA(10, own_threshold=2), [0, 10, -18, -3]),
        (cr.CSA(variation_margin="received"), [5, 20, 0, 0]),
        (cr.CSA(3, variation_margin="posted"), [0, 0, -17, -2]),
        (cr.CSA(10, independent_amount=8), [3, 18, -2, 0]),
        (cr.CSA(0, 16, own_minimum_transfer=1), [0, 20, -20, -20]),
    ],
)
def test_balances_by_hand(csa, balances):
    assert [held[0] for held in csa.balances(np.array([[5.0], [20], [-20], [-5]]))] == balances


def test_a_one_way_csa_protects_one_party_and_costs_its_spread():
    call, terms = [cr.EuropeanOption("S", 100, 1.0)], replace(CREDIT, collateral_spread=0.002)
    bare, theirs, ours = (
        cr.xva(simulated(EQUITY, call, QUARTERS, csa=csa), terms)
        for csa in (None, cr.CSA(variation_margin="received"), cr.CSA(variation_margin="posted"))
    )
    assert theirs.cva < 0.15 * bare.cva
    assert ours.cva == pytest.approx(bare.cva * (1 - DAYS_14), rel=0.02)
    near(theirs, "colva", 0.002 * bare.cva / 0.6 / 0.02, slack=0.01)
    assert bare.colva == ours.colva == 0


def test_your_own_cube_keeps_the_end_rule_unless_another_is_asked_for():
    cube = cr.Cube([1, 2], [[10, -20], [30, 0]], value_today=2.0, maturity=2)
    terms, chances = cr.Terms(counterparty_hazard=0.1), -np.diff(np.exp([0, -0.1, -0.2]))
    assert cr.xva(cube, terms).cva == pytest.approx(0.6 * chances @ [5, 15])
    both = cr.xva(cube, replace(terms, integration="trapezoid"))
    assert both.cva == pytest.approx(0.6 * chances @ [3.5, 10])


def test_a_cube_forgets_its_simulation_only_when_a_grid_is_replaced():
    cube = simulated(EQUITY, [cr.EuropeanOption("S", 100, 1.0)], QUARTERS, 400, cr.CSA(1.0))
    same = pickle.loads(pickle.dumps(cube)), replace(cube, netting_set="A")
    assert {cr.xva(copy, CREDIT).cva for copy in same} == {cr.xva(cube, CREDIT).cva}
    halves = [cr.xva(cube.take_paths(slice(k, None, 2)), CREDIT).cva for k in (0, 1)]
    assert np.mean(halves) == pytest.approx(cr.xva(cube, CREDIT).cva)
    changed = replace(cube, collateralised=2 * cube.values, maturity=0.0)
    assert cr.xva(changed, CREDIT).integration == "end"


def own_forward():
    cube = simulated(FX, [cr.FXForward("USD", 1.0, 3.0)], QUARTERS, csa=cr.CSA())
    grids = {name: getattr(cube, name) for name in ("close_out", "flows", "collateralised")}
    return cr.Cube(cube.times, cube.values, cube.factors, **grids, maturity=1.0)


def test_collateral_that_lags_its_margin_warns_and_with_csa_mends_it():
    cube, terms = own_forward(), replace(CREDIT, initial_margin="received")
    margin = 0.1 * np.sqrt(DAYS_14) * cube.factors["FX USD"]
    with pytest.warns(cr.DataWarning, match="with_csa"):
        cr.xva(cube, terms, margin=margin)
    with warnings.catch_warnings(action="error"):
        mended = cr.xva(cube.with_csa(cr.CSA()), terms, margin=margin)
    np.testing.assert_allclose(mended.paths["exposure"], np.maximum(cube.margin_pnl() - margin, 0))


def test_dates_that_stop_short_warn():
    swap = [cr.Swap("EUR", 0.03, 2.0)]
    with pytest.warns(cr.HorizonWarning, match="end at 1 years, but its trades run to 2"):
        cr.xva(simulated(RATES, swap, QUARTERS, 200), CREDIT)
    with pytest.warns(cr.HorizonWarning, match="give the cube's maturity"):
        cr.xva(replace(own_forward(), maturity=None), CREDIT)
    with warnings.catch_warnings(action="error"):
        cr.xva(simulated(RATES, swap, 2 * QUARTERS - 1 / 365, 200), CREDIT)


def test_trades_that_end_before_any_margin_is_known_warn():
    cube = simulated(EQUITY, [cr.EuropeanOption("S", 100, 0.1)], QUARTERS, 200, cr.CSA())
    with pytest.warns(cr.DataWarning, match="earlier dates"):
        cr.xva(cube, replace(CREDIT, margin_spread=0.01))


def test_a_margin_horizon_scales_a_monthly_grids_margin():
    months, trade = np.arange(1, 13) / 12, [cr.FXForward("USD", 1.0, 1.0)]
    cube = simulated(FX, trade, months, 1000, margin_period=None)
    terms = cr.Terms(margin_spread=0.01, initial_margin="posted")
    with pytest.warns(cr.DataWarning, match="horizon"):
        cr.xva(cube, terms, margin=cr.DynamicMargin(method="polynomial"))
    terms = replace(terms, margin_horizon=DAYS_14)
    result = cr.xva(cube, terms, margin=cr.DynamicMargin(method="polynomial"))
    near(result, "mva", 0.01 * 0.1 * np.sqrt(DAYS_14) * norm.ppf(0.99), slack=0.03)


def test_pathwise_cva_multiplies_hazard_and_exposure():
    cir = cr.CIR(0.04, 0.4, 0.03, 0.15)
    market = cr.Market({"EUR": RATE}, assets=EQUITY.assets, credit={"C": cir})
    cube = simulated(market, [cr.EuropeanOption("S", 105, 3.0)], np.arange(1, 7) / 2, 8000)
    learned = cr.xva(cube, cr.Terms(counterparty_hazard="intensity C")).paths["cva"][3]
    alive = [replace(cir, intensity=h).survival(1.0) for h in cube.factors["intensity C"][3]]
    exact = 0.6 * cube.values[3] * (1 - np.array(alive))
    assert np.sqrt(np.mean((learned - exact) ** 2)) < 0.1 * exact.mean()


@pytest.mark.parametrize("sampling", ["pseudo", "antithetic"])
def test_errors_allow_for_how_paths_are_drawn(sampling):
    def result(seed):
        trade, terms = cr.FXForward("USD", 0.8, 0.25), cr.Terms(counterparty_hazard=0.02)
        cube = cr.simulate_cube(FX, [trade], [0.25], 256, sampling=sampling, random_state=seed)
        return cr.xva(cube, terms).to_frame().loc["cva"]

    values, errors = np.transpose([result(seed) for seed in range(40)])
    assert 0.7 < values.std() / errors.mean() < 1.4


def test_a_margin_that_is_stale_beside_a_threshold_warns():
    call, terms = [cr.EuropeanOption("S", 100, 1.0)], replace(CREDIT, initial_margin="received")
    coarse, fine, tight = (
        simulated(EQUITY, call, times, 300, csa)
        for times, csa in (
            (QUARTERS, cr.CSA(10)),
            (np.arange(1, 105) / 104, cr.CSA(10)),
            (QUARTERS, cr.CSA()),
        )
    )
    with pytest.warns(cr.DataWarning, match="more dates"):
        cr.xva(coarse, terms, margin=np.sqrt(coarse.values))
    with warnings.catch_warnings(action="error"):
        for cube in fine, tight:
            cr.xva(cube, terms, margin=np.sqrt(cube.values))


def test_a_set_with_full_collateral_needs_no_funding():
    cube = simulated(EQUITY, [cr.EuropeanOption("S", 100, 1.0)], QUARTERS, csa=cr.CSA())
    assert cr.xva(cube, replace(CREDIT, funding_spread=0.01, hurdle_rate=0.1)).fva == 0
