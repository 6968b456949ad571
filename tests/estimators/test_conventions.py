import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from condrisk._backend import to_host
from condrisk.learners.data._rows import Rows
from tests.estimators.cases import draw, every_estimator, make, outputs, rmse, true_var

pytestmark = pytest.mark.filterwarnings("ignore:solver .adam.")  # the net is kept brief

X, y = draw()
X.flags.writeable = y.flags.writeable = False


def global_state():
    numpy_state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    torch_state = torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()
    return numpy_state, torch_state, np.geterr()


@pytest.fixture(scope="module")
def plain():
    """Each estimator's outputs after a fit to X and y as they are."""
    known = {}

    def of(name):
        if name not in known:
            known[name] = outputs(make(name).fit(X, y), X)
        return known[name]

    return of


@every_estimator
@pytest.mark.parametrize(("a", "b"), [(1e-6, 1e-3), (1e9, -5e9)])
def test_units_do_not_matter(name, a, b, plain):
    moved = X * [1e-5, 1e7] + [1e-3, -1e8]
    found = outputs(make(name).fit(moved, a * y + b), moved)
    assert_allclose((found - b) / a, plain(name), atol=2e-3)


@every_estimator
def test_a_fit_changes_nothing_outside_the_model(name, plain, capsys):
    before, inputs, losses = global_state(), np.repeat(X, 2, axis=1)[:, ::2], y.copy()
    model = make(name).fit(inputs, losses)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: outputs(model, inputs), range(4)):
            assert_allclose(found, plain(name), atol=1e-5)
    assert global_state() == before
    assert_array_equal(inputs, X)
    assert_array_equal(losses, y)
    assert capsys.readouterr() == ("", "")


@every_estimator
def test_constant_and_repeated_columns_change_nothing(name, plain):
    padded = np.c_[np.full(y.size, 0.1), X, X[:, 0]]
    model = make(name).fit(padded, y)
    assert_allclose(outputs(model, padded), plain(name), atol=1e-4)
    assert not model.gradient(padded[:5])[:, [0, 3]].any()


@every_estimator
def test_tables_are_matched_by_name(name, plain):
    table = pd.DataFrame(X, columns=["rate", "spot"])
    model = make(name).fit(table, pd.Series(y))
    assert_allclose(outputs(model, table[["spot", "rate"]].assign(id="a")), plain(name), atol=1e-4)
    with pytest.raises(cr.InputError, match="'spot'"):
        model.predict(table[["rate"]])


@every_estimator
@pytest.mark.parametrize("library", ["torch", "strict"])
def test_results_come_back_on_the_callers_device(name, library):
    def put(array):
        if library == "torch":
            return torch.tensor(array, requires_grad=True)
        return strict.asarray(array.copy(), device=strict.Device("device1"))

    weights = np.exp(X[:, 0])
    model, host = make(name).fit(put(X), put(y), put(weights)), make(name).fit(X, y, weights)
    for result in (model.predict(put(X)), model.gradient(put(X)), host.predict(put(X))):
        assert (type(result), result.device) == (type(put(X)), put(X).device)
    assert_allclose(to_host(outputs(model, put(X))), outputs(host, X), atol=5e-3)
    assert model.score(put(X), put(y)) == pytest.approx(host.score(X, y), abs=1e-3)


