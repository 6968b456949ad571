import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails import EmpiricalTail, GPDTail
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._sample import Sample
from tests.outside import shared

pytestmark = pytest.mark.filterwarnings("error::condrisk.errors.TailWarning")


def draw(shape, n, seed=0):
    return stats.genpareto.rvs(shape, scale=2, size=n, random_state=np.random.default_rng(seed))


def log_likelihood(excesses, shape, scale):
    return stats.genpareto.logpdf(excesses, shape, scale=scale).sum()


def test_danish_fire_losses():
    tail = GPDTail(10.0).fit(pd.read_csv(shared("data/series/danish.csv"))["loss"])
    assert tail.n_exceedances_ == 109
    assert (round(tail.shape_, 3), round(tail.scale_, 3)) == (0.497, 6.975)
    assert (round(tail.shape_se_, 2), round(tail.scale_se_, 1)) == (0.14, 1.1)
    assert round(tail.value_at_risk(0.99), 2) == 27.29
    assert round(tail.expected_shortfall(0.99), 2) == 58.24


@pytest.mark.parametrize("shape", [-0.4, -0.1, 0, 0.3, 0.9, 2, 6])
def test_fit_is_the_maximum_in_any_units(shape):
    excesses = draw(shape, 1_000)
    tail = GPDTail(0.0).fit(excesses)
    peer, _, peer_scale = stats.genpareto.fit(excesses, shape, floc=0, scale=2)
    best = log_likelihood(excesses, tail.shape_, tail.scale_)
    assert best >= log_likelihood(excesses, peer, peer_scale) - 1e-9
    assert_allclose([tail.shape_, tail.scale_], [peer, peer_scale], atol=1e-3)
    for factor, shift in [(1e-200, 0), (1e200, 0), (1, 1e6)]:
        moved = GPDTail(shift).fit(factor * excesses + shift)
        assert_allclose([moved.shape_, moved.scale_ / factor], [tail.shape_, tail.scale_], 1e-5)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1e-14, 0.4])
def test_formulas_match_scipy(shape):
    law, survival = stats.genpareto(shape, scale=2), np.array([1, 0.5, 1e-3])
    excess = _pareto.quantile(survival, shape, 2.0)
    assert_allclose(excess, law.isf(survival))
    assert_allclose(_pareto.hazard(excess, shape, 2.0), -np.log(survival))
    means = [law.expect(lb=y, conditional=True) for y in excess]
    assert_allclose(_pareto.shortfall(survival, shape, 2.0), means, rtol=1e-5)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 1e-7, 0.5])
def test_standard_errors_match_expected_information(shape):
    n = 100_000
    excesses = stats.genpareto.ppf((np.arange(n) + 0.5) / n, shape, scale=2)
    expected = np.array([1 + shape, 2 * np.sqrt(2 * (1 + shape))]) / np.sqrt(n)
    assert_allclose(_pareto.standard_errors(Sample(excesses), shape, 2.0), expected, rtol=0.02)


@pytest.mark.parametrize("shape", [-0.3, 0.5])
def test_standard_errors_match_a_numerical_hessian(shape):
    excesses = draw(shape, 300)
    tail = GPDTail(0.0).fit(excesses)
    best, steps = np.array([tail.shape_, tail.scale_]), 1e-5 * np.eye(2)

    def slope(point):
        rises = [
            log_likelihood(excesses, *(point + step)) - log_likelihood(excesses, *(point - step))
            for step in steps
        ]
        return np.array(rises) / 2e-5

    information = [(slope(best - step) - slope(best + step)) / 2e-5 for step in steps]
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose([tail.shape_se_, tail.scale_se_], expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [-0.2, 0.3])
@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_interval_ends_have_the_critical_deviance(shape, measure):
    losses, level = draw(shape, 1_500), 0.995
    tail = GPDTail(n_exceedances=150).fit(losses)
    excesses = losses[losses > tail.threshold_] - tail.threshold_

    def cost(point, bound):
        xi, rate = point
        unit = stats.genpareto.isf((1 - level) / rate, xi)
        if measure == "expected_shortfall":
            unit = (unit + 1) / (1 - xi)
        total = log_likelihood(excesses, xi, (bound - tail.threshold_) / unit)
        return min(1e9, -total - stats.binom.logpmf(150, 1_500, rate))

    least = cost([tail.shape_, 0.1], getattr(tail, measure)(level))
    for bound in getattr(tail, f"{measure}_interval")(level):
        found = optimize.minimize(cost, [0.1, 0.1], args=(bound,), method="Nelder-Mead")
        assert 2 * (found.fun - least) == pytest.approx(3.8415 * (1 + 8 / 150), abs=0.02)


def test_interval_shapes_and_limits():
    tail = GPDTail(threshold_level=0.9).fit(draw(0.9, 500))
    levels = np.array([0.901, 0.99, 0.9999])
    lower, upper = tail.value_at_risk_interval(levels)
    inner = tail.value_at_risk_interval(levels, confidence=0.5)
    assert np.all(
        np.diff([lower, inner[0], tail.value_at_risk(levels), inner[1], upper], axis=0) > 0
    )
    assert tail.expected_shortfall_interval(0.99)[1] == np.inf
    with pytest.raises(InputError, match=r"level must be above 0\.9,"):
        tail.value_at_risk_interval(0.9)
    with pytest.raises(InputError, match="confidence"):
        tail.value_at_risk_interval(0.99, 95)


