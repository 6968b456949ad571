import numpy as np
import pytest
from scipy.stats import norm

import condrisk as cr
from tests.estimators.cases import draw, location, rmse, small_net, true_es, true_var
from tests.outside import shared


class GaussianTail:
    """A user's tail: three methods, no base class, no weights."""

    def fit(self, losses):
        self.mean, self.deviation = np.mean(losses), np.std(losses)
        return self

    def value_at_risk(self, level):
        return self.mean + self.deviation * norm.ppf(level)

    def expected_shortfall(self, level):
        return self.mean + self.deviation * norm.pdf(norm.ppf(level)) / (1 - level)


NET = small_net(epochs=25)
LEARNERS = ["auto", cr.Linear(), cr.Polynomial(), cr.Spline(), cr.ELM(20), cr.RBF(20), NET]
MIXED = [(cr.Linear(), cr.ELM(20)), (cr.RBF(20), NET), (NET, cr.Linear()), ("auto", cr.Spline())]
TAILS = [cr.EmpiricalTail(), cr.GPDTail(), GaussianTail()]


@pytest.mark.parametrize(
    "settings",
    [
        *({"learner": var, "es_learner": es} for var, es in MIXED),
        *({"learner": learner} for learner in LEARNERS),
        *({"tail": tail} for tail in TAILS),
    ],
    ids=lambda settings: "-".join(type(value).__name__ for value in settings.values()),
)
def test_risk_matches_the_closed_form(settings):
    X, y = draw(4000)
    model = cr.RiskRegressor((0.95, 0.9), random_state=0, **settings).fit(X, y)
    assert model.method_ == ("two_step" if "es_learner" in settings else "staged")
    # A constant would miss each of these by 0.55 or more.
    assert rmse(model.mean(X), location(X)) < 0.12
    for level in model.levels_:
        assert rmse(model.value_at_risk(X, level), true_var(X, level)) < 0.2
        assert rmse(model.expected_shortfall(X, level), true_es(X, level)) < 0.25
    far = model.risk_frame(30 * X)
    assert (far["es_0.95"] >= np.maximum(far["var_0.95"], far["es_0.9"])).all()
    assert (far["var_0.9"] <= np.minimum(far["var_0.95"], far["es_0.9"])).all()


def test_a_users_tail_is_copied_and_may_ignore_weights():
    (X, y), tail = draw(2000), GaussianTail()
    model = cr.RiskRegressor(tail=tail, random_state=0).fit(X, y, np.exp(X[:, 0]))
    assert not vars(tail)
    assert rmse(model.value_at_risk(X, 0.999), true_var(X, 0.999)) < 0.35


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("settings", [{}, {"solver": "irls"}, {"max_iter": 80}], ids=str)
def test_quantiles_on_either_side(level, settings):
    X, y = draw(2000)
    model = cr.QuantileRegressor(level, random_state=0, **settings).fit(X, y)
    assert rmse(model.predict(X), true_var(X, level)) < 0.2
    assert model.solves_.empty == (not settings)


@pytest.mark.parametrize("solver", ["newton", "irls"])
@pytest.mark.parametrize(("level", "line"), [(0.5, (81.482, 0.56018)), (0.9, (67.351, 0.68630))])
def test_engel(solver, level, line):
    table = np.loadtxt(shared("data/series/engel.csv"), delimiter=",", skiprows=1)
    model = cr.QuantileRegressor(level, cr.Linear(), solver).fit(table[:, :1], table[:, 1])
    assert (model.predict([[0]])[0], model.gradient([[0]])[0, 0]) == pytest.approx(line, rel=2e-5)


@pytest.mark.parametrize("method", ["staged", "two_step"])
@pytest.mark.parametrize(
    ("measure", "reader"), [("mean", "mean"), ("var", "predict"), ("es", "expected_shortfall")]
)
def test_gradients_are_those_of_the_predictions(method, measure, reader):
    X, y = draw(600)
    model = cr.RiskRegressor(0.9, method, cr.ELM(8), random_state=0).fit(X * [1, 50], 7 * y)
    read, at = getattr(model, reader), X[:20] * [0.5, 25]
    expected = np.transpose([(read(at + h) - read(at - h)) / 2e-3 for h in 1e-3 * np.eye(2)])
    np.testing.assert_allclose(model.gradient(at, measure), expected, rtol=0.01, atol=5e-3)
