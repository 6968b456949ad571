from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from condrisk.engine.margin._cross_fit import cross_fitted
from tests.engine.test_margin import normal_cube


@pytest.fixture(scope="module")
def fitted():
    cube = normal_cube(0, 800)[0]
    return cr.DynamicMargin().fit(cube.take_paths(slice(200, None))), cube


def test_only_the_paths_of_the_fit_change_in_any_order_and_after_loading(fitted, tmp_path):
    model, cube = fitted
    crossed, plain = cross_fitted(model, cube), model.predict(cube)
    assert_allclose(crossed[:, :200], plain[:, :200])
    assert (crossed[:2, 200:] != plain[:2, 200:]).all()
    cr.save(model, tmp_path / "model")
    order = np.random.default_rng(0).permutation(800)[:500]
    again = cross_fitted(cr.load(tmp_path / "model"), cube.take_paths(order))
    assert_allclose(again, crossed[:, order], rtol=1e-6)


def test_a_margin_no_longer_leans_towards_its_own_losses(fitted):
    model, cube = fitted
    crossed, plain = (m[:2, 200:] for m in (cross_fitted(model, cube), model.predict(cube)))
    surprise = np.abs(cube.margin_pnl()[:2, 200:]) / crossed
    assert np.corrcoef(surprise.ravel(), (plain / crossed).ravel())[0, 1] > 0.15


def test_a_small_bump_keeps_the_folds(fitted):
    model, cube = fitted[0], fitted[1].take_paths(slice(200, None))
    bumped = replace(cube, close_out=cube.close_out * (1 + 1e-9))
    assert_allclose(cross_fitted(model, bumped), cross_fitted(model, cube), rtol=1e-6)


class Largest:
    def fit(self, X, y):
        self.risk = y.max()
        return self

    def expected_shortfall(self, X, level):
        return np.full(len(X), self.risk)


def test_an_estimator_without_folds_is_refitted():
    pnl = np.random.default_rng(0).standard_normal((1, 200))
    cube = cr.Cube([1], np.ones_like(pnl), close_out=1 + pnl)
    model = cr.DynamicMargin(measure="es", estimator=Largest()).fit(cube)
    with pytest.warns(cr.DataWarning, match="too few to refit"):
        cross_fitted(model, cube.take_paths(slice(30)))
    others = [pnl[0, np.arange(200) // 2 % 5 != path // 2 % 5].max() for path in range(200)]
    assert_allclose(cross_fitted(model, cube)[0], others)


def test_the_polynomial_stays_in_sample(fitted):
    model = cr.DynamicMargin(method="polynomial").fit(cube := fitted[1])
    assert_array_equal(cross_fitted(model, cube), model.predict(cube))


def test_a_wild_move_of_one_fold_is_held_in(fitted, monkeypatch):
    model, cube = fitted
    monkeypatch.setattr("condrisk.learners.estimators._held_out.further", lambda u, *_: u + 20)
    assert (cross_fitted(model, cube) <= 2.5 * model.predict(cube)).all()
