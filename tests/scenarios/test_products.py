import array_api_strict as strict
import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from condrisk._backend import Backend
from condrisk.errors import InputError
from condrisk.scenarios import (
    CIR,
    CSA,
    BermudanOption,
    BlackScholes,
    EuropeanOption,
    FXForward,
    HullWhite,
    Market,
    NettingSet,
    Swap,
    Swaption,
    simulate_cube,
)
from tests.scenarios.markets import assert_mean, credit_market, cube_on, global_market

TRADES = [
    Swap("EUR", 0.02, 4),
    Swap("USD", 0.03, 3.8, "receiver", start=0.4, floating_period=0.25),
    FXForward("USD", 0.85, 2.5),
    EuropeanOption("A", 105, 3),
    EuropeanOption("B", 50, 2, "put", -2),
    EuropeanOption("USD", 0.85, 3.5, "put"),
    Swaption("USD", 0.04, 1.5, 4.5),
    Swaption("EUR", 0.03, 2, 8, "receiver", -1, settlement="cash"),
    Swaption("EUR", -0.005, 2, 4, "receiver"),
    BermudanOption("A", 100, [1, 2, 3]),
    BermudanOption("USD", 0.85, [1, 2, 3], "call"),
]
EQUITY = Market({"EUR": 0.06}, assets={"A": BlackScholes(36, 0.2)})


def price(market, trade):
    return simulate_cube(market, [trade], [0.1], 1).value_today


def test_a_coupon_keeps_the_rate_fixed_between_dates():
    market, swap = global_market(), Swap("EUR", 0.0, 1.0, floating_period=0.5)
    paths = market.simulate([0.5, 0.8], 20, random_state=0)
    coupon = 1 / paths.bond("EUR", 0.5, 1) - 1
    cube = simulate_cube(market, [swap], [0.8], 20, margin_period=None, random_state=0)
    np.testing.assert_allclose(cube.values[0], coupon * paths.bond("EUR", 0.8, 1), atol=1e-14)


def test_margin_pnl_has_no_jump_at_a_payment():
    cube = simulate_cube(Market({"EUR": 0.0}), [Swap("EUR", 0.05, 2)], [0.99, 1.0], 2)
    np.testing.assert_allclose(cube.flows[:, 0], [-0.05, 0])
    np.testing.assert_allclose(cube.margin_pnl(), 0, atol=1e-15)


def test_swaptions_without_volatility_are_worth_their_swap():
    market = Market({"EUR": 0.03})
    swap = Swap("EUR", 0.02, 5, start=1)
    assert price(market, Swaption("EUR", 0.02, 1, 5)) == pytest.approx(price(market, swap))
    assert price(market, Swaption("EUR", 0.02, 1, 5, "receiver")) == 0


def test_variation_margin_follows_threshold_and_minimum_transfer():
    values = np.array([[5.0], [12], [14], [16], [-20], [0]])
    assert [held[0] for held in CSA(10, 3).balances(values)] == [0, 0, 4, 4, -10, 0]


def test_collateral_lags_by_the_margin_period():
    netting_set = NettingSet([EuropeanOption("A", 36, 2)], "CPTY", CSA(margin_period=0.25))
    cube = simulate_cube(EQUITY, netting_set, [0.1, 0.35, 0.6], 30, random_state=0)
    np.testing.assert_allclose(cube.collateralised[0], cube.values[0] - cube.value_today)
    np.testing.assert_allclose(cube.collateralised[1:], np.diff(cube.values, axis=0))
    assert (cube.netting_set, list(cube.factors)) == ("CPTY", ["A"])


def test_a_cube_is_the_same_on_another_device():
    trades = [*TRADES[:3], TRADES[5], TRADES[6], BermudanOption("A", 100, [0.5, 2])]
    market, book = credit_market(), NettingSet(trades, csa=CSA(1, 0.5))
    ours = cube_on(Backend(strict, strict.Device("device1")), market, book, [0.3, 0.6], 64)
    host = simulate_cube(market, book, [0.3, 0.6], 64, random_state=0)
    for name in ("values", "close_out", "flows", "collateralised"):
        np.testing.assert_allclose(getattr(ours, name), getattr(host, name), atol=1e-5)
    np.testing.assert_allclose(
        ours._simulated.marks.within, host._simulated.marks.within, atol=1e-5
    )
    np.testing.assert_allclose(ours.factors["intensity Bank"], host.factors["intensity Bank"])


