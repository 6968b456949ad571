import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import condrisk as cr
from tests.estimators.cases import draw, make, outputs

X, y = draw()
each_kind = pytest.mark.parametrize("name", ["mean-elm", "quantile-rbf", "risk-two-step"])
each_solved = pytest.mark.parametrize("name", ["quantile-rbf", "risk-two-step"])


@pytest.mark.parametrize(
    ("model", "named"),
    [
        *((cr.QuantileRegressor(level), "level") for level in (0, 1, 99, np.nan, "0.9")),
        *((cr.RiskRegressor(bad), "levels") for bad in (0, 1, [0.9, 99], np.nan, (), None)),
        (cr.MeanRegressor("elm"), "learner"),
        (cr.MeanRegressor(cr.ELM), "learner"),
        (cr.MeanRegressor(cr.ELM(0)), "units"),
        (cr.MeanRegressor(penalty=-1), "penalty"),
        (cr.MeanRegressor(device="tpu"), "device"),
        (cr.MeanRegressor(random_state=-1), "random_state"),
        (cr.MeanRegressor(warm_start="no"), "warm_start"),
        (cr.QuantileRegressor(solver="simplex"), "solver"),
        (cr.QuantileRegressor(tol=0), "tol"),
        (cr.QuantileRegressor(max_iter=0.5), "max_iter"),
        (cr.QuantileRegressor(learner=cr.MLP(), solver="irls"), "solver"),
        (cr.QuantileRegressor(learner=cr.MLP(), max_iter=5), "max_iter.*epochs"),
        (cr.RiskRegressor(method="best"), "method"),
        (cr.RiskRegressor(method="staged", tol=1e-3), "tol"),
        (cr.RiskRegressor(method="two_step", tail=cr.GPDTail()), "tail"),
        (cr.RiskRegressor(tail=cr.GPDTail), "tail"),
        (cr.RiskRegressor(es_learner="elm"), "es_learner"),
        (cr.RiskRegressor(es_learner="last_layer"), "must be an MLP"),
        (cr.RiskRegressor(learner=cr.ELM(), es_learner="last_layer"), "must be an MLP"),
        (cr.RiskRegressor(method="joint", learner=cr.ELM()), "must be an MLP"),
        (cr.RiskRegressor(method="joint", es_learner=cr.ELM()), "es_learner"),
        (cr.RiskRegressor(method="joint", tail=cr.GPDTail()), "tail"),
        (cr.RiskRegressor(method="staged", joint_loss="fz0"), "joint_loss"),
        (cr.RiskRegressor(joint_loss="fz1"), "joint_loss"),
    ],
)
def test_bad_settings_are_named(model, named):
    with pytest.raises(cr.InputError, match=named):
        model.fit(X, y)


@each_kind
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_bad_data_is_named_and_leaves_the_last_fit(name, value):
    model, inputs, losses = make(name).fit(X, y), X.copy(), y.copy()
    inputs[7, 1] = losses[9] = value
    before = outputs(model, X)
    for call, named in [
        (lambda: model.fit(inputs, y), "X contains .* row 7, column 1"),
        (lambda: model.predict(inputs), "X contains .* row 7, column 1"),
        (lambda: model.fit(X, losses), "y contains .* row 9"),
        (lambda: model.fit(X, y[1:]), "y has 399"),
        (lambda: model.score(X, y[1:]), "y has shape"),
        (lambda: model.fit(X, y, -np.ones(y.size)), "sample_weight"),
        (lambda: model.fit(X, y, groups=[1, 2]), "groups"),
        (lambda: model.predict(X[:, :1]), "X has 1 features"),
    ]:
        with pytest.raises(cr.InputError, match=named):
            call()
    assert_array_equal(outputs(model, X), before)


def test_two_step_refuses_a_level_it_did_not_fit():
    with pytest.raises(cr.InputError, match=r"level 0\.99 was not fitted"):
        make("risk-two-step").fit(X, y).expected_shortfall(X, 0.99)


@each_solved
@pytest.mark.parametrize("solver", ["newton", "irls", "adam"])
def test_a_solver_that_stops_short_warns_and_says_where(name, solver):
    with pytest.warns(cr.ConvergenceWarning, match="max_iter") as caught:
        model = make(name, solver=solver, max_iter=1, tol=1e-12).fit(*draw(8000))
    assert caught[0].filename == __file__
    assert model.gap_ > 1e-12
    assert not model.solves_["converged"].all()


@each_solved
def test_a_looser_tolerance_stops_sooner(name):
    loose, tight = (make(name, solver="irls", tol=tol).fit(X, y) for tol in (1e-2, 1e-6))
    assert loose.n_iter_ < tight.n_iter_


def test_a_warning_raised_as_an_error_leaves_the_last_fit():
    model = make("risk-two-step").fit(X, y)
    before = model.risk_frame(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(cr.ConvergenceWarning):
            model.set_params(levels=0.8, solver="irls", max_iter=1).fit(X[:, :1], y)
    assert model.risk_frame(X).equals(before)
