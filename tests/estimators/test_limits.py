"""Each known limit warns where it gives a wrong number, and is silent where it does not."""

import warnings

import numpy as np
import pytest
from scipy import stats

import condrisk as cr

pytestmark = pytest.mark.filterwarnings("error::condrisk.CondriskWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def risk(levels=0.99, **settings):
    return cr.RiskRegressor(levels, random_state=0, **settings)


def skewed_both_ways(rng, n=6000):
    """Mean 0 and deviation 1 throughout, with the long tail on the side of the first input."""
    X, draws = rng.standard_normal((n, 2)), rng.exponential(size=n) - 1
    return X, np.sign(X[:, 0]) * draws, draws


def test_a_body_that_a_huge_jump_blurs_fails_its_check(rng):
    X = rng.standard_normal((5000, 2))
    body, jumps = X[:, 0] + rng.standard_normal(5000), rng.random(5000) < 0.03
    var = risk((0.9, 0.99)).fit(X, body + 1e3 * jumps).value_at_risk(X)
    assert np.abs(var - X[:, 0] - stats.norm.ppf(0.9 / 0.97)).max() < 0.2
    with pytest.warns(cr.CoverageWarning, match=r"level 0\.9 .* in all"):
        risk((0.9, 0.99)).fit(X, body + 1e7 * jumps)


def test_a_median_that_location_and_scale_miss_warns_whether_fitted_or_read(rng, tmp_path):
    X, y, draws = skewed_both_ways(rng)
    with pytest.warns(cr.CoverageWarning, match=r"level 0\.5 fails"):
        risk(0.5, method="staged").fit(X, y)
    cr.save(risk(method="staged").fit(X, y), tmp_path / "model")
    model = cr.load(tmp_path / "model")
    assert np.mean(y > model.value_at_risk(X)) == pytest.approx(0.01, abs=0.004)
    with pytest.warns(cr.CoverageWarning, match=r"VaR at level 0\.45 may be far off"):
        model.value_at_risk(X, 0.45)
    median = risk().fit(X, draws).value_at_risk(X, 0.5)
    assert median == pytest.approx(np.log(2) - 1, abs=0.05)


@pytest.mark.parametrize(
    ("model", "told"),
    [
        (cr.QuantileRegressor(0.999, cr.Linear()), "leave 1 beyond level 0.999.* needs 10"),
        (cr.QuantileRegressor(0.001, cr.Linear()), "leave 1 beyond level 0.001"),
        (risk((0.9, 0.995), method="two_step", learner=cr.Linear()), "leave 5 beyond"),
        (cr.QuantileRegressor(0.99, cr.MLP(4), random_state=0), "needs 20"),
    ],
)
def test_a_quantile_with_no_tail_needs_breaches(model, told, rng):
    X = rng.standard_normal((1000, 2))
    with pytest.warns(cr.TailWarning, match=told):
        model.fit(X, X[:, 0] + rng.standard_normal(1000))


def test_ten_breaches_or_a_tail_are_enough(rng):
    X, y = rng.standard_normal((1000, 2)), rng.standard_normal(1000)
    for model in cr.QuantileRegressor(0.99, cr.Linear()), risk(0.999, learner=cr.Linear()):
        assert np.mean(y > model.fit(X, y).predict(X)) < 0.015


def test_the_two_step_method_says_when_es_may_be_infinite(rng):
    X, model = rng.standard_normal((3000, 2)), risk(0.95, method="two_step", learner=cr.Linear())
    with pytest.warns(cr.TailWarning, match="or infinite"):
        model.fit(X, X[:, 0] + rng.pareto(0.8, 3000))
    model.fit(X, rng.standard_t(3, 3000))
    assert model.expected_shortfall(X).mean() == pytest.approx(3.87, rel=0.15)


def test_a_few_rows_warn_only_if_a_line_and_one_scale_will_not_do(rng):
    X, noise = rng.standard_normal((90, 2)), rng.standard_normal(90)
    with pytest.warns(cr.DataWarning, match="90 distinct rows.* bend"):
        cr.MeanRegressor().fit(X, X[:, 0] * X[:, 1] + 0.2 * noise)
    with warnings.catch_warnings(action="ignore"), pytest.warns(cr.DataWarning, match="spread"):
        risk(0.9).fit(X, np.exp(X[:, 1]) * noise)
    for _ in range(30):
        model = cr.MeanRegressor(random_state=0).fit(X, 5 * X[:, 0] + rng.standard_t(3, 90))
        assert model.gradient(X[:1])[0, 0] == pytest.approx(5, abs=1)


def test_a_table_of_counts_is_spread_into_rows_or_warns():
    chances = np.array([0.01, 0.02, 0.05, 0.2])
    X, y = np.arange(4.0).repeat(2)[:, None], np.tile([0.0, 1.0], 4)
    shares, model = np.c_[1 - chances, chances].ravel(), cr.MeanRegressor(random_state=0)
    model.fit(X, y, (5000 * shares).round())
    assert model.predict(X[::2]) == pytest.approx(chances, abs=0.005)
    for weights in shares, (1e7 * shares).round():
        with pytest.warns(cr.DataWarning, match="table of counts"):
            model.fit(X, y, weights)


def test_queries_past_the_training_range(rng):
    X = rng.random((4000, 2))
    model = risk().fit(X, np.exp(2 * X[:, 0]) * rng.standard_normal(4000))
    assert model.value_at_risk([[1.2, 0.5]]) == pytest.approx(2.326 * np.exp(2.4), rel=0.15)
    assert abs(model.mean([[1.6, 0.5]])[0]) < 1
    with pytest.warns(cr.DataWarning, match="scale is held at its bound"):
        model.value_at_risk([[1.6, 0.5]])
    with pytest.warns(cr.DataWarning, match="far outside"):
        model.mean(X[:100] + np.array([0.9, 0]))


def fit_in_chunks(X, y):
    model = cr.MeanRegressor(cr.Linear())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The first 100,000 rows")
        for rows in np.split(np.arange(len(y)), [60_000, 120_000, len(y) - 2]):
            model.partial_fit(X[rows], y[rows])
    return model


def fit_on_dask(X, y):
    da = pytest.importorskip("dask.array", reason="needs the dask extra")
    return cr.MeanRegressor(cr.Linear()).fit(
        da.from_array(X, (50_000, 2)), da.from_array(y, 50_000)
    )


@pytest.mark.parametrize("fit", [fit_in_chunks, fit_on_dask])
def test_strays_among_too_many_rows_to_screen_are_named(fit, rng):
    X = rng.standard_t(3, (150_000, 2))
    y = X[:, 0] + rng.standard_t(3, len(X))
    assert fit(X, y).gradient(X[:1])[0] == pytest.approx([1, 0], abs=0.02)
    for row in 5, 110_001, len(X) - 1:
        mark = 1e7 * (np.arange(len(X)) == row)
        with pytest.warns(cr.DataWarning, match=r"column 1 of X has -1e\+07"):
            fit(X - np.outer(mark, [0, 1]), y)
        with pytest.warns(cr.DataWarning, match=r"y has 1e\+07"):
            fit(X, y + mark)


def test_a_refit_sees_the_tail_move_to_other_inputs(rng):
    X, y, draws = skewed_both_ways(rng)
    run = cr.Revaluation(risk()).fit(X, rng.choice([-1, 1], len(X)) * draws)
    run.refit(X, rng.choice([-1, 1], len(X)) * rng.permutation(draws))
    assert run.route_ == "followed"
    var = run.refit(X, y).value_at_risk([[-1.0, 0], [1.0, 0]])
    assert "the largest residuals have moved to other inputs" in run.reasons_
    assert var == pytest.approx([0.99, np.log(100) - 1], rel=0.2)


@pytest.mark.parametrize(
    "tail",
    [
        cr.HillTail(500),
        cr.HillTail("bisection"),
        cr.RobustParetoTail(n_exceedances=500, location=0),
    ],
)
def test_a_power_law_on_a_light_tail_warns(tail, rng):
    with pytest.warns(cr.TailWarning, match="overstates"):
        tail.fit(rng.standard_normal(2000))
    assert 1.5 < tail.fit(1 + rng.pareto(3, 2000)).value_at_risk(0.9) < 3


@pytest.mark.filterwarnings("ignore:inner noise dominates")
def test_the_risk_of_a_mean_warns_of_losses_too_rare_to_place():
    def simulation(chance):
        def inner(states, rng):
            jumps = (states[:, 1] > stats.norm.ppf(0.98)) & (rng.random(len(states)) < chance)
            return rng.normal(states[:, 0]) + 10 / chance * jumps

        return cr.NestedSimulation(lambda n, rng: rng.normal(size=(n, 2)), inner, random_state=0)

    assert simulation(0.9).risk_of_mean(0.99, 10**6).es == pytest.approx(10.8, abs=0.3)
    with pytest.warns(cr.TailWarning, match="rare inner losses"):
        simulation(1e-3).risk_of_mean(0.99, 10**6)
