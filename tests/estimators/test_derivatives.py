"""Fits to values and pathwise derivatives, against Bachelier's formula for a basket call."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.base import clone

import condrisk as cr
from condrisk.learners.features._projected import ProjectedLayer
from condrisk.learners.methods.differential._least_squares import Equations
from condrisk.learners.methods.differential._sample import FOLDS, Sample, Trust
from condrisk.learners.neural._backprop import _ACTIVATIONS, Weights
from condrisk.learners.neural._losses import Differential
from condrisk.learners.neural._twin import Twin

D = 10
WEIGHTS = np.linspace(-1, 2, D) / np.linalg.norm(np.linspace(-1, 2, D))
QUERIES = np.random.default_rng(9).standard_normal((500, D))


def outer(n, rng):
    return rng.standard_normal((n, D))


def inner(states, rng):
    basket = states @ WEIGHTS + rng.standard_normal(len(states))
    return np.maximum(basket, 0), np.outer(basket > 0, WEIGHTS)


def draw(n=1000, seed=0):
    X = outer(n, rng := np.random.default_rng(seed))
    return X, *inner(X, rng)


def errors(model, spread=1.0):
    """Of the values and of the gradient, each relative to the truth's size."""
    money = QUERIES @ WEIGHTS / spread
    values = spread * (money * norm.cdf(money) + norm.pdf(money))
    slopes = np.outer(norm.cdf(money), WEIGHTS)
    return np.array(
        [
            np.sqrt(np.mean((model.predict(QUERIES) - values) ** 2)) / values.std(),
            np.linalg.norm(model.gradient(QUERIES) - slopes) / np.linalg.norm(slopes),
        ]
    )


def fit(X, y, derivatives, learner=None, **given):
    model = cr.MeanRegressor(learner or cr.Spline(), random_state=0)
    return model.fit(X, y, derivatives=derivatives, **given)


@cache
def default():
    return fit(*draw(), "auto")


@pytest.mark.parametrize("learner", ["auto", cr.ELM(40), cr.RBF(30), cr.Spline(), cr.MLP((16, 16))])
def test_derivatives_halve_the_errors(learner):
    X, y, slopes = draw()
    model = default() if learner == "auto" else fit(X, y, slopes, learner)
    assert model.derivatives_used_
    assert np.all(errors(model) < 0.5 * errors(fit(X, y, None, learner)))


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("basis", [cr.ELM(7), cr.RBF(6), cr.Spline(2), cr.Polynomial(3)])
def test_the_readout_is_least_squares_on_stacked_rows(basis, projected):
    rng, n, h = np.random.default_rng(0), 120, 1e-6
    Z, slopes, root = (rng.standard_normal((rows, 3)) for rows in (n, n, 3))
    y, (w, a, b) = rng.standard_normal(n), rng.uniform(0.5, 2, (3, n))
    sample = Sample(Z, y, slopes, w, np.arange(n), np.arange(n) % FOLDS, np.zeros(3, bool))
    directions = rng.standard_normal((3, 2)) if projected else None
    layer = basis._layer(sample.rows(directions), rng)
    layer = ProjectedLayer(3, directions, layer) if projected else layer
    found = Equations.of(layer, sample, Trust(a, b, root), 1).solved(0.01)

    def features(Z):
        return np.column_stack([np.ones(n), layer(Z)])

    design, target = [np.sqrt(w * a)[:, None] * features(Z)], [np.sqrt(w * a) * y]
    for v in root.T:
        slope = (features(Z + h * v) - features(Z - h * v)) / (2 * h)
        design.append(np.sqrt(w * b)[:, None] * slope)
        target.append(np.sqrt(w * b) * (slopes @ v))
    design.append(np.sqrt(0.01 * w @ a) * np.eye(1 + layer.width)[1:])
    target.append(np.zeros(layer.width))
    expected = np.linalg.lstsq(np.vstack(design), np.concatenate(target))[0]
    np.testing.assert_allclose(np.r_[found.intercept, found.coef[:, 0]], expected, atol=1e-6)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("activation", _ACTIVATIONS)
