"""AutoTail against closed forms, and on samples that it cannot extrapolate from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails import AutoTail, EmpiricalTail, GPDTail
from condrisk.learners.tails._queries import fit_tail
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._piecewise_pareto import DEPTHS, PiecewisePareto

LEVELS = np.array([0.3, 0.9, 0.99, 0.9999])
LAWS = {
    "normal": stats.norm(),
    "student": stats.t(4),
    "lognormal": stats.lognorm(1),
    "weibull": stats.weibull_min(0.7),
    "pareto": stats.pareto(2.5),
    "beta": stats.beta(2, 3),
    "uniform": stats.uniform(),
}


def ideal(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


def risk(tail):
    return np.array([tail.value_at_risk(LEVELS), tail.expected_shortfall(LEVELS)])


@pytest.mark.parametrize("shape", [-1.0, -0.3, 0.0, 0.5, 0.99])
def test_a_straight_curve_is_one_pareto_law(shape):
    curve, survival = PiecewisePareto.of(np.log(2) + shape * DEPTHS), np.geomspace(1, 1e-6, 30)
    excess = stats.genpareto(shape, scale=2).isf(survival)
    assert_allclose(curve.quantile(survival), excess, rtol=1e-9)
    assert_allclose(curve.shortfall(survival), _pareto.shortfall(survival, shape, 2), rtol=1e-9)
    assert_allclose(curve.survival(excess), survival, rtol=1e-6)


@pytest.mark.parametrize("use_origin", [True, False])
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.filterwarnings("error::condrisk.errors.TailWarning")
def test_large_samples_find_the_law(name, use_origin):
    law = LAWS[name]
    tail = AutoTail(use_origin=use_origin).fit(ideal(law, 100_000))
    var = law.ppf(0.9999)
    assert tail.value_at_risk(0.9999) == pytest.approx(var, rel=0.03)
    expected = law.expect(lb=var, conditional=True)
    assert tail.expected_shortfall(0.9999) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.filterwarnings("error::condrisk.errors.TailWarning")
def test_one_law_over_every_level(name):
    losses = LAWS[name].rvs(250, random_state=3)
    tail = AutoTail().fit(losses)
    levels = 1 - np.geomspace(0.99, 2e-16, 500)
    var, es = tail.value_at_risk(levels), tail.expected_shortfall(levels)
    assert np.all(np.diff(var) >= 0)
    assert np.all(np.diff(es) >= -1e-12)
    assert np.all(es >= var)
    assert tail.tail_probability(losses.max()) > 0
    assert tail.tail_probability(np.inf) == 0
    assert tail.tail_probability(tail.value_at_risk(0.999)) == pytest.approx(0.001)
    depths = np.linspace(0, 28, 2_001)
    mean = integrate.simpson(
        tail.value_at_risk(1 - 0.01 * np.exp(-depths)) * np.exp(-depths), x=depths
    )
    assert tail.expected_shortfall(0.99) == pytest.approx(mean, rel=1e-4)


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("name", ["normal", "lognormal", "pareto"])
def test_beats_a_fixed_threshold(name):
    law = LAWS[name]
    truth = law.expect(lb=law.ppf(0.999), conditional=True)
    samples = law.rvs((60, 500), random_state=4)
    auto, fixed = (
        np.median([abs(tail.fit(x).expected_shortfall(0.999) - truth) for x in samples])
        for tail in (AutoTail(), GPDTail(threshold_level=0.9))
    )
    assert auto < fixed


def test_units_of_positive_losses():
    losses = LAWS["lognormal"].rvs(500, random_state=5)
    tail = AutoTail().fit(losses)
    assert tail.origin_weight_ > 0.5
    for factor in (1e-100, 1e100):
        assert_allclose(risk(AutoTail().fit(factor * losses)) / factor, risk(tail), rtol=1e-7)
    expected = risk(AutoTail(use_origin=False).fit(losses))
    assert_allclose(risk(AutoTail().fit(losses - 5)) + 5, expected, rtol=1e-7)
    assert_allclose(risk(fit_tail(None, losses + 1, None)) - 1, expected, rtol=1e-7)


def test_weights_on_positive_losses():
    rng = np.random.default_rng(6)
    losses, counts = rng.lognormal(size=800), rng.integers(0, 4, 800)
    expected = risk(AutoTail().fit(np.repeat(losses, counts)))
    assert_allclose(risk(AutoTail().fit(losses, counts)), expected, rtol=1e-7)
    drawn = ideal(stats.expon(scale=2), 20_000)
    tail = AutoTail().fit(drawn, np.exp(-drawn / 2))
    assert tail.expected_shortfall(1 - 1e-6) == pytest.approx(1 + np.log(1e6), rel=0.05)


@pytest.mark.parametrize("use_origin", [True, False])
@pytest.mark.parametrize("shape", [1.5, 4, 12])
def test_no_mean(shape, use_origin):
    tail = AutoTail(use_origin=use_origin).fit(ideal(stats.pareto(1 / shape), 1_000))
    assert tail.shape_ == pytest.approx(shape, rel=0.12)
    assert np.isfinite(tail.value_at_risk(0.9999))
    with pytest.warns(TailWarning, match="infinite"):
        assert np.all(tail.expected_shortfall(LEVELS) == np.inf)


def test_a_doubtful_mean_warns():
    tail = AutoTail().fit(ideal(stats.pareto(1.03), 500))
    with pytest.warns(TailWarning, match="do not rule out"):
        assert np.isfinite(tail.expected_shortfall(0.99))


def test_rounding_changes_little():
    losses = ideal(stats.t(5), 20_000)
    rounded = AutoTail().fit(losses.round(1))
    assert_allclose(risk(rounded)[:, -1], risk(AutoTail().fit(losses))[:, -1], rtol=0.03)


@pytest.mark.parametrize(
    "losses",
    [
        np.arange(1.0, 11),
        np.full(100, 3.0),
        np.append(np.zeros(99), 100),
        ideal(stats.poisson(2), 1_000),
        np.minimum(ideal(stats.norm(), 1_000), 2.2),
    ],
    ids=["few", "constant", "atom", "counts", "capped"],
)
def test_falls_back_on_the_sample(losses):
    tail, levels = AutoTail().fit(ideal(stats.norm(), 100)).fit(losses), [0.1, 0.75, 0.9]
    sample = EmpiricalTail().fit(losses)
    assert not tail.extrapolates_
    assert_allclose(tail.value_at_risk(levels), sample.value_at_risk(levels))
    assert_allclose(tail.expected_shortfall(levels), sample.expected_shortfall(levels))
    assert_allclose(tail.tail_probability(losses), sample.tail_probability(losses))
    with pytest.warns(TailWarning, match="beyond the sample"):
        assert tail.value_at_risk(0.99999) == losses.max()


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
def test_awkward_samples_give_ordered_results():
    rng = np.random.default_rng(7)
    for _ in range(120):
        n = int(10 ** rng.uniform(1, 3.3))
        losses = stats.genpareto(rng.uniform(-3, 3)).rvs(n, random_state=rng)
        losses[: rng.integers(0, 3)] *= 10 ** rng.uniform(0, 12)
        losses = losses.round(rng.choice([1, 3, 15])) + rng.choice([-1, 0, 1e-9, 1])
        weights = rng.lognormal(0, rng.uniform(0, 8), n) if rng.random() < 0.4 else None
        var, es = risk(AutoTail().fit(losses, weights))
        assert np.all(np.isfinite(var))
        assert np.all(np.diff(var) >= 0)
        assert np.all(es >= var)


def test_bad_option():
    with pytest.raises(InputError, match="use_origin must be True or False; got 'no'"):
        AutoTail(use_origin="no").fit([1.0, 2.0])