def test_a_restarted_market_is_an_inner_simulation():
    market, call = global_market(), EuropeanOption("A", 100, 2)
    outer = market.simulate([1], 3, random_state=0)
    for state, truth in zip(outer.state(1), call.value(outer, 1), strict=True):
        inner = market.simulate([2], 20_000, start=1, state=state, random_state=1)
        ((_, payoff),) = call.cash_flows(inner)
        assert_mean(payoff * inner.factor("numeraire", 1) / inner.factor("numeraire", 2), truth)


def test_a_bermudan_is_worthless_once_exercised():
    put = BermudanOption("A", 40, [0.25, 0.5, 0.75, 1])
    cube = simulate_cube(EQUITY, [put], [0.2, 0.3, 0.6], 4000, margin_period=None, random_state=0)
    exercised = cube.flows[0] > 0
    assert 0.2 < exercised.mean() < 0.9
    assert not cube.values[1:, exercised].any()
    assert (cube.values[1, ~exercised] > 0).all()


def test_a_bermudan_that_outlives_the_dates_leaves_other_trades_alone():
    swap, call = Swap("EUR", 0.05, 3), BermudanOption("A", 36, [1, 2.2], "call")
    both = simulate_cube(EQUITY, [swap, call], [0.3], 100).value_today
    assert both == pytest.approx(price(EQUITY, swap) + price(EQUITY, call.european))


def test_a_bermudan_call_without_dividends_is_european():
    cube = simulate_cube(EQUITY, [BermudanOption("A", 36, [0.5, 1], "call")], [0.3], 500)
    assert cube.value_today == pytest.approx(price(EQUITY, EuropeanOption("A", 36, 1)))


def test_a_bermudan_clones_the_regressor_it_is_given():
    tree = DecisionTreeRegressor(min_samples_leaf=200, random_state=0)
    ours, default = (
        simulate_cube(
            EQUITY,
            [BermudanOption("A", 40, [0.3, 0.6, 1], regressor=r)],
            [0.5],
            4000,
            random_state=0,
        ).value_today
        for r in (tree, None)
    )
    assert ours != default
    assert ours == pytest.approx(default, rel=0.005)
    assert not hasattr(tree, "tree_")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Swap("EUR", 0.02, 1, start=2), "maturity must be later than 2"),
        (lambda: Swaption("EUR", 3, 1, 2), "fixed_rate"),
        (lambda: BermudanOption("A", 1, [1], regressor=3), "fit and predict"),
        (lambda: NettingSet([]), "at least one"),
        (lambda: price(EQUITY, Swap("GBP", 0.02, 1, name="S1")), "'S1'.*'GBP'"),
        (lambda: CSA(margin_period=10), "in years"),
    ],
)
def test_bad_trades_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


