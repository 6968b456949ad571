"""HillTail against its formulas, and what it and NeuralTail both promise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from condrisk import HillTail, Linear, NeuralTail, RiskRegressor
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._hill import ESTIMATORS
from tests.outside import shared

FRECHET = stats.invweibull(3).rvs(2_000, random_state=0)
SIGNED = np.random.default_rng(0).standard_t(4, 2_000)
LEVELS = np.array([0.01, 0.6, 0.9, 0.99, 0.9999])
TAILS = [*(HillTail(estimator=name) for name in ESTIMATORS), NeuralTail()]


@pytest.fixture(params=TAILS, ids=repr)
def tail(request):
    return clone(request.param)


def risk(tail):
    return np.array([tail.value_at_risk(LEVELS), tail.expected_shortfall(LEVELS)])


def test_plain_hill_is_the_textbook_formula():
    top = np.sort(FRECHET)[::-1][:100]
    index = np.log(top).mean() - np.log(top[-1])
    var = top[-1] * (2_000 / 100 * 0.001) ** -index
    tail = HillTail(100).fit(FRECHET)
    assert_allclose([tail.shape_, tail.value_at_risk(0.999)], [index, var])
    assert_allclose(tail.expected_shortfall(0.999), var / (1 - index))


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_the_five_formulas(estimator):
    tail = HillTail(200, estimator=estimator).fit(FRECHET)
    x, ratio = np.sort(FRECHET)[::-1], 200 / (2_000 * 0.001)
    bias = tail.beta_ * 10**tail.rho_
    index = np.log(x[:200] / x[200]).mean() * (1 - bias / (1 - tail.rho_))
    if "weissman" in estimator:
        ratio *= np.exp(bias * (ratio**tail.rho_ - 1) / tail.rho_)
    base = x[:200].mean() if estimator.startswith("direct") else x[200] / (1 - index)
    assert (bias != 0) == ("corrected" in estimator)
    assert_allclose(tail.expected_shortfall(0.999), base * ratio**index)


def test_correction_removes_bias():
    losses = stats.fisk(2).rvs(50_000, random_state=1)  # index 0.5, rho -1, beta 1
    corrected = HillTail(12_000, estimator="indirect_corrected_hill").fit(losses)
    assert_allclose([corrected.rho_, corrected.beta_], [-1, 1], atol=0.35)
    assert abs(corrected.shape_ - 0.5) < abs(HillTail(12_000).fit(losses).shape_ - 0.5) / 2


def test_automatic_anchor_stops_at_drift():
    losses = stats.t(3).rvs(100_000, random_state=2)
    assert HillTail().fit(losses).shape_ == pytest.approx(1 / 3, abs=0.06)
    assert HillTail("bisection").fit(losses).shape_ > 0.5


def test_danish_fire_losses():
    losses = pd.read_csv(shared("data/series/danish.csv"))["loss"]
    assert 1.5 < 1 / HillTail(50).fit(losses).shape_ < 2


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize(
    "losses",
    [SIGNED, SIGNED.round(1), FRECHET, FRECHET[:11], stats.uniform.rvs(size=300, random_state=0)],
    ids=["signed", "tied", "positive", "tiny", "bounded"],
)
def test_every_level_is_served_in_order(tail, losses):
    tail.fit(losses)
    levels = np.r_[1e-300, np.arange(1, 4_000) / 4_000, 1 - np.geomspace(1e-4, 2e-16, 50)]
    var, es = tail.value_at_risk(levels), tail.expected_shortfall(levels)
    assert np.all(np.diff(var) >= 0)
    assert np.all(es[1:] >= es[:-1] - 1e-12)
    assert np.all(es >= var)
    assert np.all(tail.tail_probability(var + 1e-12) <= 1 - levels + 1e-9)
    assert_array_equal(tail.tail_probability([-np.inf, np.inf]), [1, 0])


def test_tail_probability_inverts_var(tail):
    assert_allclose(tail.fit(SIGNED).tail_probability(tail.value_at_risk(0.9999)), 1e-4)


@pytest.mark.parametrize("tail", [HillTail(), HillTail(estimator="indirect"), NeuralTail()])
def test_es_is_the_mean_of_var(tail):
    tail.fit(SIGNED)
    midpoints = (np.arange(400_000) + 0.5) / 400_000
    means = [tail.value_at_risk(a + (1 - a) * midpoints).mean() for a in LEVELS]
    assert_allclose(tail.expected_shortfall(LEVELS), means, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e6), (3, -50)])
def test_units_and_location(tail, factor, shift):
    expected = risk(tail.fit(SIGNED))
    assert_allclose((risk(tail.fit(factor * SIGNED + shift)) - shift) / factor, expected, rtol=1e-4)


def test_origin(tail):
    assert tail.fit(FRECHET).origin_ == 0
    assert tail.fit(SIGNED).origin_ == np.sort(SIGNED)[999]
    expected = risk(tail.fit(FRECHET)) - 7
    assert_allclose(risk(tail.set_params(origin=-7).fit(FRECHET - 7)), expected, rtol=1e-6)


def test_weights_and_repeatability(tail):
    weights = np.random.default_rng(1).integers(0, 4, SIGNED.size)
    expected = risk(tail.fit(np.repeat(SIGNED, weights)))
    assert_array_equal(risk(pickle.loads(pickle.dumps(tail.fit(SIGNED, weights)))), expected)
    assert_array_equal(risk(tail.fit(SIGNED, np.full(2_000, 0.1))), risk(tail.fit(SIGNED)))


@pytest.mark.parametrize("n", [500, 20_000])
def test_no_mean_gives_infinite_es(tail, n):
    tail.fit(stats.pareto(1 / 1.5).rvs(n, random_state=0))
    with pytest.warns(TailWarning, match="infinite"):
        assert np.all(tail.expected_shortfall(LEVELS) == np.inf)
    assert np.isfinite(tail.value_at_risk(LEVELS)).all()
    assert tail.shape_ > 1


@pytest.mark.parametrize(
    ("losses", "settings", "message"),
    [
        (FRECHET[:10], {}, "too few exceedances"),
        (np.ones(100), {}, "exceedances"),
        (np.repeat([0.0, 1.0], [80, 20]), {}, "are equal"),
        (np.r_[SIGNED, np.full(50, 99.0)], {"anchor": 50}, "are equal"),
        (SIGNED, {"anchor": 1_000}, "anchor must be less than 1000"),
        (SIGNED, {"anchor": 5}, "anchor must be a whole number"),
        (SIGNED, {"anchor": "best"}, "anchor must be 'auto'"),
        (SIGNED, {"origin": "mean"}, "origin must be"),
        (SIGNED, {"random_state": "x"}, "random_state must be"),
    ],
)
def test_bad_input(tail, losses, settings, message):
    with pytest.raises(InputError, match=message):
        tail.set_params(**settings).fit(losses)
    assert not hasattr(tail, "shape_")


@pytest.mark.parametrize("tail", [HillTail(), NeuralTail()], ids=repr)
def test_capped_losses_warn(tail):
    with pytest.warns(TailWarning, match="share one value"):
        clone(tail).set_params(anchor=150).fit(np.minimum(SIGNED, 2.0))


@pytest.mark.parametrize("tail", [HillTail(), NeuralTail()], ids=repr)
def test_as_the_tail_of_a_regression(tail):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (20_000, 1))
    y = -100 + 2 * x[:, 0] + rng.standard_t(4, 20_000)
    model = RiskRegressor(levels=0.999, method="staged", learner=Linear(), tail=tail).fit(x, y)
    law, at = stats.t(4), np.zeros((1, 1))
    var = law.ppf(0.999)
    assert model.value_at_risk(at)[0] + 100 == pytest.approx(var, rel=0.2)
    es = law.expect(lb=var, conditional=True)
    assert model.expected_shortfall(at)[0] + 100 == pytest.approx(es, rel=0.3)
