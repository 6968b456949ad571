"""One rule merges copies of rows, for any number of rows and wherever they are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from condrisk.learners.data import _repeats
from tests.estimators.cases import draw


def rows_of(X, y, weights=None, on_dask=False):
    """The rows that a quantile would be fitted to."""
    if on_dask:
        da = pytest.importorskip("dask.array")
        X, y = da.from_array(X, (len(X) // 3, -1)), da.from_array(y, len(y) // 2)
    data = cr.QuantileRegressor(learner=cr.Linear())._dataset(X, y, weights, None)[0]
    return data.take(np.arange(data.n))


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("n", [50, 5000, 110_000])
def test_one_pair_of_copies_is_merged(n, on_dask):
    X, y = draw(n)
    X[0, 0] = 0.0
    X[-1], y[-1] = X[0] * [-1, 1], y[0]
    rows = rows_of(X, y, on_dask=on_dask)
    assert rows.n == n - 1
    assert_allclose(rows.weights / rows.weights.min(), 1 + (rows.losses == y[0]))


@pytest.mark.parametrize(("distinct", "left"), [(40, 40), (1500, 1500), (3000, 30_000)])
def test_copies_are_merged_if_few_enough_rows_are_left(distinct, left, monkeypatch):
    monkeypatch.setattr(_repeats, "MOST_DISTINCT", 2000)
    X, y = (np.repeat(values, 30_000 // distinct, axis=0) for values in draw(distinct))
    assert rows_of(X, y).n == left


def test_rows_that_only_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(_repeats, "_HASH_FACTOR", np.uint64(0))
    X, y = draw(500)
    assert_array_equal(rows_of(X, y).losses, y)


@pytest.mark.parametrize("on_dask", [False, True])
def test_ties_that_arise_by_chance_stay_apart(on_dask):
    rng = np.random.default_rng(0)
    ratings, defaults = rng.integers(0, 7, (110_000, 1)), rng.random(110_000) < 0.1
    rows = rows_of(1.0 * ratings, 1.0 * defaults, on_dask=on_dask)
    assert (rows.n, rows.weights) == (110_000, None)
