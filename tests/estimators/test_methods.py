"""What every method of RiskRegressor promises."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from tests.estimators import atoms
from tests.estimators.cases import draw, location, rmse, small_net, true_es, true_var

pytestmark = pytest.mark.filterwarnings("ignore:solver .adam.")  # the net is kept brief

LEVELS = (0.9, 0.5, 0.95, 0.951, 0.8)
NET = small_net(epochs=15)
METHODS = {
    "staged": {},
    "two_step": {"method": "two_step", "learner": cr.Polynomial()},
    "last_layer": {"learner": NET, "es_learner": "last_layer"},
    "fz0": {"learner": NET, "joint_loss": "fz0"},
    "logistic": {"learner": NET, "joint_loss": "logistic"},
}
every_method = pytest.mark.parametrize("method", METHODS)
other_methods = pytest.mark.parametrize("method", list(METHODS)[1:])
X, y = draw(4000)


def make(method, levels=LEVELS):
    return cr.RiskRegressor(levels, random_state=0, **METHODS[method])


@cache
def fitted(name):
    """A method on the Gaussian problem, or the default on a harder one."""
    if name in METHODS:
        return make(name).fit(X, y)
    if name in atoms.LAWS:
        return make("staged").fit(*atoms.draw(name, 3000))
    inputs, _ = draw(8000)
    noise = np.random.default_rng(1).exponential(size=8000) - 1
    return make("staged").fit(inputs, inputs[:, 1] + np.where(inputs[:, 0] > 0, noise, -noise))


every_model = pytest.mark.parametrize(
    "name", [*METHODS, "skew", "bottom-moving", "middle-moving", "top", "few-values"]
)


@every_method
def test_each_level_matches_the_closed_form(method):
    model = fitted(method)
    assert rmse(model.mean(X), location(X)) < 0.12
    for level in LEVELS:
        assert rmse(model.value_at_risk(X, level), true_var(X, level)) < 0.2
        assert rmse(model.expected_shortfall(X, level), true_es(X, level)) < 0.25


@pytest.mark.parametrize("method", ["fz0", "logistic"])
def test_the_joint_method_does_not_mind_where_the_losses_lie(method):
    shift = 20 * X[:, 0] - 1000
    model = make(method, 0.9).fit(X, y + shift)
    assert model.method_ == "joint"
    assert rmse(model.expected_shortfall(X) - shift, true_es(X, 0.9)) < 0.25


def test_the_last_layer_trains_no_second_net():
    solvers = fitted("last_layer").solves_.set_index("stage")["solver"]
    assert list(solvers[["VaR 0.9", "ES 0.9", "mean"]]) == ["adam", "ridge", "ridge"]


@every_model
@pytest.mark.parametrize("reach", [1, 30, 1e4])
def test_levels_never_cross(name, reach):
    model, at = fitted(name), reach * X[:500]
    var, es = (
        np.array([read(at, level) for level in sorted(LEVELS)])
        for read in (model.value_at_risk, model.expected_shortfall)
    )
    slack = 1e-12 * np.abs(es).max(axis=0)
    assert np.isfinite(es).all()
    assert (es >= var).all()
    assert (np.diff(var, axis=0) >= -slack).all()
    assert (np.diff(es, axis=0) >= -slack).all()


def test_the_staged_method_serves_any_level():
    model = fitted("staged")
    for level in (0.1, 0.7, 0.995):
        assert rmse(model.value_at_risk(X, level), true_var(X, level)) < 0.25
        assert rmse(model.expected_shortfall(X, level), true_es(X, level)) < 0.3


@other_methods
def test_the_others_refuse_a_level_they_did_not_fit(method):
    model = fitted(method)
    for read in (model.value_at_risk, model.expected_shortfall, model.gradient):
        with pytest.raises(cr.InputError, match=r"level 0\.99 was not fitted"):
            read(X, level=0.99)


@every_model
def test_gradients_match_finite_differences(name):
    model, at = fitted(name), 0.9 * X[:30]
    steps = 1e-5 * np.eye(2)
    slopes = [(model.risk_frame(at + h) - model.risk_frame(at - h)) / 2e-5 for h in steps]
    for measure, column in [("mean", "mean"), ("var", "var_0.95"), ("es", "es_0.95")]:
        expected = np.transpose([slope[column] for slope in slopes])
        assert_allclose(model.gradient(at, measure, 0.95), expected, rtol=0.01, atol=5e-3)


def test_a_changing_skew_is_followed():
    # A smooth shape overshoots beside this step, so each side is judged on average.
    side = np.column_stack([np.linspace(0.3, 1, 20), np.zeros(20)])
    var = [fitted("skew").value_at_risk(sign * side, 0.95).mean() for sign in (1, -1)]
    assert var == pytest.approx([-np.log(0.05) - 1, 1 + np.log(0.95)], abs=0.3)


@every_method
def test_identical_rows_give_the_samples_own_statistics(method):
    model = make(method).fit(np.ones((1000, 3)), np.arange(1000.0, 0, -1))
    frame = model.risk_frame(np.ones((1, 3)))
    assert_allclose(frame[["mean", "var_0.9", "es_0.9"]], [[500.5, 900, 950.5]])
    assert not model.gradient(np.ones((1, 3)), "es").any()


@every_method
def test_an_expired_book_gives_zero(method):
    model = make(method).fit(X, np.zeros(y.size))
    assert_array_equal(model.risk_frame(50 * X[:9]), 0)
    assert_array_equal(model.gradient(X[:9], "es"), 0)


@other_methods
@pytest.mark.parametrize("law", ["bottom", "top", "middle", "zero-one", "even-values"])
def test_the_others_warn_of_an_atom(method, law):
    with pytest.warns(cr.DataWarning, match="method='staged'"):
        make(method, 0.9).fit(*atoms.draw(law, 300))


@pytest.mark.parametrize("chance", [1, 0.5])
def test_an_infinite_es_comes_with_its_warning_and_no_nan(chance):
    rng = np.random.default_rng(0)
    losses = (X[:, 0] + rng.random(y.size) ** -1.5) * (rng.random(y.size) < chance)
    model = make("staged", 0.99).fit(X, losses)
    with pytest.warns(cr.TailWarning, match="infinite"):
        frame = model.risk_frame(X[:50])
    with pytest.warns(cr.TailWarning, match="infinite"):
        assert_array_equal(model.gradient(X[:50], "es"), 0)
    assert np.isposinf(frame.pop("es_0.99")).all()
    assert np.isfinite(np.c_[frame, model.gradient(X[:50])]).all()
    assert frame["var_0.99"].median() == pytest.approx((chance / 0.01) ** 1.5, rel=0.6)


def test_choices_report_each_stage_and_its_blend():
    choices = fitted("bottom-moving").choices_
    shares = choices.groupby("stage")["share"].sum()
    assert_allclose(shares[["atom", "location", "scale"]], 1)
    flat = (
        fitted("staged").choices_.set_index(["stage", "candidate"]).loc["location"].loc["constant"]
    )
    assert flat["deficit"] > 10
    assert flat["share"] < 0.2
    assert fitted("fz0").choices_.empty
