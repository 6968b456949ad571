import array_api_strict as strict
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from condrisk._backend import to_host
from condrisk.errors import InputError
from condrisk.scenarios import CIR, BlackScholes, Curve, HullWhite, Market
from condrisk.scenarios._curves import as_curve
from condrisk.scenarios._normal import normal_cdf
from tests.scenarios.markets import assert_mean, credit_market, global_market


def test_curve_integrates_its_pieces_and_extends_the_last():
    curve = Curve([1, 3], [0.01, 0.03])
    np.testing.assert_allclose(curve.integral([0, 0.5, 1, 2, 5]), [0, 0.005, 0.01, 0.04, 0.13])
    assert as_curve(0.02, "hazard").integral(7) == pytest.approx(0.14)
    with pytest.raises(InputError, match="hazard must be a finite number or a Curve"):
        as_curve("2%", "hazard")


def test_portable_normal_cdf_matches_scipy():
    z = np.linspace(-30, 30, 2001)
    np.testing.assert_allclose(to_host(normal_cdf(strict.asarray(z))), ndtr(z), rtol=1e-11)


@pytest.mark.parametrize("times", [[5.0], [0.3, 1.0, 2.2, 5.0]])
def test_deflated_prices_are_martingales_whatever_the_step(times):
    market = global_market()
    paths = market.simulate(times, 2**15, sampling="sobol", random_state=0)
    deflator, fx = 1 / paths.factor("numeraire", 5), paths.factor("FX USD", 5)
    euro = market.rates["EUR"].curve
    for sample, truth in [
        (deflator, np.exp(-euro.integral(5))),
        (deflator * paths.bond("EUR", 5, 12), np.exp(-euro.integral(12))),
        (deflator * fx, 0.9 * np.exp(-0.2)),
        (deflator * fx * paths.bond("USD", 5, 9), 0.9 * np.exp(-0.36)),
        (deflator * fx * paths.factor("A", 5), 90 * np.exp(-0.1)),
        (deflator * paths.factor("B", 5), 50),
    ]:
        assert sample.mean() == pytest.approx(truth, rel=5e-4)


@pytest.mark.parametrize("speed", [0, 1e-7, 0.003, 0.1, 50])
def test_bank_account_has_its_exact_variance(speed):
    model = HullWhite(0.02, speed, 0.01)
    truth = quad(lambda u: (0.01 * model.duration(u)) ** 2, 0, 30, points=[0.1, 1])[0]
    market = Market({"EUR": model}, assets={"A": BlackScholes(1, 0)})
    assert market.log_variance("A", 30) == pytest.approx(truth, rel=1e-8)
    assert model.shift_integral(0, 30) - 0.6 == pytest.approx(truth / 2, rel=1e-7)


@pytest.mark.parametrize("correlation", [-1, 0.6, 1])
def test_assets_have_their_correlation(correlation):
    assets = {"A": BlackScholes(1, 0.2), "B": BlackScholes(1, 0.4)}
    market = Market({"EUR": 0.02}, assets=assets, correlations={("A", "B"): correlation})
    returns = np.log(market.simulate([2], 2**13, sampling="sobol", random_state=0).state(2)[:, 1:3])
    expected = [[0.08, 0.16 * correlation], [0.16 * correlation, 0.32]]
    np.testing.assert_allclose(np.cov(returns.T), expected, rtol=3e-3)


@pytest.mark.parametrize("model", [CIR(0.02, 0.5, 0.04, 0.1), CIR(0.0, 0.3, 0.05, 0.6)])
def test_survival_matches_the_cir_bond(model):
    paths = Market({"EUR": 0.0}, credit={"C": model}).simulate([3], 20_000, random_state=0)
    assert paths.factor("intensity C", 3).min() >= 0
    assert_mean(paths.factor("survival C", 3), model.survival(3))
    mean = model.long_run + (model.intensity - model.long_run) * np.exp(-3 * model.mean_reversion)
    assert_mean(paths.factor("intensity C", 3), mean)


