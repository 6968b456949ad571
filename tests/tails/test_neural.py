"""NeuralTail's network, its accuracy and its tail moments; test_hill.py has the shared promises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from condrisk import NeuralTail
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails.numerics._piecewise_power import DEPTHS, PiecewisePower
from condrisk.learners.tails.numerics._spacing_net import SpacingNet

PARETO = stats.pareto(5).rvs(200_000, random_state=0)
SIGNED = np.random.default_rng(0).standard_t(8, 2_000)


def test_jacobian_matches_differences():
    rng = np.random.default_rng(0)
    net = SpacingNet.initial(3, 4, rng)
    net = net.with_weights(net.weights + rng.uniform(0.01, 0.1, net.weights.size))
    far, near = np.sort(rng.random((2, 30)), axis=0)
    steps = 1e-7 * np.eye(net.weights.size)
    slopes = [(net.with_weights(net.weights + h)(far, near) - net(far, near)) / 1e-7 for h in steps]
    assert_allclose(net.jacobian(far, near), slopes, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_signs_and_order(seed):
    tail = NeuralTail(random_state=seed).fit(stats.fisk(4).rvs(500, random_state=seed))
    net = tail.network_
    assert net.index >= 0
    assert np.all(net.elu[1:] < 0)
    assert tail.mad_[tail.order_] == min(tail.mad_[order] for order in (2, 3, 4))
    assert net.elu.shape == (4, tail.order_ * (tail.order_ - 1) // 2)
    assert net.relu.shape == (3, 10)


def test_es_is_the_networks():
    losses = np.sort(stats.invweibull(3).rvs(500, random_state=0))
    tail = NeuralTail(100).fit(losses)
    spacing = tail.network_(np.array([0.001]), np.array([0.2]))[0]
    assert_allclose(tail.expected_shortfall(0.999), losses[-100:].mean() * np.exp(spacing), 1e-3)


def test_law_from_a_pareto_shortfall():
    law = PiecewisePower.from_shortfall(0.4 * DEPTHS - np.log(0.6), 0.4)
    depths = np.array([0.0, 0.01, 3.3, 30.0])
    assert_allclose(law.log_quantile(depths), 0.4 * depths, atol=1e-4)
    assert_allclose(law.shortfall(depths), np.exp(0.4 * depths) / 0.6, rtol=1e-4)
    assert_allclose(law.moment(3.3, 2, 0.0, 1.0), np.exp(0.8 * 3.3) / 0.2, rtol=1e-3)


@pytest.mark.parametrize(("power", "order"), [(1, 0.5), (1, 1), (1, 2), (2, 2), (0.5, 1)])
def test_pareto_moments(power, order):
    tail = NeuralTail(power=power).fit(PARETO)
    exact = 1e-4 ** (-order / 5) / (1 - order / 5)
    assert tail.tail_moment(0.9999, order) == pytest.approx(exact, rel=0.08 * order)


def test_moments_of_signed_losses():
    tail, levels = NeuralTail().fit(SIGNED), np.array([0.1, 0.6, 0.99])
    assert_allclose(tail.tail_moment(levels, 1), tail.expected_shortfall(levels), rtol=1e-6)
    midpoints = (np.arange(400_000) + 0.5) / 400_000
    squares = [np.mean(tail.value_at_risk(a + (1 - a) * midpoints) ** 2) for a in levels]
    assert_allclose(tail.tail_moment(levels, 2), squares, rtol=2e-3)
    with pytest.raises(InputError, match="whole number where VaR is negative"):
        tail.tail_moment(0.1, 1.5)


def test_a_moment_that_does_not_exist():
    with pytest.warns(TailWarning, match="order 6 is infinite"):
        assert NeuralTail().fit(PARETO).tail_moment(0.99, 6) == np.inf
    with pytest.warns(TailWarning, match="no moment of order power=6"):
        tail = NeuralTail(power=6).fit(PARETO)
    assert tail.shape_ == pytest.approx(0.2, abs=0.01)


def test_a_doubtful_mean_warns():
    shares = (np.arange(500) + 0.5) / 500
    with pytest.warns(TailWarning, match="may be infinite"):
        NeuralTail().fit((shares**-0.125 - 1) ** 4)


@pytest.mark.parametrize(
    "settings", [{"orders": ()}, {"orders": 3}, {"orders": (1,)}, {"relu_units": 0}, {"power": 0}]
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))} must be"):
        NeuralTail(**settings).fit(SIGNED)
