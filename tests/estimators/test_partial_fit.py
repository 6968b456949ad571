import pickle

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.errors import DataWarning
from condrisk.learners.estimators import _lead

LEAD = 2_000
BASES = [cr.Linear(), cr.Polynomial(3), cr.Spline(), cr.ELM(20), cr.RBF(20)]


@pytest.fixture
def short_lead(monkeypatch):
    monkeypatch.setattr(_lead, "LEAD_ROWS", LEAD)


def sample(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    return 1e3 + X, 50 + np.abs(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=n)


def streamed(basis, X, y, size, weights=None):
    model = cr.MeanRegressor(basis, random_state=1)
    for start in range(0, len(X), size):
        part = slice(start, start + size)
        model.partial_fit(X[part], y[part], None if weights is None else weights[part])
    return model


def assert_equals_fit(model, X, y, weights=None, atol=1e-7):
    whole = cr.MeanRegressor(model.learner, random_state=1).fit(X, y, weights)
    np.testing.assert_allclose(model.predict(X[:500]), whole.predict(X[:500]), rtol=0, atol=atol)


@pytest.mark.usefixtures("short_lead")
@pytest.mark.parametrize("basis", BASES, ids=repr)
@pytest.mark.parametrize(("n", "size"), [(300, 1), (LEAD, 7), (LEAD + 1, LEAD), (12_000, 333)])
@pytest.mark.parametrize("weighting", ["none", "repeats", "importance"])
def test_any_chunking_equals_fit(basis, n, size, weighting):
    (X, y), rng = sample(n), np.random.default_rng(2)
    choices = {"repeats": rng.integers(0, 4, n), "importance": rng.uniform(0.1, 2, n)}
    weights = choices.get(weighting)
    assert_equals_fit(streamed(basis, X, y, size, weights), X, y, weights)


def test_a_long_stream_keeps_only_sums():
    X, y = sample(130_000)
    model = streamed(cr.ELM(40), X, np.c_[y, X[:, 0] ** 2 / 1e3], 10_000)
    assert_equals_fit(model, X, np.c_[y, X[:, 0] ** 2 / 1e3], atol=1e-3)
    assert len(pickle.dumps(model)) < 100_000


@pytest.mark.usefixtures("short_lead")
def test_predicting_midway_and_reusing_the_array_change_nothing():
    (X, y), buffer = sample(3_000), np.empty((500, 3))
    model = cr.MeanRegressor(cr.RBF(20), random_state=1)
    for stop in range(500, 3_001, 500):
        buffer[:] = X[stop - 500 : stop]
        model = pickle.loads(pickle.dumps(model.partial_fit(buffer, y[stop - 500 : stop])))
        assert_equals_fit(model, X[:stop], y[:stop])


@pytest.mark.usefixtures("short_lead")
@pytest.mark.parametrize("fault", ["sorted", "constant", "all constant", "copy", "correlated"])
def test_an_untypical_start_is_told_of_and_does_not_harm_fit(fault):
    X, y = sample(6_000)
    if fault == "sorted":
        order = np.argsort(X[:, 0])
        X, y = X[order], y[order]
    else:
        near = 0.9 * X[:LEAD, :1] + 0.44 * X[:LEAD, 1:2] - 340
        starts = {"copy": X[:LEAD, :1], "correlated": near}
        X[:LEAD, slice(None) if fault == "all constant" else slice(1, 2)] = starts.get(fault, 1e3)
    with pytest.warns(DataWarning, match="spread differently"):
        assert np.isfinite(streamed(cr.ELM(20), X, y, 1_000).predict(X)).all()
    reversed_fit = cr.MeanRegressor(cr.ELM(20), random_state=1).fit(X[::-1], y[::-1])
    forward_fit = cr.MeanRegressor(cr.ELM(20), random_state=1).fit(X, y)
    assert forward_fit.score(X, y) == pytest.approx(reversed_fit.score(X, y), abs=0.02)
    assert_equals_fit(streamed(cr.ELM(20), X[:LEAD], y[:LEAD], 50), X[:LEAD], y[:LEAD])


def test_only_bases_offer_it():
    assert not hasattr(cr.MeanRegressor(), "partial_fit")
    assert not hasattr(cr.MeanRegressor(cr.MLP()), "partial_fit")


def test_a_refused_chunk_loses_nothing_and_columns_go_by_name():
    X, y = sample(200)
    table = pd.DataFrame(X, columns=list("abc"))
    model = cr.MeanRegressor(cr.Spline(), random_state=1).partial_fit(table[:100], y[:100])
    for bad in [(X[:, :2], y), (X, np.c_[y, y]), (X, y * np.nan), (X, y, -np.ones(200))]:
        with pytest.raises(cr.InputError):
            model.partial_fit(*bad)
    assert_equals_fit(model.partial_fit(table[list("cab")][100:], y[100:]), X, y)
    with pytest.raises(cr.InputError, match="began with"):
        model.set_params(learner=cr.Linear()).partial_fit(X, y)


def test_fit_ends_a_stream_and_a_new_one_says_so():
    X, y = sample(200)
    model = streamed(cr.Linear(), X, -y, 50).fit(X, y)
    assert_equals_fit(model, X, y)
    with pytest.warns(DataWarning, match="starts afresh"):
        model.partial_fit(X[:50], y[:50])
    assert_equals_fit(model, X[:50], y[:50])
