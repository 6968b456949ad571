import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, xlogy
from sklearn.cluster import KMeans
from sklearn.preprocessing import PolynomialFeatures

from condrisk.errors import InputError
from condrisk.learners.data._rows import Rows
from condrisk.learners.features import ELM, RBF, Polynomial, Spline
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._elm import PROJECTIONS

X = np.random.default_rng(0).normal(size=(400, 3))


def layer_of(basis, X=X, weights=None):
    return basis._layer(Rows.of(X, weights), np.random.default_rng(1))


@pytest.mark.parametrize(
    ("name", "formula"),
    {
        "sigmoid": expit,
        "relu": lambda x: np.maximum(x, 0),
        "softplus": lambda x: np.logaddexp(0, x),
        "elu": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
        "tanh": np.tanh,
    }.items(),
)
def test_activations(name, formula):
    x = np.r_[-1e6, np.linspace(-50, 50, 201), 1e6]
    np.testing.assert_allclose(ACTIVATIONS[name].value(x), formula(x), atol=1e-14)
    assert np.isfinite(ACTIVATIONS[name].slope(x.astype(np.float32))).all()


@pytest.mark.parametrize(
    ("name", "formula"),
    {
        "gaussian": lambda r: np.exp(-(r**2)),
        "multiquadric": lambda r: np.hypot(1, r),
        "inverse_quadratic": lambda r: 1 / (1 + r**2),
        "thin_plate": lambda r: xlogy(r**2, r),
    }.items(),
)
def test_kernels(name, formula):
    layer = layer_of(RBF(10, name, width=1.5, direct_link=False))
    Z = np.vstack([X, layer.centres])
    expected = formula(cdist(Z, layer.centres) / 1.5)
    np.testing.assert_allclose(layer(Z) + layer.offsets, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "kurtosis"), [("gaussian", 3), ("rademacher", 1), ("achlioptas", 3)]
)
def test_projection_moments(name, kurtosis):
    draws = PROJECTIONS[name](np.random.default_rng(0), (1000, 200))
    assert [np.mean(draws**k) for k in (1, 2, 4)] == pytest.approx([0, 1, kurtosis], abs=0.06)


def test_polynomial_has_every_monomial():
    layer = layer_of(Polynomial(4))
    assert layer.width == math.comb(7, 4) - 1
    expected = PolynomialFeatures(4, include_bias=False).fit_transform(X)
    np.testing.assert_allclose(layer(X) / np.r_[1, 1, 1, layer.gains], expected)


def test_spline_is_straight_beyond_the_data():
    values = layer_of(Spline())(np.outer([5.0, 6, 7], [1, -1, 1]))
    np.testing.assert_allclose(np.diff(values, 2, axis=0), 0, atol=1e-10)


def test_centres_are_nearly_as_tight_as_full_kmeans():
    Z = Rows.of(X).block()
    inertia = cdist(Z, layer_of(RBF(20)).centres, "sqeuclidean").min(axis=1).sum()
    assert inertia < 1.25 * KMeans(20, random_state=0).fit(Z).inertia_


def test_few_distinct_rows_are_the_centres():
    repeated = X[np.random.default_rng(0).integers(8, size=100)]
    centres = layer_of(RBF(20), repeated).centres
    expected = np.unique(Rows.of(repeated).block(), axis=0)
    np.testing.assert_allclose(centres[np.argsort(centres[:, 0])], expected)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (ELM(0), "units"),
        (ELM(10**9), "at most 20,000"),
        (ELM(activation="gelu"), "activation"),
        (ELM(projection="sparse"), "projection"),
        (ELM(direct_link="no"), "direct_link"),
        (RBF(kernel="cubic"), "kernel"),
        (RBF(width=0), "width"),
        (RBF(width="wide"), "width"),
        (Polynomial(10), "degree=10 on 40 columns"),
        (Polynomial(10**9), "degree"),
        (Spline(0), "knots"),
    ],
)
def test_bad_settings_are_named(basis, message):
    with pytest.raises(InputError, match=message):
        layer_of(basis, X.reshape(30, 40))
