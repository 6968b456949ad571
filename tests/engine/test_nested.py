import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import linear_model
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import condrisk as cr
from condrisk.engine.nested._tasks import TaskRunner
from condrisk.scenarios._experiments import CallPortfolio, QuadraticGaussian

Z = stats.norm.ppf(0.99)
SHORTFALL = stats.norm.pdf(Z) / 0.01


def outer(n, rng):
    return rng.standard_normal((n, 1))


def inner(states, rng, noise=1.0):
    return states[:, 0] + noise * rng.standard_normal(len(states))


def simulation(draw=inner, seed=0, **settings):
    return cr.NestedSimulation(outer, draw, random_state=seed, **settings)


def everything(sim):
    model = sim.fit(ExtraTreesRegressor(2, max_depth=3), 3_000, 2)
    states = np.array([[0.0], [1.0], [2.0]])
    frames = [
        sim.validate(model, 3_000),
        sim.brute_force(states, 600),
        sim.brute_force(states, 140_000),
        sim.risk_of_mean(0.95, 50_000),
    ]
    return np.concatenate([model.predict(states), *(np.ravel(f.to_frame()) for f in frames)])


def assert_standard(scores, least=0.6):
    """Errors over their standard errors have mean 0 and deviation 1, roughly."""
    assert abs(np.mean(scores)) < 0.25 + 3 / np.sqrt(len(scores))
    assert least < np.std(scores) < 1.45


@pytest.mark.parametrize(
    "settings", [{"workers": 3}, {"memory": 1}, {"workers": 2, "memory": 2**25}]
)
def test_workers_and_memory_change_nothing(settings):
    expected = everything(simulation(batch=1_000))
    np.testing.assert_array_equal(everything(simulation(batch=1_000, **settings)), expected)


def test_tasks_survive_pickling_and_any_order(monkeypatch):
    def backwards(self, tasks, cells):
        return reversed([pickle.loads(pickle.dumps(task))() for task in list(tasks)[::-1]])

    expected = everything(simulation(batch=1_000))
    monkeypatch.setattr(TaskRunner, "_run", backwards)
    np.testing.assert_array_equal(everything(simulation(batch=1_000)), expected)


def test_writing_into_the_input_or_reusing_a_buffer_does_no_harm():
    buffer = np.empty(8192)

    def careless(states, rng):
        buffer[: len(states)] = inner(states, rng)
        states[:] = np.nan
        return buffer[: len(states)]

    np.testing.assert_array_equal(everything(simulation(careless)), everything(simulation()))


class Recorder(BaseEstimator):
    def fit(self, X, y, groups=None):
        self.seen_ = X, y, groups


def test_draws_of_a_state_are_grouped_or_averaged():
    sim = simulation()
    states, losses = sim.sample(50, 3)
    X, y, groups = sim.fit(Recorder(), 50, 3).seen_
    np.testing.assert_array_equal(X, states[groups])
    np.testing.assert_array_equal(y, losses.ravel())
    piped = sim.fit(make_pipeline(StandardScaler(), Recorder()), 50, 3)
    np.testing.assert_array_equal(piped[-1].seen_[2], groups)
    np.testing.assert_allclose(sim.fit(Recorder(), 50, 3, average=True).seen_[1], losses.mean(1))


def test_several_draws_keep_the_tail():
    sim = simulation()
    model = sim.fit(cr.RiskRegressor(0.99, learner=cr.Linear()), 3_000, 4)
    assert model.value_at_risk([[1.0]])[0] == pytest.approx(1 + Z, abs=0.15)
    report = sim.validate(model, 20_000)
    assert report.breach_rate == pytest.approx(0.01, abs=0.004)
    assert len(report.to_frame()) == 7


def test_validation_never_sees_the_training_draws():
    sim, seen = simulation(), []
    sim.validate(lambda states: seen.append(states) or states[:, 0], 1_000)
    assert not np.intersect1d(seen[0], sim.sample(1_000)[0]).size


