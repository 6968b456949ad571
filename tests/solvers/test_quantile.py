import tracemalloc

import array_api_strict as strict
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from condrisk._backend import to_host
from condrisk.errors import InputError
from condrisk.learners.features import ELM, RBF, Linear, Polynomial, Spline
from condrisk.learners.solvers._pinball import pinball
from condrisk.learners.solvers._quantile import fit_quantile
from tests.outside import shared
from tests.solvers.problems import dataset, draw, mean, prepared, spread

ACCURACY = {"newton": 1e-6, "irls": 1e-3, "adam": 1e-2}


def fit(basis, X, y, level, penalty="auto", solver="auto", weights=None, **options):
    layer, rows = prepared(basis, X, weights)
    rng = np.random.default_rng(0)
    readout, report = fit_quantile(
        layer, dataset(rows, y[:, None]), level, penalty, solver, rng, **options
    )
    return (lambda at: to_host(readout(rows.scaler(at)))[:, 0]), report, readout


def least_loss(basis, X, y, level):
    """The optimum, from the dual linear programme."""
    layer, rows = prepared(basis, X)
    A = np.linalg.qr(np.column_stack([np.ones(len(y)), layer(rows.block())]))[0]
    dual = linprog(-y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(level - 1, level))
    return -dual.fun / len(y)


TARGETS = {
    "smooth": lambda y: y,
    "atom": lambda y: np.maximum(y, 0),
    "rare atom": lambda y: np.maximum(y - 2, 0),
    "ties": np.round,
    "heavy": lambda y: np.sinh(3 * y) / np.sinh(3 * y).std(),
}


