"""The default learner finds the structure that a problem has, and none that it lacks."""

import numpy as np
import pytest
from scipy import stats

import condrisk as cr
from benchmarks import problems
from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._regression import Regression
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import linear
from condrisk.learners.selection._search_state import Search
from condrisk.learners.solvers._scoring import Scoring


def nrmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std()


def leader(model, stage):
    choices = model.choices_.query("stage == @stage")
    return choices.loc[choices.share.idxmax(), "candidate"]


@pytest.mark.parametrize(
    ("mean", "structures"),
    [
        (lambda X: np.abs(X[:, 0]) + np.sin(2 * X[:, 1]), {"additive"}),
        (lambda X: X[:, 0] * X[:, 1] - X[:, 2] * X[:, 3] + X[:, 4] * X[:, 5], {"delta-gamma"}),
        (lambda X: 2 * np.tanh(X.sum(axis=1)), {"single-index", "additive index"}),
        (lambda X: 2 * X.max(axis=1), {"best-of"}),
    ],
    ids=["additive", "delta-gamma", "index", "best-of"],
)
def test_the_mean_has_the_structure_of_the_payoff(mean, structures):
    rng = np.random.default_rng(0)
    X, fresh = rng.standard_normal((2, 3000, 6))
    model = cr.MeanRegressor(random_state=0).fit(X, mean(X) + 0.5 * rng.standard_normal(3000))
    assert leader(model, "mean") in structures
    assert nrmse(model.predict(fresh), mean(fresh)) < 0.1


def test_noise_is_given_no_structure():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((3000, 8)), rng.standard_normal(3000)
    model = cr.RiskRegressor(levels=0.95, random_state=0).fit(X, y)
    assert set(model.choices_.query("share > 0").candidate) == {"constant"}
    np.testing.assert_allclose(model.predict(X), stats.norm.ppf(0.95), atol=0.1)


def test_a_scale_that_passes_through_zero_is_found():
    rng = np.random.default_rng(0)
    X, fresh = rng.standard_normal((2, 5000, 8))
    gamma = rng.uniform(-1, 1, (8, 8))

    def scale(X):
        return np.abs(((X @ gamma) * X).sum(axis=1))

    model = cr.RiskRegressor(0.975, random_state=0).fit(X, scale(X) * rng.standard_normal(5000))
    assert "delta-gamma|" in leader(model, "scale")
    assert nrmse(model.predict(fresh), 1.96 * scale(fresh)) < 0.15


def test_a_tail_unlike_the_body_is_followed():
    case = problems.jump_risk(30_000, 2, 0)
    model = cr.RiskRegressor(case.level, random_state=0).fit(case.X, case.y)
    assert nrmse(model.value_at_risk(case.X_test), case.var) < 0.35
    assert nrmse(model.expected_shortfall(case.X_test), case.es) < 0.35


def test_out_of_fold_values_match_refits_without_each_fold():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 20))
    y = X @ rng.choice([-1.0, 1.0], 20) + rng.standard_normal(2000)
    problem = Regression.of(Rows.of(X).with_targets(y[:, None] / y.std()))
    scoring = Scoring(linear(Search(problem, rng)), problem)
    for _ in range(3):
        scoring.round()
    design, exact = np.column_stack([np.ones(2000), problem.Z]), np.empty(2000)
    for fold in problem.folds(10).values():
        rest = np.delete(np.arange(2000), fold)
        exact[fold] = design[fold] @ np.linalg.lstsq(design[rest], problem.target[rest])[0]
    fit = CrossFit.of(Blend((scoring.fit,), np.ones(1), 20), [scoring], InMemory.of(problem))
    inside = fit.blend(problem.Z)[:, 0]
    assert np.std(fit.values(problem) - exact) < 0.2 * np.std(inside - exact)


def test_later_targets_skip_unused_forms_until_one_is_unlike_the_rest():
    rng = np.random.default_rng(0)
    X, fresh = rng.standard_normal((2, 3000, 6))

    def means(X):
        return np.column_stack([*np.abs(X[:, :4].T), 2 * X.max(axis=1), np.ones(len(X))])

    noise = 0.5 * rng.standard_normal((3000, 6)) * [1, 1, 1, 1, 1, 0]
    model = cr.MeanRegressor(random_state=0).fit(X, means(X) + noise)
    tried = model.choices_.groupby("stage").candidate.agg(set)
    assert "network" in tried["mean 2"] - tried["mean 3"]
    assert leader(model, "mean 4") == "best-of"
    found, truth = model.predict(fresh), means(fresh)
    assert max(nrmse(found[:, j], truth[:, j]) for j in range(5)) < 0.12
    np.testing.assert_array_equal(found[:, 5], 1.0)


def test_a_sharp_input_gets_the_hinges_that_it_needs():
    rng = np.random.default_rng(0)
    X, fresh = rng.uniform(-1, 1, (2, 20_000, 4))

    def mean(X):
        return np.sin(14 * X[:, 0]) + X[:, 1] ** 2

    model = cr.MeanRegressor(random_state=0).fit(X, mean(X) + 0.3 * rng.standard_normal(20_000))
    assert nrmse(model.predict(fresh), mean(fresh)) < 0.06


def test_a_bend_is_found_among_more_inputs_than_can_have_hinges():
    rng = np.random.default_rng(0)
    X, fresh = rng.standard_normal((2, 4000, 120))
    model = cr.MeanRegressor(random_state=0).fit(X, np.abs(X[:, -1]) + rng.standard_normal(4000))
    assert nrmse(model.predict(fresh), np.abs(fresh[:, -1])) < 0.3
