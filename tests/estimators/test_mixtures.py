"""Losses that jump or switch regime, where the default must choose another method."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import condrisk as cr
from condrisk.learners.methods.mixture._model import LEVELS, Mixture, PartLaw
from tests.estimators.cases import rmse

POINTS = np.random.default_rng(9).normal(size=(500, 3)).clip(-2, 2)


def jumping(chance, size=20.0, n=4000, seed=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    chance = chance(X) if callable(chance) else chance
    return X, X[:, 0] + rng.normal(size=n) + size * (rng.random(n) < chance)


def exact(chance, size, level):
    """VaR and ES of a standard normal that jumps by `size`."""
    parts = ((1 - chance, 0.0), (chance, size))
    var = optimize.brentq(
        lambda v: sum(p * stats.norm.sf(v - m) for p, m in parts) - (1 - level), -50, 50
    )
    beyond = (p * (stats.norm.pdf(var - m) + (m - var) * stats.norm.sf(var - m)) for p, m in parts)
    return var, var + sum(beyond) / (1 - level)


def winner(model):
    return model.choices_.query("stage == 'method' and share > 0").candidate.tolist()


@cache
def fitted(method):
    X, y = jumping(0.05)
    with mock.patch.multiple(
        "condrisk.learners.methods._default",
        **(
            {"_CLEARLY": -np.inf, "_starts": lambda *_: []}
            if method == "direct"
            else {"_CLEARLY": 9}
        ),
    ):
        revaluation = cr.Revaluation(cr.RiskRegressor((0.975, 0.99), random_state=0), freeze=True)
        assert winner(revaluation.fit(X, y).base_) == [method]
    return revaluation


@pytest.mark.parametrize(
    ("chance", "size"), [(0.02, 20.0), (0.05, 20.0), (0.3, 6.0), (0.05, -20.0)]
)
def test_a_jump_of_constant_chance(chance, size):
    model = cr.RiskRegressor((0.975, 0.99), random_state=0).fit(*jumping(chance, size))
    var, es = exact(chance, size, 0.99)
    assert rmse(model.value_at_risk(POINTS, 0.99), POINTS[:, 0] + var) < 0.7
    assert rmse(model.expected_shortfall(POINTS, 0.99), POINTS[:, 0] + es) < 0.7
    assert rmse(model.mean(POINTS), POINTS[:, 0] + chance * size) < 0.25
    assert model.summary().passed


def test_a_chance_that_moves_with_the_inputs():
    def chance(X):
        return expit(-3.5 + X[:, 1])

    model = cr.RiskRegressor(0.975, random_state=0).fit(*jumping(chance, 8.0, 12_000))
    truth = POINTS[:, :1] + np.array([exact(p, 8.0, 0.975) for p in chance(POINTS)])
    assert winner(model) == ["mixture"]
    assert rmse(model.predict(POINTS), truth[:, 0]) < 0.3 * truth[:, 0].std()
    assert rmse(model.expected_shortfall(POINTS), truth[:, 1]) < 0.2 * truth[:, 1].std()


def test_a_low_quantile_of_a_loss_that_jumps_down():
    model = cr.QuantileRegressor(0.01, random_state=0).fit(*jumping(0.03, -20.0))
    assert rmse(model.predict(POINTS), POINTS[:, 0] - exact(0.03, 20.0, 0.99)[0]) < 0.5


def test_a_method_that_is_named_has_no_rivals_and_says_that_it_fails():
    with pytest.warns(cr.CoverageWarning):
        assert winner(cr.RiskRegressor(method="staged", random_state=0).fit(*jumping(0.05))) == []


@pytest.mark.parametrize("level", [0.5, 0.9, 0.96, 0.999])
def test_a_mixture_of_normal_parts_reads_as_the_closed_form(level):
    normal = PartLaw(stats.norm.ppf(LEVELS))
    model, u = Mixture(None, (normal, normal)), np.array([[0, 0, 5, 0, np.log(0.07 / 0.93)]])
    found = [model.read(u, measure, level)[0] for measure in ("var", "es", "mean")]
    assert_allclose(found, [*exact(0.07, 5.0, level), 0.35], atol=0.005)


@pytest.mark.parametrize("method", ["mixture", "direct"])
class TestEachRival:
    def test_is_accurate(self, method):
        found = fitted(method).base_.value_at_risk(POINTS, 0.99)
        assert rmse(found, POINTS[:, 0] + exact(0.05, 20.0, 0.99)[0]) < 0.7

    def test_keeps_its_measures_in_order_anywhere(self, method):
        model, points = fitted(method).base_, 2 * POINTS
        levels = (0.3, 0.9, 0.97, 0.975, 0.98, 0.99, 0.999)
        var = np.array([model.value_at_risk(points, level) for level in levels])
        es = np.array([model.expected_shortfall(points, level) for level in levels])
        assert (np.diff(var, axis=0) >= 0).all()
        assert (np.diff(es, axis=0) >= -1e-9).all()
        assert (es >= var).all()

    def test_has_the_gradient_of_its_own_values(self, method):
        model, step = fitted(method).base_, np.array([1e-4, 0, 0])
        slope = (model.predict(POINTS + step) - model.predict(POINTS - step)) / 2e-4
        assert_allclose(model.gradient(POINTS)[:, 0], slope, atol=1e-3)

    def test_is_followed_by_a_refit(self, method):
        revaluation, (X, y) = fitted(method), jumping(0.05)
        before = revaluation.base_.predict(POINTS)
        assert_allclose(revaluation.refit(X, y).predict(POINTS), before, atol=1e-5)
        moved = revaluation.refit(X, y + 0.01 * X[:, 0]).predict(POINTS)
        assert revaluation.route_ == "followed"
        assert rmse((moved - before) / 0.01, POINTS[:, 0]) < 0.5


def test_weights_groups_and_a_warm_start_together():
    X, y = jumping(0.1, n=6000)
    weights = np.where(y - X[:, 0] > 10, 0.3, 1.0)  # the jump was oversampled
    model = cr.RiskRegressor(0.99, random_state=0, warm_start=True)
    truth = POINTS[:, 0] + exact(0.03 / 0.93, 20.0, 0.99)[0]
    for _ in range(2):
        model.fit(X, y, weights, groups=np.arange(6000) // 3)
        assert rmse(model.predict(POINTS), truth) < 0.4


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_jump_that_dwarfs_the_noise(noise):
    rng = np.random.default_rng(192)
    X = rng.normal(size=(2500, 3))
    y = X[:, 0] + noise * rng.normal(size=2500) + 20 * (rng.random(2500) < 0.03)
    model = cr.RiskRegressor((0.5, 0.99), random_state=0).fit(X, y)
    assert rmse(model.value_at_risk(POINTS, 0.5), POINTS[:, 0]) < 0.01
    assert rmse(model.value_at_risk(POINTS, 0.99), POINTS[:, 0] + 20) < 0.01
