import tracemalloc

import array_api_strict as strict
import numpy as np
import pytest
from sklearn.linear_model import Ridge

from condrisk._backend import to_host
from condrisk.errors import InputError
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._weights import observations
from condrisk.learners.features import ELM, RBF, Linear, Polynomial, Spline
from condrisk.learners.solvers._ridge import fit_ridge, solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import accumulate
from tests.solvers.problems import dataset, draw, mean, prepared

BASES = [Linear(), Polynomial(), Spline(), ELM(60), RBF(60)]


def predict(basis, X, y, at, weights=None, penalty="auto"):
    layer, rows = prepared(basis, X, weights)
    return fit_ridge(layer, dataset(rows, y[:, None]), penalty)[0](rows.scaler(at))[:, 0]


@pytest.mark.parametrize("targets", [2, 100])
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_matches_scikit_learn(basis, targets):
    X, y = draw(3000, 3)
    Y, weights = np.cos(np.outer(y, np.arange(targets) + 1)), np.exp(X[:, 0])
    layer, rows = prepared(basis, X, weights)
    H = layer(rows.block())
    expected = Ridge(1e-3 * 3000).fit(H, Y, rows.weights).predict(H)
    np.testing.assert_allclose(
        fit_ridge(layer, dataset(rows, Y), 1e-3)[0](rows.block()), expected, atol=1e-8
    )


@pytest.mark.parametrize("penalty", ["auto", 0.0, 1e-7, 1e-3])
@pytest.mark.parametrize("d", [1, 4, 12])
@pytest.mark.parametrize("basis", [ELM(80), ELM(80, "sigmoid"), RBF(80)], ids=repr)
def test_float32_blocks_match_float64(basis, d, penalty):
    X, y = draw(8000, d)
    layer, rows = prepared(basis, X)
    sums = accumulate(layer, rows, y[:, None], np.float64)
    exact, _ = solve_ridge(
        layer, sums, Spectrum.of(sums.gram), None if penalty == "auto" else penalty
    )
    found, _ = fit_ridge(layer, dataset(rows, y[:, None]), penalty)
    assert np.abs(found(rows.block()) - exact(rows.block())).max() < 1e-3


@pytest.mark.parametrize("n", [10, 8000])
@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_a_straight_line_is_exact_even_beyond_the_data(basis, slope, n):
    X, _ = draw(n, 3)
    found = predict(basis, X, slope * X[:, 0], 5 * X)
    np.testing.assert_allclose(found, 5 * slope * X[:, 0], atol=1e-10)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_weights_equal_repeats_in_any_order(basis):
    X, y = draw(15, 30)
    counts = np.random.default_rng(0).integers(1, 5, 10)
    repeats = np.repeat(np.arange(10), counts)[::-1]
    weighted = predict(basis, X[:10], y[:10], X, counts.astype(float))
    np.testing.assert_allclose(weighted, predict(basis, X[repeats], y[repeats], X), atol=1e-8)


def test_observations_counts_repeats_and_discounts_importance_weights():
    assert observations(np.array([2, 3, 7]) / 4, 3) == 12
    weights = np.array([1, np.pi]) / (1 + np.pi) * 2
    assert observations(weights, 2) == pytest.approx(4 / (weights @ weights))


@pytest.mark.parametrize("n", [100, 3000])
def test_cross_validation_is_near_the_best_penalty(n):
    (X, y), (fresh, _) = draw(n, 3), draw(2000, 3, seed=1)
    errors = [
        np.std(predict(ELM(150), X, y, fresh, penalty=penalty) - mean(fresh))
        for penalty in ["auto", *np.logspace(-8, 0, 9)]
    ]
    assert errors[0] < 1.25 * min(errors)


def test_sums_add_across_chunks():
    X, y = draw(500, 3)
    layer, rows = prepared(ELM(20), X)
    whole, first, second = (
        accumulate(layer, rows.take(index), y[index, None], np.float64)
        for index in (np.arange(500), np.arange(123), np.arange(123, 500))
    )
    for field, value in vars(first + second).items():
        np.testing.assert_allclose(value, getattr(whole, field), atol=1e-9)


def test_the_layer_is_never_held_whole():
    X, y = draw(100_000, 4)
    layer, rows = prepared(ELM(100), X)
    tracemalloc.start()
    fit_ridge(layer, dataset(rows, y[:, None]), "auto")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_on_another_device(basis):
    X, y = draw(6000, 6)
    X[:, 2], weights = 1.0, np.exp(X[:, 1] / 4)
    on = [strict.asarray(array, device=strict.Device("device1")) for array in (X, y, X, weights)]
    layer, rows = prepared(basis, on[0], on[3])
    found = fit_ridge(layer, dataset(rows, on[1][:, None]), "auto")[0](rows.block())
    assert found.device == on[0].device
    np.testing.assert_allclose(to_host(found)[:, 0], predict(basis, X, y, X, weights), atol=1e-3)


@pytest.mark.parametrize("penalty", [-1, np.nan, "gcv", None])
def test_bad_penalty(penalty):
    X, y = draw(10, 1)
    with pytest.raises(InputError, match="penalty"):
        predict(Linear(), X, y, X, penalty=penalty)


@pytest.mark.parametrize("targets", [1, 12])
def test_a_wide_spectrum_solves_the_normal_equations(targets):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(600, 450)), rng.normal(size=(600, targets))
    X[:, -1] = X[:, 0] + X[:, 1]
    rows = Rows.of(X)
    readout, Z = fit_ridge(Linear()._layer(rows, rng), dataset(rows, Y), 0.01)[0], rows.block()
    expected = np.linalg.solve(Z.T @ Z / 600 + 0.01 * np.eye(450), Z.T @ Y / 600)
    np.testing.assert_allclose(readout.coef, expected, atol=1e-10)


def test_a_spectrum_for_few_targets_chooses_and_solves_as_the_full_one():
    X, y = draw(1500, 12)
    layer, rows = prepared(ELM(200), X)
    sums = accumulate(layer, rows, np.column_stack([y, np.sin(X[:, 0])]), np.float64)
    full, few = Spectrum.of(sums.gram), Spectrum.of(sums.gram, targets=2)
    assert few.vectors.inner is None
    (expected, chosen), (found, penalties) = (
        solve_ridge(layer, sums, s, None) for s in (full, few)
    )
    np.testing.assert_allclose(penalties, chosen, rtol=1e-5)
    np.testing.assert_allclose(found(rows.block()), expected(rows.block()), atol=1e-8)