def test_the_twin_network_agrees_with_autograd(activation, linked):
    rng, sizes = np.random.default_rng(0), (3, 5, 4, 1)
    flat, Z, targets, root = (
        torch.tensor(rng.standard_normal(shape))
        for shape in (49 + 3 * linked, (9, 3), (9, 5), (3, 2))
    )
    twin, loss, tape = Twin(flat, sizes, activation, linked), Differential(root), []
    twin.backward(Z, tape, loss.derivative(twin.forward(Z, tape), targets), found := twin.copy())

    net = Weights(flat.clone().requires_grad_(), sizes, activation, linked)
    hidden = Z.requires_grad_()
    for matrix, bias in zip(net.matrices[:-1], net.biases, strict=False):
        activate = getattr(torch.nn.functional, activation)
        offset = {"sigmoid": 0.5, "softplus": np.log(2)}.get(activation, 0.0)
        hidden = activate(hidden @ matrix + bias) - offset
    f = (hidden @ net.matrices[-1] + net.biases[-1] + (Z @ net.link if linked else 0))[:, 0]
    (gradient,) = torch.autograd.grad(f.sum(), Z, create_graph=True)
    misses = (gradient @ root - targets[:, 3:]).square().sum(1)
    total = ((f - targets[:, 0]) ** 2 * targets[:, 1] + misses * targets[:, 2]).sum()
    torch.testing.assert_close(found.flat, torch.autograd.grad(total, net.flat)[0])


