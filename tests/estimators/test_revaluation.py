import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import condrisk as cr

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((3000, 3)), RNG.standard_normal(3000)
POINTS = 0.8 * RNG.standard_normal((200, 3))
Z95 = stats.norm.ppf(0.95)


def loss(bump=0.0):
    return np.logaddexp(0, 2 * X[:, 0] + bump) + X[:, 1] + 0.4 * np.exp(0.3 * X[:, 2]) * NOISE


NET = cr.MLP(hidden=(16,))
ESTIMATORS = {
    "mean": cr.MeanRegressor(),
    "mean elm": cr.MeanRegressor(cr.ELM(60)),
    "mean net": cr.MeanRegressor(NET),
    "quantile": cr.QuantileRegressor(0.95),
    "quantile spline": cr.QuantileRegressor(0.95, cr.Spline()),
    "staged": cr.RiskRegressor(0.95),
    "staged rbf": cr.RiskRegressor(0.95, learner=cr.RBF(30)),
    "two-step": cr.RiskRegressor(0.95, "two_step", NET, cr.Spline()),
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def frozen(request):
    estimator = clone(ESTIMATORS[request.param]).set_params(random_state=0)
    return cr.Revaluation(estimator, freeze=True).fit(X, loss())


def test_the_same_data_gives_the_base(frozen):
    again = frozen.refit(X, loss()).predict(POINTS)
    np.testing.assert_allclose(again, frozen.base_.predict(POINTS), atol=1e-6)


def test_sensitivities_are_right_and_do_not_depend_on_the_bump(frozen):
    def slope(h):
        up, down = (frozen.refit(X, loss(s)).predict(POINTS) for s in (h, -h))
        return (up - down) / (2 * h)

    small, large = slope(1e-4), slope(1e-2)
    assert np.sqrt(np.mean((small - large) ** 2)) < 0.01
    assert np.sqrt(np.mean((small - stats.logistic.cdf(2 * POINTS[:, 0])) ** 2)) < 0.08


def test_units_carry_through(frozen):
    scaled = frozen.refit(X * [1, 100, 0.01], 1e9 * loss() + 5e9).predict(POINTS * [1, 100, 0.01])
    np.testing.assert_allclose(scaled / 1e9 - 5, frozen.base_.predict(POINTS), atol=1e-4)


def test_a_small_move_on_new_paths_is_followed():
    run = cr.Revaluation(cr.RiskRegressor(0.95, random_state=0)).fit(X, loss())
    rng = np.random.default_rng(1)
    fresh = rng.standard_normal((4000, 3))

    def moments(X):
        return np.logaddexp(0, 2 * X[:, 0] + 0.2) + X[:, 1], 0.42 * np.exp(0.3 * X[:, 2])

    mean, scale = moments(fresh)
    model = run.refit(fresh, mean + scale * rng.standard_normal(4000))
    mean, scale = moments(POINTS)
    assert run.route_ == "followed"
    assert np.sqrt(np.mean((model.predict(POINTS) - mean - Z95 * scale) ** 2)) < 0.08


def test_new_structure_is_never_served_stale():
    changed = loss() + 0.15 * X[:, 1] * X[:, 2]
    run = cr.Revaluation(cr.MeanRegressor(random_state=0)).fit(X, loss())
    model = run.refit(X, changed)
    assert run.route_ == "full fit"
    assert run.reasons_
    cold = cr.MeanRegressor(random_state=0).fit(X, changed)
    np.testing.assert_array_equal(model.predict(POINTS), cold.predict(POINTS))
    with pytest.warns(cr.DataWarning, match="frozen refit"):
        cr.Revaluation(cold, freeze=True).fit(X, loss()).refit(X, changed)


def test_kept_rows_equal_a_cold_fit_and_notice_edits_in_place():
    inputs, estimator = X.copy(), cr.MeanRegressor(cr.ELM(60), random_state=0)
    run = cr.Revaluation(estimator).fit(inputs, loss())
    targets = np.column_stack([X[:, 0] ** 2 + NOISE, loss(1.0)])
    for route in ("kept factorisation", "full fit"):
        model = run.refit(inputs, targets)
        assert run.route_ == route
        cold = clone(estimator).fit(inputs, targets)
        np.testing.assert_allclose(model.predict(POINTS), cold.predict(POINTS), atol=1e-3)
        inputs[:500, 0] *= -1


@pytest.mark.parametrize("payoff", [lambda y: np.maximum(y, 1.0), lambda y: 1.0 * (y > 1)])
def test_atoms_are_followed(payoff):
    run = cr.Revaluation(cr.RiskRegressor(0.95, random_state=0)).fit(X, payoff(loss()))
    change = run.refit(X, payoff(loss(0.1))).mean(X).mean() - run.base_.mean(X).mean()
    assert run.route_ == "followed"
    assert change == pytest.approx(np.mean(payoff(loss(0.1)) - payoff(loss())), rel=0.2)


def test_an_expired_book_gives_zero_and_can_come_back():
    run = cr.Revaluation(cr.RiskRegressor(0.95, learner=cr.Linear())).fit(X, loss())
    assert not run.refit(X, np.zeros(3000)).predict(POINTS).any()
    assert run.refit(X, loss()).predict(POINTS).std() > 0.5


def test_misuse_is_named():
    with pytest.raises(cr.InputError, match="estimator must be"):
        cr.Revaluation(cr.GPDTail())
    with pytest.raises(cr.InputError, match="joint"):
        cr.Revaluation(cr.RiskRegressor(method="joint"), freeze=True)
    with pytest.raises(NotFittedError):
        cr.Revaluation(cr.MeanRegressor()).refit(X, loss())