def test_no_mean_gives_infinite_shortfall():
    tail = GPDTail().fit(draw(1.5, 5_000))
    assert np.isfinite(tail.value_at_risk(0.9999))
    with pytest.warns(TailWarning, match="infinite"):
        assert_array_equal(tail.expected_shortfall([0.1, 0.999]), np.inf)


@pytest.mark.parametrize("seed", range(6))
def test_uniform_excesses_give_a_flagged_bounded_fit(seed):
    losses = np.random.default_rng(seed).uniform(size=2_000)
    with pytest.warns(TailWarning, match="bounded"):
        tail = GPDTail(0.5).fit(losses)
    assert -1 <= tail.shape_ < -0.85
    assert not tail.regular_
    assert np.isnan(tail.shape_se_)
    assert losses.max() <= tail.endpoint_ < 1.005
    assert tail.expected_shortfall(1 - 1e-9) <= tail.endpoint_
    assert tail.tail_probability(1.1) == 0
    with pytest.warns(TailWarning, match="may not cover"):
        lower, upper = tail.value_at_risk_interval(0.9)
    assert 0.87 < lower < tail.value_at_risk(0.9) < upper < 0.93


@pytest.mark.parametrize(
    ("settings", "losses", "message"),
    [
        ({"threshold": 95}, range(100), "too few exceedances: 4 of 100"),
        ({}, [1.0], "too few exceedances"),
        ({}, np.zeros(500), "too few exceedances"),
        ({"threshold": 1}, [0] * 50 + [2] * 50, "all 50 exceedances .* are equal"),
        ({}, [0] * 980 + [2] * 20, "are equal"),
        ({"threshold": "best"}, range(100), "threshold must be 'auto' or"),
        ({"threshold": np.nan}, range(100), "threshold must be"),
        ({"threshold_level": 95}, range(100), "threshold_level must be"),
        ({"n_exceedances": 100}, range(100), "less than the number of losses"),
        ({"threshold": 1, "n_exceedances": 20}, range(100), "at most one"),
    ],
)
def test_refusals(settings, losses, message):
    with pytest.raises(InputError, match=message):
        GPDTail(**settings).fit(losses)


def test_doubtful_samples_warn():
    with pytest.warns(TailWarning, match="share one value"):
        GPDTail(0).fit(np.ceil(draw(0.3, 500)))
    losses = np.sort(draw(0.2, 200))
    with pytest.warns(TailWarning, match="uneven"):
        GPDTail(0).fit(losses, np.where(np.arange(200) == 100, 200.5, 0.5))


def test_three_ways_to_give_a_threshold():
    losses = draw(0.2, 1_000)
    threshold = np.sort(losses)[929]
    for tail in GPDTail(threshold), GPDTail(threshold_level=0.93), GPDTail(n_exceedances=70):
        tail.fit(losses)
        assert (tail.threshold_, tail.n_exceedances_) == (threshold, 70)
        assert tail.value_at_risk(0.93) == threshold
        assert tail.tail_probability(tail.value_at_risk(0.9999)) == pytest.approx(1e-4)


def test_importance_weights_recover_the_target_law():
    losses = np.random.default_rng(0).exponential(2, 20_000)
    tail = GPDTail(3.0).fit(losses, np.exp(-losses / 2))
    assert tail.value_at_risk(0.9999) == pytest.approx(-np.log(1e-4), rel=0.03)


@pytest.mark.parametrize(
    ("law", "error"), [(stats.t(4), 0.12), (stats.norm(), 0.04), (stats.lognorm(1), 0.11)]
)
def test_automatic_threshold_far_out(law, error):
    rng = np.random.default_rng(0)
    found = [GPDTail().fit(law.rvs(50_000, random_state=rng)) for _ in range(15)]
    errors = [tail.value_at_risk(0.9999) / law.ppf(0.9999) - 1 for tail in found]
    assert np.sqrt(np.mean(np.square(errors))) < error


def test_automatic_threshold_climbs_past_a_change_of_regime():
    rng = np.random.default_rng(0)
    tail = GPDTail().fit(np.r_[rng.normal(size=49_400), 4 + rng.exponential(5, 600)])
    assert tail.n_exceedances_ < 750
    assert tail.value_at_risk(0.9999) == pytest.approx(4 + 5 * np.log(120), rel=0.15)


def test_a_million_losses_are_kept_small():
    losses = np.random.default_rng(0).standard_t(4, 1_000_000)
    tail, exact = GPDTail().fit(losses), EmpiricalTail().fit(losses)
    assert len(pickle.dumps(tail)) < 1_500_000
    levels = np.linspace(0.0001, 0.97, 500)
    assert_allclose(exact.tail_probability(tail.value_at_risk(levels)), 1 - levels, atol=4e-5)
    assert_allclose(
        tail.expected_shortfall(levels[:-20]), exact.expected_shortfall(levels[:-20]), atol=2e-3
    )