class TestAgainstQuantLib:
    @pytest.fixture(autouse=True)
    def _quantlib(self):
        self.ql = ql = pytest.importorskip("QuantLib")
        self.today = ql.Date(1, 1, 2025)
        ql.Settings.instance().evaluationDate = self.today
        self.count = ql.Actual365Fixed()

    def date(self, t):
        return self.today + round(365 * t)

    def curve(self, rate):
        return self.ql.YieldTermStructureHandle(self.ql.FlatForward(self.today, rate, self.count))

    def process(self, spot, rate, dividend, volatility):
        ql = self.ql
        surface = ql.BlackConstantVol(self.today, ql.NullCalendar(), volatility, self.count)
        return ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            self.curve(dividend),
            self.curve(rate),
            ql.BlackVolTermStructureHandle(surface),
        )

    def put(self, strike, exercise, engine):
        option = self.ql.VanillaOption(
            self.ql.PlainVanillaPayoff(self.ql.Option.Put, strike), exercise
        )
        option.setPricingEngine(engine)
        return option.NPV()

    def test_bonds(self):
        level, duration = HullWhite(0.03, 0.1, 0.02).log_bond(2, 9)
        truth = self.ql.HullWhite(self.curve(0.03), 0.1, 0.02).discountBond(2, 9, 0.05)
        assert np.exp(level - duration * 0.05) == pytest.approx(truth, rel=1e-9)

    def test_cir_survival(self):
        truth = self.ql.CoxIngersollRoss(0.02, 0.04, 0.5, 0.1).discountBond(0, 7, 0.02)
        model = CIR(0.02, 0.5, 0.04, 0.1)
        assert model.survival(7) == pytest.approx(truth, rel=1e-9)

    @pytest.mark.parametrize("kind", ["payer", "receiver"])
    def test_swap_and_swaption(self, kind):
        ql, curve, calendar = self.ql, self.curve(0.03), self.ql.NullCalendar()
        dates = ql.Schedule([self.date(t) for t in range(2, 8)], calendar, ql.Unadjusted)
        tenor = ql.Period(365, ql.Days)
        index = ql.IborIndex(
            "", tenor, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, self.count, curve
        )
        side = ql.Swap.Payer if kind == "payer" else ql.Swap.Receiver
        swap = ql.VanillaSwap(side, 1, dates, 0.035, self.count, dates, index, 0, self.count)
        swap.setPricingEngine(ql.DiscountingSwapEngine(curve))
        swaption = ql.Swaption(swap, ql.EuropeanExercise(self.date(2)))
        swaption.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.1, 0.01)))
        market = Market({"EUR": HullWhite(0.03, 0.1, 0.01)})
        ours = price(market, Swap("EUR", 0.035, 7, kind, start=2))
        assert ours == pytest.approx(swap.NPV(), rel=1e-9)
        ours = price(market, Swaption("EUR", 0.035, 2, 7, kind))
        assert ours == pytest.approx(swaption.NPV(), rel=1e-6)

    def test_equity_option_with_random_rates(self):
        ql, rates = self.ql, self.ql.HullWhite(self.curve(0.03), 0.1, 0.02)
        engine = ql.AnalyticBSMHullWhiteEngine(0.4, self.process(100, 0.03, 0.01, 0.2), rates)
        market = Market(
            {"EUR": HullWhite(0.03, 0.1, 0.02)},
            assets={"A": BlackScholes(100, 0.2, 0.01)},
            correlations={("A", "rate EUR"): 0.4},
        )
        truth = self.put(110, ql.EuropeanExercise(self.date(5)), engine)
        assert price(market, EuropeanOption("A", 110, 5, "put")) == pytest.approx(truth, rel=1e-9)

    def test_fx_option(self):
        engine = self.ql.AnalyticEuropeanEngine(self.process(0.9, 0.02, 0.04, 0.1))
        truth = self.put(0.85, self.ql.EuropeanExercise(self.date(2)), engine)
        market = Market({"EUR": 0.02, "USD": 0.04}, fx={"USD": BlackScholes(0.9, 0.1)})
        assert price(market, EuropeanOption("USD", 0.85, 2, "put")) == pytest.approx(truth, 1e-9)

    def test_bermudan_today_and_along_paths(self):
        ql, dates = self.ql, [0.2, 0.4, 0.6, 0.8, 1.0]

        def truth(spot, ahead):
            engine = ql.FdBlackScholesVanillaEngine(self.process(spot, 0.06, 0, 0.2), 300, 400)
            return self.put(40, ql.BermudanExercise([self.date(t) for t in ahead]), engine)

        put = BermudanOption("A", 40, dates)
        cube = simulate_cube(EQUITY, [put], [0.2], 2**15, sampling="sobol", random_state=0)
        assert cube.value_today == pytest.approx(truth(36, dates), rel=1e-3)
        alive = np.flatnonzero(cube.values[0])[:20]
        truths = [truth(spot, dates[:-1]) for spot in cube.factors["A"][0, alive]]
        np.testing.assert_allclose(cube.values[0, alive], truths, atol=0.015)
