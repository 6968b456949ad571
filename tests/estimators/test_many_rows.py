"""A basis past 100,000 rows, where choices are made on a sample and on sums."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import condrisk as cr
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import coarse, spread_out
from condrisk.learners.forms._composite import Sum
from condrisk.learners.forms._objectives import LogOdds
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine
from condrisk.learners.solvers._scoring import FittedForm, Scoring
from tests.estimators.cases import draw, location, rmse, true_es, true_var

N = 105_000
X, y = draw(N)
POINTS = X[:1000]
risk = partial(cr.RiskRegressor, 0.99, learner=cr.Polynomial(), random_state=0)


@pytest.fixture(scope="module")
def model():
    return risk().fit(X, y)


def test_it_finds_the_closed_form_and_keeps_no_step_that_is_not_there(model):
    assert rmse(model.mean(POINTS), location(POINTS)) < 0.015
    assert rmse(model.value_at_risk(POINTS), true_var(POINTS, 0.99)) < 0.04
    assert rmse(model.expected_shortfall(POINTS, 0.999), true_es(POINTS, 0.999)) < 0.12
    chosen = model.choices_.query("share > 0 and candidate != 'constant'")
    assert chosen.stage.tolist() == ["location", "scale"]


def test_units_and_memory_change_nothing(model):
    expected = model.risk_frame(POINTS)
    moved = risk().fit(X * [1e3, 1e-4] + 7, 1e6 * y - 3e6).risk_frame(POINTS * [1e3, 1e-4] + 7)
    assert_allclose((moved + 3e6) / 1e6, expected, atol=1e-5)
    for memory in (1, 8_000_000):
        assert_allclose(risk(memory=memory).fit(X, y).risk_frame(POINTS), expected, atol=1e-12)


def test_a_shape_that_moves_with_the_inputs_is_followed():
    """A gamma law, from skewed to nearly normal, with one mean and variance throughout."""
    shape = np.exp(2 + 2 * X[:, 0])
    losses = (np.random.default_rng(1).gamma(shape) - shape) / np.sqrt(shape)
    truth = ((stats.gamma.ppf(0.99, shape) - shape) / np.sqrt(shape))[:1000]
    assert rmse(risk().fit(X, losses).predict(POINTS), truth) < 0.25 * truth.std()


def test_a_regime_that_the_sample_misses_is_fitted_from_all_the_rows():
    rows = np.setdiff1d(np.arange(N), spread_out(N, 50_000))[::1000]
    flag = np.isin(np.arange(N), rows)
    losses = np.where(flag, 30 + 50 * (y - location(X)), y)
    model = risk(learner=cr.Linear()).fit(np.column_stack([X, flag]), losses)
    assert model.predict([[0, 0, 1]]) == pytest.approx(30 + 50 * 2.326, rel=0.25)
    assert model.predict([[0, 0, 0]]) == pytest.approx(1 + 2.326, rel=0.05)


def test_rare_events_get_their_frequency():
    events = np.random.default_rng(2).random(N) < 2e-4
    assert risk().fit(X, 1.0 * events).mean(X).mean() == pytest.approx(events.mean(), rel=0.05)


def test_a_loss_that_the_basis_gives_exactly_has_no_risk():
    frame = risk().fit(X, X[:, 0] ** 2).risk_frame(POINTS)
    assert_allclose(frame, np.tile(POINTS[:, :1] ** 2, 3), atol=1e-9)


def test_scoring_finds_scikit_learns_logistic_regression():
    from sklearn.linear_model import LogisticRegression

    rows, term = Rows.of(X), Sum((Affine(2),))
    events = 1.0 * (np.random.default_rng(3).random(N) < expit(2 * X[:, 0] - X[:, 1] - 1))
    start = FittedForm("linear", term, np.zeros(3), term.prior())
    scoring = Scoring(start, Regression(rows.block(), events, np.ones(N), None, LogOdds()))
    for _ in range(6):
        scoring.round()
    found = scoring.fit.theta
    peer = LogisticRegression(C=1e9, tol=1e-10).fit(rows.block(), events)
    assert_allclose(found, np.r_[peer.intercept_, peer.coef_[0]], atol=1e-3)


def test_a_tail_that_takes_no_weights_is_given_every_residual():
    class Own:
        def fit(self, losses):
            self.losses = losses
            return self

        def value_at_risk(self, level):
            return np.quantile(self.losses, level)

        def expected_shortfall(self, level):
            return self.losses[self.losses >= self.value_at_risk(level)].mean()

    model = risk(tail=Own()).fit(X, y)
    assert np.unique(model._fitted.model.tail.losses).size == N
    assert rmse(model.predict(POINTS), true_var(POINTS, 0.99)) < 0.04


def test_a_tail_that_cannot_rank_so_many_is_refused_before_the_fit():
    with pytest.raises(cr.InputError, match=r"HillTail\(\) ranks every residual.*52,552,500"):
        risk(tail=cr.HillTail()).fit(X, y, np.tile([1, 1000], N // 2))


def test_a_warm_start_keeps_the_units_and_a_revaluation_follows():
    estimator = risk(learner=cr.ELM(8), warm_start=True, random_state=np.random.default_rng(0))

    def units():
        return estimator._fitted.model.surface.stages[0].blend.parts[0].term

    estimator.fit(X, y)
    first = units()
    estimator.fit(X, 1.01 * y)
    assert units() is first
    runs = cr.Revaluation(risk(), freeze=True).fit(X, y)
    base = runs.base_.predict(POINTS)
    assert_allclose(runs.refit(X, y).predict(POINTS), base, atol=1e-9)
    moved = runs.refit(X, y + 0.01 * X[:, 0]).predict(POINTS)
    assert runs.route_ == "followed"
    assert_allclose(moved - base, 0.01 * POINTS[:, 0], atol=5e-4)


def test_a_quantile_whose_penalty_came_from_a_sample_still_gains_from_more_rows():
    inputs, losses = draw(4 * N, seed=1)
    fits = [
        cr.QuantileRegressor(0.9, cr.Spline(), random_state=0).fit(inputs[:n], losses[:n])
        for n in (N // 10, 4 * N)
    ]
    errors = [rmse(fit.predict(POINTS), true_var(POINTS, 0.9)) for fit in fits]
    assert errors[1] < min(0.01, errors[0] / 2)


@pytest.mark.parametrize("scale", [1.0, np.sqrt(2), 1e-150, 3e12])
def test_coarse_units_are_close_and_blind_to_rounding(scale):
    centre, scale = np.array([0.0, 0.3, -1e5]) * scale, np.full(3, scale)
    found = coarse(centre, scale)
    assert_allclose(np.divide(found, scale), [centre / scale, np.ones(3)], rtol=0, atol=2e-6)
    for error in (-4e-16, 4e-16):
        assert np.array_equal(found, coarse(centre + error * scale, scale * (1 + error)))


def test_a_tail_on_pooled_residuals_is_that_on_every_one(model, monkeypatch):
    monkeypatch.setattr("condrisk.learners.methods.staged._tail._FEWEST_KEPT", 0)
    pooled = risk().fit(X, y)
    for level in (0.5, 0.99, 0.9999):
        found, expected = (each.expected_shortfall(POINTS, level) for each in (pooled, model))
        assert_allclose(found, expected, atol=0.02)