def test_intensity_follows_a_correlated_asset():
    market = Market(
        {"EUR": 0.0},
        assets={"A": BlackScholes(1, 0.2)},
        credit={"C": CIR(0.04, 0.5, 0.04, 0.1)},
        correlations={("A", "intensity C"): -0.7},
    )
    state = market.simulate([0.1], 10_000, random_state=0).state(0.1)
    assert np.corrcoef(state[:, 1], state[:, 2])[0, 1] == pytest.approx(-0.7, abs=0.02)


def test_a_restart_continues_the_same_paths():
    market, rng = credit_market(), np.random.default_rng(0)
    whole = market.simulate([1, 2], 50, random_state=0)
    middle = market.simulate([1], 50, random_state=rng).state(1)
    rest = market.simulate([2], start=1, state=middle, random_state=rng)
    np.testing.assert_allclose(rest.state(2), whole.state(2), rtol=1e-12)


@pytest.mark.parametrize("sampling", ["pseudo", "antithetic", "sobol"])
def test_states_do_not_depend_on_the_other_times(sampling):
    market, times = credit_market(), [1 / 12, 0.7, 2.0]
    more = sorted([*times, 0.01, 1 / 12 + 1e-6, 0.69, 1.0, 2.001, 7.3])
    few, many = (market.simulate(t, 64, sampling=sampling, random_state=3) for t in (times, more))
    for t in times:
        np.testing.assert_array_equal(few.state(t), many.state(t))


def test_moves_between_any_times_are_independent_and_of_the_right_size():
    market = Market({"EUR": HullWhite(0.02, 0.1, 0.01)}, assets={"A": BlackScholes(1, 0.2)})
    times = np.array([0.0, 1 / 12, 1 / 12 + 1e-3, 0.1, 0.25, 1.0, 1.0 + 1 / 365, 2.3])
    paths = market.simulate(times[1:], 20_000, random_state=0)
    deflated = [paths.factor("A", t) / paths.factor("numeraire", t) for t in times]
    moves = np.diff(np.log(deflated), axis=0) / (0.2 * np.sqrt(np.diff(times))[:, None])
    np.testing.assert_allclose(np.cov(moves), np.eye(len(moves)), atol=0.035)


def test_antithetic_paths_are_adjacent_mirror_images():
    market = Market({"EUR": 0.02}, assets={"A": BlackScholes(1, 0.2)})
    returns = np.log(market.simulate([1, 2], 7, sampling="antithetic").factor("A", 2))
    np.testing.assert_allclose(returns[0:6:2] + returns[1::2], 0, atol=1e-12)


@pytest.mark.parametrize("sampling", ["pseudo", "antithetic", "sobol"])
def test_a_market_without_risk_grows_at_its_rate(sampling):
    paths = Market({"EUR": 0.03}).simulate([2], 3, sampling=sampling)
    np.testing.assert_allclose(paths.factor("numeraire", 2), np.exp(0.06))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: global_market(fx={}), "fx must hold exactly"),
        (lambda: global_market(correlations={("A", "Z"): 0.1}), "got 'Z'"),
        (lambda: global_market(correlations={("A", "B"): 1, ("B", "FX USD"): 1}), "contradict"),
        (lambda: global_market(assets={"USD": BlackScholes(1, 0.1)}), "taken"),
        (lambda: HullWhite(2.5), "0.02 is 2%"),
        (lambda: global_market().simulate([2, 1], 5), "increasing"),
        (lambda: global_market().simulate([2], 5, start=1), "state must be given"),
        (lambda: global_market().simulate([2], state=np.ones((4, 2))), "columns"),
        (lambda: global_market().simulate([2], state=np.zeros((4, 6))), "positive"),
        (lambda: global_market().simulate([2], 10**13), "GiB"),
        (lambda: global_market().simulate([2], 5).state(1), "no state at time 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