@pytest.mark.parametrize("level", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("target", TARGETS)
def test_solvers_reach_the_linear_programme(target, level):
    X, y = draw(4000, 3)
    y = TARGETS[target](y)
    best = least_loss(Polynomial(), X, y, level)
    for solver, accuracy in ACCURACY.items():
        model, report, _ = fit(Polynomial(), X, y, level, 0.0, solver)
        assert pinball(y - model(X), level).mean() <= best * (1 + accuracy), solver
        assert report.converged, solver


def test_newton_in_float32_reaches_the_linear_programme():
    X, y = draw(6000, 8)
    model, report, _ = fit(ELM(40), X, y, 0.975, 0.0)
    assert pinball(y - model(X), 0.975).mean() <= least_loss(ELM(40), X, y, 0.975) * (1 + 1e-6)
    assert report.converged


@pytest.mark.parametrize("solver", ["newton", "irls"])
@pytest.mark.parametrize(
    ("level", "intercept", "slope"), [(0.5, 81.482, 0.56018), (0.9, 67.351, 0.68630)]
)
def test_engel(solver, level, intercept, slope):
    income, food = np.loadtxt(shared("data/series/engel.csv"), delimiter=",", skiprows=1).T
    model, *_ = fit(Linear(), income[:, None], food / food.std(), level, solver=solver)
    at_zero, at_one = model(np.array([[0.0], [1.0]])) * food.std()
    assert at_zero == pytest.approx(intercept, abs=1e-3)
    assert at_one - at_zero == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("solver", ["irls", "adam"])
def test_solvers_agree_on_what_a_penalty_means(solver):
    X, y = draw(3000, 3)
    expected = fit(Spline(), X, y, 0.9, 0.01, weights=np.exp(X[:, 0]))[0](X)
    found = fit(Spline(), X, y, 0.9, 0.01, solver, weights=np.exp(X[:, 0]))[0](X)
    assert np.std(found - expected) < 0.01


@pytest.mark.parametrize("solver", ACCURACY)
def test_weighted_median(solver):
    X, y = np.tile([0.0, 1], 3)[:, None], np.repeat([1.0, 2, 3], 2)
    model, *_ = fit(Linear(), X, y, 0.5, 0.0, solver, np.repeat([1.0, 1, 5], 2))
    np.testing.assert_allclose(model(X), 3, atol=1e-3 if solver == "adam" else 1e-7)


@pytest.mark.parametrize("solver", ACCURACY)
@pytest.mark.parametrize("penalty", ["auto", 0.0])
@pytest.mark.parametrize("slope", [0, 2])
def test_zero_residuals(solver, penalty, slope):
    X, _ = draw(300, 2)
    model, report, _ = fit(ELM(30), X, slope * X[:, 0], 0.99, penalty, solver)
    np.testing.assert_allclose(model(X), slope * X[:, 0], atol=1e-10)
    assert report.converged


@pytest.mark.parametrize("level", [0.5, 0.975])
@pytest.mark.parametrize("basis", [Linear(), Spline(), ELM(), RBF()], ids=repr)
def test_weights_equal_repeats_in_any_order(basis, level):
    X, y = draw(15, 30)
    counts = np.random.default_rng(0).integers(1, 5, 10)
    repeats = np.repeat(np.arange(10), counts)[::-1]
    weighted = fit(basis, X[:10], y[:10], level, weights=counts.astype(float))[0](X)
    np.testing.assert_allclose(weighted, fit(basis, X[repeats], y[repeats], level)[0](X), atol=1e-8)


@pytest.mark.parametrize("n", [1500, 12_000])
def test_automatic_penalty_beats_fixed_ones_out_of_sample(n):
    (X, y), (fresh, _) = draw(n, 4), draw(3000, 4, seed=1)
    truth = mean(fresh) + spread(fresh) * norm.ppf(0.99)
    errors = [
        np.sqrt(np.mean((fit(ELM(120), X, y, 0.99, penalty)[0](fresh) - truth) ** 2))
        for penalty in ("auto", 1e-8, 1e-6, 1e-5, 1e-4, 1e-3)
    ]
    assert errors[0] < 1.1 * min(errors[1:])


def test_a_small_budget_changes_memory_and_not_the_fit():
    X, y = draw(40_000, 6)
    held = fit(RBF(100), X, y, 0.9, 1e-4)[0](X)
    tracemalloc.start()
    model, *_ = fit(RBF(100), X, y, 0.9, 1e-4, memory=8_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000 + 100 * len(y)
    assert np.abs(model(X) - held).max() < 1e-2


@pytest.mark.parametrize("level", [0.05, 0.5, 0.975])
@pytest.mark.parametrize("target", ["smooth", "heavy"])
def test_a_loose_tolerance_stops_short_of_the_optimum_by_at_most_its_gap(target, level):
    X, y = draw(12_000, 4)
    y = TARGETS[target](y)
    fits = [fit(ELM(40), X, y, level, 0.0, tol=tol) for tol in (1e-2, 1e-8)]
    loose, tight = (pinball(y - model(X), level).mean() for model, *_ in fits)
    assert 1e-7 < 1 - tight / loose <= fits[0][1].gap <= 1e-2


def test_a_warm_start_saves_steps():
    X, y = draw(10_000, 4)
    _, cold, readout = fit(Spline(), X, y, 0.975, 0.0)
    assert fit(Spline(), X, y, 0.975, 0.0, start=readout)[1].iterations < cold.iterations


@pytest.mark.parametrize("solver", ACCURACY)
def test_stopping_short_is_reported(solver):
    X, y = draw(10_000, 4)
    report = fit(Spline(), X, y, 0.99, 0.0, solver, max_iter=1)[1]
    assert (report.converged, report.iterations) == (False, 1)
    assert report.gap > ACCURACY[solver]


@pytest.mark.parametrize("memory", [10**6, 10**9])
@pytest.mark.parametrize("solver", ACCURACY)
def test_on_another_device(solver, memory):
    X, y = draw(5000, 6)
    on = [strict.asarray(array, device=strict.Device("device1")) for array in (X, y)]
    options = {"solver": solver, "memory": memory, "max_iter": 6}
    expected = fit(ELM(32), X, y, 0.9, **options)[0](X)
    np.testing.assert_allclose(fit(ELM(32), *on, 0.9, **options)[0](on[0]), expected, atol=1e-2)


@pytest.mark.parametrize("bad", [{"solver": "lp"}, {"tol": 0}, {"max_iter": 0}, {"level": 99}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        fit(Linear(), *draw(10, 1), **{"level": 0.5} | bad)