FAULTS = {
    "digital": lambda X, y, slopes: (1.0 * (y > 0), 0 * slopes),
    "double digital": lambda X, y, slopes: (1.0 * (np.abs(X[:, 0]) < 1), 0 * slopes),
    "knock-out": lambda X, y, slopes: (y * (y < 1.5), slopes * (y < 1.5)[:, None]),
    "per cent": lambda X, y, slopes: (y, 100 * slopes),
    "sign": lambda X, y, slopes: (y, -slopes),
    "order": lambda X, y, slopes: (y, slopes[:, ::-1]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_misleading_derivatives_warn_and_leave_the_plain_fit(fault):
    X, *drawn = draw(500)
    y, slopes = FAULTS[fault](X, *drawn)
    learner = "auto" if fault == "digital" else None
    with pytest.warns(cr.DataWarning, match="derivatives disagree with y"):
        model = fit(X, y, slopes, learner)
    assert not model.derivatives_used_
    np.testing.assert_array_equal(model.predict(QUERIES), fit(X, y, None, learner).predict(QUERIES))


@pytest.mark.filterwarnings("error")
def test_a_learner_that_cannot_follow_is_no_fault_of_the_derivatives():
    X = np.exp(0.6 * outer(1000, np.random.default_rng(0))[:, :4])
    y, slopes = X.max(axis=1), 1.0 * (X.max(axis=1, keepdims=True) == X)
    plain = fit(X, y, None, cr.Linear()).score(X, y)
    assert fit(X, y, slopes, cr.Linear()).score(X, y) > plain - 0.005


@pytest.mark.filterwarnings("error")
def test_a_form_that_only_the_values_find_is_kept_without_an_alarm():
    X, fresh = np.random.default_rng(5).uniform(-1, 1, (2, 2000, 30))
    y, slopes = X.max(axis=1), 1.0 * (X.max(axis=1, keepdims=True) == X)
    plain, found = (fit(X, y, g, "auto").score(fresh, fresh.max(axis=1)) for g in (None, slopes))
    assert found > plain - 0.002


def test_results_do_not_depend_on_units():
    (X, y, slopes), scales = draw(400), np.logspace(-6, 6, D)
    model = fit(X * scales + 3 * scales, 7 + 1e5 * y, 1e5 * slopes / scales)
    expected = 7 + 1e5 * fit(X, y, slopes).predict(QUERIES)
    np.testing.assert_allclose(model.predict(QUERIES * scales + 3 * scales), expected, atol=0.1)


def test_whole_weights_are_repeated_rows():
    (X, y, slopes), counts = draw(300), np.arange(300) % 3
    weighted = fit(X, y, slopes, cr.ELM(10), sample_weight=counts)
    repeated = fit(*(np.repeat(each, counts, axis=0) for each in (X, y, slopes)), cr.ELM(10))
    assert weighted.derivatives_used_
    np.testing.assert_allclose(weighted.predict(QUERIES), repeated.predict(QUERIES), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_noise_that_a_group_shares_raises_no_alarm():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(50), 20)
    X = outer(50, rng)[groups] + 0.05 * outer(1000, rng)
    y = X @ WEIGHTS + rng.standard_normal(50)[groups]
    model = fit(X, y, WEIGHTS + 0.1 * outer(1000, rng), cr.Linear(), groups=groups)
    np.testing.assert_allclose(model.gradient(X[:1])[0], WEIGHTS, atol=0.02)


def test_tables_go_by_name_and_categories_and_flags_need_no_derivative():
    (X, y, slopes), names = draw(), list("abcdefghij")
    desk, flag = np.arange(1000) % 3, np.arange(1000) % 2
    table = pd.DataFrame(X, columns=names).assign(desk=np.array(list("xyz"))[desk], flag=flag)
    given = pd.DataFrame(slopes, columns=names).assign(flag=0.0, other=1.0).iloc[:, ::-1]
    model = fit(table, y + desk + 2 * flag, given)
    queries = pd.DataFrame(QUERIES, columns=names).assign(desk="z", flag=1)
    money = QUERIES @ WEIGHTS
    misses = model.predict(queries) - 4 - money * norm.cdf(money) - norm.pdf(money)
    assert model.derivatives_used_
    assert np.sqrt(np.mean(misses**2)) < 0.07
    with pytest.raises(cr.InputError, match=r"derivatives lacks the columns \['c'\]"):
        fit(table, y, given.drop(columns="c"))


def test_copies_constants_and_strays_are_treated_as_without_derivatives():
    X, y, slopes = draw(400)
    expected = fit(X[1:], y[1:], slopes[1:]).predict(QUERIES)
    X[0, 3], slopes[:, -1] = -1e9, slopes[:, -1] / 2
    with pytest.warns(cr.DataWarning, match="left out"):
        model = fit(np.c_[X, X[:, -1], np.ones(400)], y, np.c_[slopes, slopes[:, -1], y])
    found = model.predict(np.c_[QUERIES, QUERIES[:, -1], np.ones(500)])
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_each_target_is_checked_alone():
    X, y, slopes = draw()
    with pytest.warns(cr.DataWarning, match="disagree with column 0 of y"):
        model = fit(X, np.c_[y > 0, -y], np.stack([0 * slopes, -slopes], axis=1))
    assert model.derivatives_used_.tolist() == [False, True]
    expected = -np.outer(norm.cdf(QUERIES @ WEIGHTS), WEIGHTS)
    assert np.sqrt(np.mean((model.gradient(QUERIES)[:, 1] - expected) ** 2)) < 0.02


def test_the_model_saves_pickles_and_clones(tmp_path):
    (X, y, slopes), model = draw(), default()
    cr.save(model, path := tmp_path / "model.condrisk")
    again = clone(model).fit(X, y, derivatives=slopes)
    for other in (cr.load(path), pickle.loads(pickle.dumps(model)), again):
        assert other.derivatives_used_
        np.testing.assert_array_equal(other.gradient(QUERIES), model.gradient(QUERIES))
    on_torch = model.predict(torch.tensor(QUERIES))
    np.testing.assert_allclose(on_torch, model.predict(QUERIES), atol=1e-9)
    assert not again.set_params(warm_start=True).fit(X, y).derivatives_used_


def test_few_rows_warn():
    with pytest.warns(cr.DataWarning, match="30 distinct rows are too few"):
        assert not fit(*draw(30)).derivatives_used_


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (cr.QuantileRegressor().fit, "QuantileRegressor"),
        (cr.RiskRegressor().fit, "RiskRegressor"),
        (cr.MeanRegressor(cr.Linear()).partial_fit, "partial_fit"),
        (cr.MeanRegressor(cr.Linear(), 0.1, solver="cuml").fit, "solver='cuml'"),
        (cr.Revaluation(cr.MeanRegressor()).fit, "Revaluation"),
    ],
)
def test_what_cannot_take_derivatives_says_so(call, name):
    X, y, slopes = draw(50)
    with pytest.raises(cr.InputError, match=f"{name} cannot take derivatives"):
        call(X, y, derivatives=slopes)