def test_twin_error_of_a_fitted_price_is_its_true_error():
    book = CallPortfolio(3)
    sim = cr.NestedSimulation(book.outer, book.inner, random_state=0)
    model = sim.fit(linear_model.LinearRegression(), 2_000, 2)
    spots = book.outer(200_000, np.random.default_rng(1))
    truth = np.sqrt(np.mean((model.predict(spots) - book.mean(spots)) ** 2))
    report = sim.validate(model, 100_000)
    assert abs(report.mean_rmse - truth) < 4 * report.mean_rmse_error < 0.1 * truth
    assert report.coverage_rmse is None


class Flawed:
    """The true figures at level 0.9, with the mean off by 0.3, ES by 0.5, and VaR tilted."""

    def __init__(self, tilt):
        self.tilt = tilt

    def mean(self, X):
        return X[:, 0] + 0.3

    def value_at_risk(self, X, level):
        return (1 + self.tilt) * X[:, 0] + stats.norm.ppf(level)

    def expected_shortfall(self, X, level):
        return X[:, 0] + stats.norm.pdf(stats.norm.ppf(level)) / (1 - level) + 0.5


@pytest.mark.parametrize("n_inner", [2, 5])
def test_twin_estimates_and_their_errors_are_calibrated(n_inner):
    z = stats.norm.ppf(0.9)
    coverage = stats.norm.expect(lambda x: (stats.norm.sf(z + 0.4 * x) - 0.1) ** 2)
    for name, tilt, truth in [("mean", 0, 0.09), ("es", 0, 0.25), ("coverage", 0.4, coverage)]:
        sims = (simulation(seed=seed) for seed in range(40))
        frames = (
            sim.validate(Flawed(tilt), 8_000, 0.9, n_inner=n_inner).to_frame() for sim in sims
        )
        estimates, errors = np.transpose([frame.loc[f"{name}_mse"] for frame in frames])
        assert_standard((estimates - truth) / errors)


def test_quantile_regressors_are_not_taken_for_means():
    sim = simulation()
    for estimator in (
        cr.QuantileRegressor(0.9, learner=cr.Linear()),
        make_pipeline(linear_model.QuantileRegressor(quantile=0.9, alpha=0)),
    ):
        report = sim.validate(sim.fit(estimator, 500), 5_000)
        assert report.mean_rmse is None
        assert report.breach_rate == pytest.approx(0.1, abs=0.04)


def test_brute_force_and_its_errors_are_calibrated():
    problem = QuadraticGaussian(3)
    states = problem.outer(300, np.random.default_rng(0))
    result = cr.NestedSimulation(problem.outer, problem.inner, 0).brute_force(states, 4_000, 0.975)
    assert_standard((result.mean - problem.mean(states)) / result.mean_error)
    assert_standard((result.var - problem.value_at_risk(states)) / result.var_error)
    assert_standard((result.es - problem.expected_shortfall(states)) / result.es_error)


@pytest.mark.parametrize("n_inner", [700, 600_000])
@pytest.mark.parametrize("level", [0.001, 0.5, 0.99])
@pytest.mark.parametrize("shape", [lambda y: 1e6 + y, np.round, np.zeros_like, np.exp])
def test_brute_force_is_the_exact_sample_figure(n_inner, level, shape):
    seen = []

    def recorded(states, rng):
        seen.append(shape(inner(states, rng)))
        return seen[-1]

    result = simulation(recorded).brute_force(pd.DataFrame([[0.0]]), n_inner, level)
    losses = np.concatenate(seen)
    tail = cr.EmpiricalTail().fit(losses)
    assert losses.size == n_inner
    assert result.var[0] == tail.value_at_risk(level)
    assert result.es[0] == pytest.approx(tail.expected_shortfall(level), rel=1e-12, abs=1e-10)
    assert result.mean_error[0] == pytest.approx(stats.sem(losses))
    excess = np.maximum(losses - result.var[0], 0)
    assert result.es_error[0] == pytest.approx(stats.sem(excess) / (1 - level))