def test_a_default_fit_loads_no_torch():
    script = (
        "import sys, numpy, condrisk as cr\n"
        "X = numpy.random.default_rng(0).normal(size=(500, 3))\n"
        "for kind in cr.MeanRegressor, cr.QuantileRegressor, cr.RiskRegressor:\n"
        "    kind().fit(X[:, :2], X.sum(axis=1)).predict(X[:, :2])\n"
        "print({'torch', 'cupy', 'cuml', 'dask', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@every_estimator
def test_losses_without_noise_are_fitted_exactly(name):
    for losses in (2 * X[:, 0], np.full(y.size, 0.1)):
        found = outputs(make(name).fit(X, losses), X)
        assert np.abs(found.T - losses).max() < 1e-6


@every_estimator
def test_whole_weights_are_repeated_rows(name):
    counts = np.random.default_rng(1).integers(0, 4, y.size)
    repeated = make(name).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(outputs(make(name).fit(X, y, counts), X), outputs(repeated, X), atol=1e-9)


@pytest.mark.filterwarnings("ignore::condrisk.TailWarning")
def test_a_sample_quantile_is_exact():
    losses = [0.1, 0.2, 0.7]
    for model in (cr.QuantileRegressor(0.5), cr.RiskRegressor(0.5)):
        assert model.fit(np.ones((3, 1)), losses, [1, 1, 5]).predict([[1]]) == 0.7


@pytest.mark.parametrize("kind", [cr.MeanRegressor, cr.QuantileRegressor, cr.RiskRegressor])
@pytest.mark.parametrize("learner", [cr.ELM(), cr.RBF()], ids=repr)
def test_more_units_than_rows(kind, learner):
    found = outputs(kind(learner=learner, random_state=0).fit(X[:60], y[:60]), X)
    assert np.abs(found).max() < 3 * np.abs(y).max()


@every_estimator
def test_warm_starts_follow_the_units_and_survive_other_data(name):
    model, twin = (make(name, warm_start=True).fit(X, y) for _ in range(2))
    inputs, losses = draw(seed=1)
    expected = outputs(twin.fit(inputs, losses), X)
    assert_allclose(outputs(model.fit(inputs, 1e9 * losses), X) / 1e9, expected, atol=2e-3)
    assert_allclose(outputs(model.fit(X, np.ones(y.size)), X), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.DataWarning)  # of the atom
        assert model.fit(X, np.maximum(y, 0)).score(X, np.maximum(y, 0)) > 0.05
    assert model.fit(X, y).score(X, y) > 0.05
    cold = make(name).fit(X[:, :1], y)
    assert_array_equal(outputs(model.fit(X[:, :1], y), X[:, :1]), outputs(cold, X[:, :1]))


@pytest.mark.parametrize("name", ["mean-elm", "quantile-rbf", "risk-staged"])
def test_a_warm_start_obeys_changed_settings(name):
    model = make(name, warm_start=True).fit(X, y).set_params(learner__units=5).fit(X, y)
    assert_array_equal(outputs(model, X), outputs(make(name, learner__units=5).fit(X, y), X))


@pytest.mark.parametrize("name", ["quantile-auto", "quantile-rbf"])
def test_a_warm_start_moves_to_a_new_level(name):
    model = make(name, warm_start=True).fit(X, y).set_params(level=0.2).fit(X, y)
    assert rmse(model.predict(X), true_var(X, 0.2)) < 0.35


@pytest.mark.parametrize("learner", [cr.RBF(40), cr.Spline()], ids=repr)
def test_a_warm_start_is_not_held_to_the_basis_of_a_few_rows(learner):
    losses = 5 * np.sin(5 * X[:, 0]) + y
    cold, warm = (cr.MeanRegressor(learner, random_state=0, warm_start=True) for _ in range(2))
    warm.fit(X[:6], losses[:6]).fit(X, losses)
    assert_allclose(warm.predict(X), cold.fit(X, losses).predict(X))


def test_groups_are_never_split():
    groups = np.arange(y.size) % 40
    kept, held = Rows.of(X, groups=groups).split(0.2, np.random.default_rng(0))
    assert held.size == 80
    assert not set(groups[kept]) & set(groups[held])


@pytest.mark.parametrize("learner", ["auto", cr.ELM(), cr.RBF()], ids=str)
def test_groups_keep_shared_noise_from_being_learnt(learner):
    rng = np.random.default_rng(0)
    states, noise = rng.normal(size=(60, 3)), rng.normal(size=60)
    losses = noise.repeat(20) + 0.05 * rng.normal(size=1200)
    labels = [f"state {k // 20}" for k in range(1200)]
    model = cr.MeanRegressor(learner, random_state=0)
    model.fit(states.repeat(20, axis=0), losses, groups=labels)
    assert rmse(model.predict(rng.normal(size=(500, 3))), 0) < 0.45


def test_groups_cost_a_basis_little_where_rows_are_independent():
    inputs, groups = X[:100].repeat(20, axis=0), np.arange(2000) // 20
    truth = np.c_[np.sin(3 * inputs[:, 0]), 2 * inputs[:, 1]]
    losses = truth + np.random.default_rng(0).normal(size=(2000, 1)) * [0.5, 0]
    model = cr.MeanRegressor(cr.ELM(40), random_state=0)
    found = model.fit(inputs, losses, np.exp(inputs[:, 1]), groups).predict(inputs)
    assert rmse(found[:, 0], truth[:, 0]) < 0.08
    assert_allclose(found[:, 1], truth[:, 1], atol=1e-9)