def test_dask_and_intervals_are_refused():
    with pytest.raises(cr.InputError, match="used derivatives cannot give an interval"):
        default().predict_interval(QUERIES)
    X, y, slopes = draw(50)
    with pytest.raises(cr.InputError, match="Dask cannot take derivatives"):
        fit(pytest.importorskip("dask.array").from_array(X), y, slopes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: g[:, 1:], r"shape \(50, 10\).*got \(50, 9\)"),
        (lambda g: g[:, 0], r"shape \(50, 10\).*got \(50,\)"),
        (lambda g: np.stack([g, g], axis=1), r"got \(50, 2, 10\)"),
        (lambda g: np.where(g > 0, np.nan, g), "derivatives contains NaN"),
        (lambda g: np.ma.masked_greater(g, 0)[:, None], "derivatives contains NaN"),
        (lambda g: [[1.0], [1.0, 2.0]], "derivatives"),
        (lambda g: True, "derivatives must have shape"),
    ],
)
def test_bad_derivatives_leave_the_last_fit(spoil, message):
    X, y, slopes = draw(50)
    before = (model := fit(X, y, None)).predict(X)
    with pytest.raises(cr.InputError, match=message):
        model.fit(X, -y, derivatives=spoil(slopes))
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize("average", [True, False])
def test_a_nested_simulation_hands_them_on(average):
    sim, model = (
        cr.NestedSimulation(outer, inner, 0, derivatives=True),
        cr.MeanRegressor(cr.Spline()),
    )
    found, plain = (sim.fit(model, 400, 3, average=average, derivatives=d) for d in (None, False))
    assert np.all(errors(found) < 0.5 * errors(plain))
    losses_only = cr.NestedSimulation(outer, lambda states, rng: inner(states, rng)[0], 0)
    np.testing.assert_array_equal(sim.sample(20, 2)[1], losses_only.sample(20, 2)[1])
    with pytest.raises(cr.InputError, match="RiskRegressor cannot take derivatives"):
        sim.fit(cr.RiskRegressor(), 100)
    with pytest.raises(cr.InputError, match="derivatives=True needs NestedSimulation"):
        losses_only.fit(model, 100, derivatives=True)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda y, g: y, "must be a tuple"),
        (lambda y, g: (y, g.T), r"must have shape \(50, 10\)"),
        (lambda y, g: (y, g + np.inf), "contains infinity for the state"),
    ],
)
def test_a_simulation_checks_them(result, message):
    sim = cr.NestedSimulation(outer, lambda *given: result(*inner(*given)), 0, derivatives=True)
    with pytest.raises(cr.InputError, match=message):
        sim.fit(cr.MeanRegressor(), 50)


def test_learned_values_take_them():
    paths = np.cumsum(np.random.default_rng(0).standard_normal((3, 1000, D)), axis=0)
    basket, flows = paths[-1] @ WEIGHTS, np.zeros((3, 1000))
    flows[-1] = np.maximum(basket, 0)
    factors = {f"x{j}": paths[:, :, j] for j in range(D)}
    slopes = {f"x{j}": np.tile(WEIGHTS[j] * (basket > 0), (3, 1)) for j in reversed(range(D))}

    def learned(derivatives):
        settings = {"derivatives": derivatives, "estimator": cr.MeanRegressor(cr.Spline())}
        return cr.learn_values([1, 2, 3], factors, flows, **settings)

    found, plain = (errors(learned(each).models[0], np.sqrt(2)) for each in (slopes, None))
    assert np.all(found < 0.5 * plain)
    with pytest.raises(cr.InputError, match="derivatives must be in the factors"):
        learned({"x0": flows})


@pytest.mark.parametrize("learner", ["auto", cr.ELM(9), cr.Polynomial(3)])
def test_the_model_exports_to_onnx(learner, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model = default() if learner == "auto" else fit(*draw(300), learner)
    assert model.derivatives_used_
    cr.export_onnx(model, path := tmp_path / "model.onnx")
    found = runtime.InferenceSession(str(path)).run(None, {"X": QUERIES})[0]
    np.testing.assert_allclose(found.ravel(), model.predict(QUERIES), atol=1e-6)
