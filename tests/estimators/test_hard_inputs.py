"""Inputs that are skewed, many, or switch a payoff on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import condrisk as cr
from tests.estimators.cases import rmse


@pytest.mark.parametrize("seen_as", [np.exp, np.sinh])
def test_a_long_tailed_input_is_followed_in_the_callers_units(seen_as):
    rng = np.random.default_rng(0)
    drivers = rng.standard_normal((6000, 3))
    X, truth = seen_as(2 * drivers), np.sin(1.5 * drivers[:, 0]) + 0.5 * drivers[:, 1]
    model = cr.MeanRegressor(random_state=0).fit(X, truth + 0.5 * rng.standard_normal(6000))
    assert rmse(model.predict(X), truth) < 0.08
    points, step = X[:50], np.array([1e-6, 0, 0])
    slope = (model.predict(points + step) - model.predict(points - step)) / 2e-6
    assert_allclose(model.gradient(points)[:, 0], slope, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("d", [3, 30])
def test_a_position_in_a_long_tailed_input_stays_linear(d):
    rng = np.random.default_rng(0)
    X = np.exp(1.2 * rng.standard_normal((4000, d)))
    model = cr.MeanRegressor(random_state=0).fit(X, X[:, 1] + rng.standard_normal(4000))
    assert np.abs(model.predict(X) - X[:, 1]).max() < 1.5


def test_many_correlated_factors_that_each_matter_a_little():
    rng, d = np.random.default_rng(0), 150
    X = rng.standard_normal((9000, 3)) @ rng.normal(0, 0.6, (3, d)) + rng.standard_normal((9000, d))
    mean, scale = X @ rng.normal(0, d**-0.5, d), np.exp(0.3 * X.sum(axis=1) / X.sum(axis=1).std())
    y, var = mean + scale * rng.standard_normal(9000), mean + scale * stats.norm.ppf(0.99)
    model = cr.RiskRegressor(0.99, random_state=0).fit(X[:8000], y[:8000])
    assert rmse(model.predict(X[8000:]), var[8000:]) < 0.25 * var.std()


def test_flags_that_switch_payoffs_on():
    rng = np.random.default_rng(0)
    spots, alive = rng.standard_normal((8000, 4)), rng.random((8000, 4)) < 0.6
    truth, X = np.sum(alive * np.abs(spots - 0.3), axis=1), np.hstack([spots, alive])
    model = cr.MeanRegressor(random_state=0).fit(X, truth + 0.5 * rng.standard_normal(8000))
    assert rmse(model.predict(X), truth) < 0.07


def test_a_call_that_seldom_pays():
    """Black and Scholes give 5.98 at the money, a step before expiry."""
    rng = np.random.default_rng(1)
    spot = 100 * np.exp(np.cumsum(0.1 * rng.normal(size=(4, 4000)) - 0.005, axis=0))
    model = cr.MeanRegressor(random_state=0).fit(spot[2, :, None], np.maximum(spot[3] - 150, 0))
    assert (np.abs(model.predict([[100], [150], [170]]) - [0, 5.98, 20.8]) < [0.2, 2.5, 4]).all()


def test_an_irrelevant_input_far_outside_its_range_does_not_move_the_answer():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 3))
    model = cr.RiskRegressor(random_state=0).fit(X, X[:, 0] ** 2 + rng.standard_normal(4000))
    with pytest.warns(cr.DataWarning, match="column 2"):
        far = model.predict(X[:100] + np.array([0, 0, 1e4]))
    assert rmse(far, model.predict(X[:100])) < 0.2
