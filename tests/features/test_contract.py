"""What every registered basis promises."""

import array_api_strict as strict
import numpy as np
import pytest
from sklearn.base import clone

import condrisk as cr
from condrisk._backend import to_host
from condrisk._registry import BASES
from condrisk.learners.features import ELM, RBF, Polynomial
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._kernels import KERNELS
from tests.features.test_layers import X, layer_of

DEFAULTS = [basis() for basis in BASES.values()]
EVERY = [
    *DEFAULTS,
    Polynomial(1),
    Polynomial(4),
    *(ELM(20, activation) for activation in ACTIVATIONS),
    ELM(20, direct_link=False),
    *(RBF(20, kernel) for kernel in KERNELS),
]
PLANE = X @ [1.0, -2.0, 0.5]


@pytest.mark.parametrize("basis", EVERY, ids=repr)
def test_gradient_matches_differences(basis):
    layer = layer_of(basis)
    coef = np.random.default_rng(2).normal(size=(layer.width, 2))
    Z = 2 * X[:30]
    slopes = [(layer(Z + step) - layer(Z - step)) @ coef / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(layer.gradient(Z, coef), np.stack(slopes, axis=2), atol=1e-5)


@pytest.mark.parametrize("basis", EVERY, ids=repr)
def test_follows_the_device_and_dtype(basis):
    device = strict.Device("device1")
    layer = layer_of(basis, strict.asarray(X, device=device))
    Z, coef = strict.asarray(X, dtype=strict.float32, device=device), np.ones((layer.width, 1))
    for found, expected in [
        (layer(Z), layer_of(basis)(X)),
        (layer.gradient(Z, coef), layer.gradient(X, coef)),
    ]:
        assert (found.device, found.dtype) == (device, strict.float32)
        np.testing.assert_allclose(to_host(found), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("basis", EVERY, ids=repr)
def test_features_are_fixed_by_the_seed_and_the_row(basis):
    layer = layer_of(basis)
    features = layer(X)
    assert features.shape == (len(X), layer.width)
    np.testing.assert_array_equal(layer_of(clone(basis))(X), features)
    np.testing.assert_allclose(layer(X[7:9]), features[7:9], atol=1e-12)
    assert np.isfinite(layer(1e3 * X)).all()


@pytest.mark.parametrize("basis", DEFAULTS, ids=repr)
def test_a_fit_follows_the_units_and_leaves_the_basis_alone(basis):
    settings, y = dict(vars(basis)), PLANE + 0.1 * np.sin(40 * X[:, 0])
    model = cr.MeanRegressor(basis, 1e-4, random_state=0)
    expected = model.fit(X, y).predict(X)
    assert np.std(expected - PLANE) < 0.1
    moved = X * [1e3, 1, 1e-3] + 5
    np.testing.assert_allclose(model.fit(moved, 7 * y).predict(moved) / 7, expected, atol=1e-3)
    assert vars(basis) == settings