def test_one_state_with_very_many_draws_takes_little_memory():
    tracemalloc.start()
    result = simulation().brute_force([[0.0]], 10_000_000, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6  # the draws come to 80 MB
    assert abs(result.var[0]) < 4 * result.var_error[0]


def rare_default(states, rng):
    return rng.random(len(states)) < 0.02 * np.exp(0.5 * states[:, 0])


@pytest.mark.parametrize(
    ("draw", "var", "es"),
    [
        (partial(inner, noise=0.0), Z, SHORTFALL),
        (inner, Z, SHORTFALL),
        (partial(inner, noise=4.0), Z, SHORTFALL),
        (rare_default, 0.02 * np.exp(Z / 2), 2 * np.exp(1 / 8) * stats.norm.sf(Z - 0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore::condrisk.TailWarning")
def test_risk_of_mean_is_within_its_errors(draw, var, es):
    results = [simulation(draw, seed).risk_of_mean(0.99, 500_000) for seed in range(25)]
    # The errors count the bias correction in full, so under heavy noise they are on the safe side.
    assert_standard([(each.var - var) / each.var_error for each in results], least=0.25)
    assert_standard([(each.es - es) / each.es_error for each in results], least=0.25)


@pytest.mark.parametrize(("level", "budget"), [(0.99, 8_422), (0.99, 200_001), (0.1, 150)])
@pytest.mark.filterwarnings("ignore::condrisk.TailWarning")
def test_risk_of_mean_keeps_to_its_budget(level, budget):
    calls = []
    sim = simulation(lambda states, rng: calls.append(len(states)) or inner(states, rng))
    result = sim.risk_of_mean(level, budget)
    assert 0.8 * budget < sum(calls) == result.draws <= budget
    assert result.es >= result.var


def test_figures_that_cannot_be_trusted_warn():
    with pytest.warns(cr.TailWarning, match="inner noise dominates"):
        simulation(partial(inner, noise=100.0)).risk_of_mean(0.99, 100_000)
    with pytest.warns(cr.TailWarning, match="n_inner=100"):
        simulation().brute_force([[0.0]], 100)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a[1:], "shape"),
        (lambda a: a.sum(), "shape"),
        (lambda a: a * np.nan, "NaN"),
        (lambda a: a + np.inf, "infinity"),
        (lambda a: a + 1j, "real numbers"),
        (lambda a: None, "None"),
    ],
)
def test_a_faulty_function_is_named(spoil, message, workers):
    def my_market(n, rng):
        return spoil(outer(n, rng))

    def my_pricer(states, rng):
        return spoil(inner(states, rng))

    with pytest.raises(cr.InputError, match=f"outer .*my_market.*{message}"):
        cr.NestedSimulation(my_market, inner, workers=workers).sample(10)
    with pytest.raises(cr.InputError, match=f"inner .*my_pricer.*{message}"):
        simulation(my_pricer, workers=workers).sample(20_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sim: simulation(None), "inner"),
        (lambda sim: simulation(workers=0), "workers"),
        (lambda sim: sim.fit(cr.MeanRegressor), "estimator"),
        (lambda sim: sim.fit(cr.RiskRegressor(), 10, 2, average=True), "shrink the tail"),
        (lambda sim: sim.validate(cr.RiskRegressor()), "not fitted"),
        (lambda sim: sim.validate(np.ravel, level=0.9), "measure='var'"),
        (lambda sim: sim.validate(np.sum), "model's mean"),
        (lambda sim: sim.brute_force([[0.0, 1.0]]), r"shape \(n, 1\)"),
        (lambda sim: sim.brute_force([[np.nan]]), "states contains NaN"),
        (lambda sim: sim.risk_of_mean(0.99, 1_000), "budget must be at least"),
        (lambda sim: sim.risk_of_mean(0.99, n_outer=10), "n_outer"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(cr.InputError, match=message):
        call(simulation())
