import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from condrisk.engine import DynamicMargin, Terms, xva
from condrisk.engine.margin._cross_fit import cross_fitted
from condrisk.errors import CoverageWarning, InputError, TailWarning
from condrisk.io._atomic import write_all
from condrisk.learners.methods.staged import _method
from condrisk.scenarios import Cube, read_ore
from tests.outside import shared


def normal_cube(seed, paths=3000):
    """Normal P&L of known deviation. The last date has expired, as has a tenth of the third."""
    x, other, noise = np.random.default_rng(seed).standard_normal((3, 4, paths))
    deviation = np.sqrt(1 + x**2) * np.array([[1], [10], [100], [0]])
    deviation[2, : paths // 10] = 0
    values = np.where(deviation > 0, x, 0)
    cube = Cube([1, 2, 3, 4], values, {"x": x, "y": other}, close_out=values + deviation * noise)
    return cube, deviation


@pytest.mark.parametrize("method", ["polynomial", "learned"])
@pytest.mark.parametrize(("measure", "multiple"), [("var", 2.3263), ("es", 2.6652)])
def test_normal_margin(method, measure, multiple):
    test, deviation = normal_cube(1)
    margin = DynamicMargin(measure=measure, method=method).fit(normal_cube(0)[0]).predict(test)
    assert np.median(np.abs(margin[:2] / (multiple * deviation[:2]) - 1)) < 0.08
    assert not margin[deviation == 0 if method == "learned" else 3].any()


def test_posted_margin_covers_a_fall():
    pnl = np.random.default_rng(0).exponential(size=(1, 4000))
    cube = Cube([1], np.ones_like(pnl), close_out=2 - pnl)
    margin = DynamicMargin(0.95, "posted").fit(cube).predict(cube)
    assert margin.mean() == pytest.approx(-np.log(0.05) - 1, rel=0.1)


def test_factors_match_by_name_and_other_grids_are_refused():
    cube, _ = normal_cube(0)
    model = DynamicMargin(method="polynomial").fit(cube)
    swapped = replace(cube, factors=dict(reversed(cube.factors.items())))
    assert_allclose(model.predict(swapped), model.predict(cube))
    for change in {"times": [1, 2, 3, 5]}, {"close_out": None}, {"factors": {}}:
        with pytest.raises(InputError, match=r"grid|regressor"):
            model.predict(replace(cube, **change))


def test_order_zero_is_the_normal_quantile_of_the_root_mean_square():
    cube, _ = normal_cube(0)
    margin = DynamicMargin(method="polynomial", order=0).fit(cube).predict(cube)
    assert_allclose(margin[:, 0], norm.ppf(0.99) * np.sqrt((cube.margin_pnl() ** 2).mean(axis=1)))


@pytest.mark.parametrize("book", ["linear", "options"])
def test_polynomial_matches_ore(book):
    folder = shared(f"data/ore/{book}")
    cube = read_ore(folder)
    regressors = ["FX USD", "EUR-EURIBOR-3M", "USD-LIBOR-3M"]
    margin = DynamicMargin(method="polynomial", regressors=regressors).fit(cube).predict(cube)
    theirs = pd.read_csv(folder / "dim_cube.csv.gz").InitialMargin.to_numpy()
    theirs = theirs.reshape(cube.n_paths, -1).T[1 : len(margin) + 1]
    assert_allclose(margin / cube.numeraire[: len(margin)], theirs, atol=0.1)


def test_a_failed_write_changes_nothing(tmp_path):
    (tmp_path / "a").write_text("old")
    for folder in tmp_path, tmp_path / "new" / "deeper":
        with pytest.raises(FileNotFoundError):
            write_all(folder, {"a": lambda path: path.write_text("new"), "b": lambda path: None})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


class Flat:
    def __init__(self, risk):
        self.risk = risk

    def fit(self, X, y):
        return self

    def value_at_risk(self, X, level):
        return np.full(len(X), self.risk)


@pytest.mark.parametrize(("risk", "fault"), [(1.0, "breached"), (1e9, "largest loss")])
def test_an_estimator_that_fails_in_sample_is_reported(risk, fault):
    with pytest.warns(TailWarning, match=fault):
        DynamicMargin(estimator=Flat(risk)).fit(normal_cube(0)[0])


def test_both_sides_share_one_location_and_scale(monkeypatch):
    x, noise = np.random.default_rng(0).standard_normal((2, 3, 3000))
    drift, deviation = np.abs(x), np.exp(0.3 * x)
    skewed = np.expm1(0.4 * noise)
    cube = Cube([1, 2, 3], x, {"x": x}, close_out=x + 0.5 * drift + 3 * deviation * skewed)
    calls, choose = [], _method.choose_scale
    monkeypatch.setattr(_method, "choose_scale", lambda *a, **k: calls.append(1) or choose(*a, **k))
    margins = xva(cube, Terms(), margin=DynamicMargin()).margins
    assert len(calls) == 1
    for side, sign in (("received", 1), ("posted", -1)):
        assert np.array_equal(margins[side], cross_fitted(DynamicMargin(side=side).fit(cube), cube))
        exact = sign * (0.5 * drift + 3 * deviation * np.expm1(0.4 * sign * norm.ppf(0.99)))
        assert np.sqrt(np.mean((margins[side] - exact) ** 2)) < 0.08 * exact.mean()


def test_a_loss_that_is_known_in_advance_raises_no_alarm():
    """The trade settles in the first step, so the loss is minus its value, to rounding."""
    values = np.zeros((3, 200))
    values[0] = np.random.default_rng(0).lognormal(10, 1, 200)
    cube = Cube([1, 2, 3], values, {}, close_out=0 * values)
    with warnings.catch_warnings():
        warnings.simplefilter("error", TailWarning)
        warnings.simplefilter("error", CoverageWarning)
        assert DynamicMargin(side="posted").fit(cube).predict(cube)[0] == pytest.approx(values[0])
