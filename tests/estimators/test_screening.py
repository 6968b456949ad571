"""Stray inputs, gross losses and far queries are told of; honest heavy tails are left alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from condrisk.learners.data._excess import Excess
from condrisk.learners.data._extent import Extent, ends
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._outliers import INPUT_GAP, TARGET_GAP, outliers
from condrisk.learners.estimators import _lead
from tests.saving.models import FOLDER, POINTS

pytestmark = pytest.mark.filterwarnings("error::condrisk.DataWarning")

N = 3000
RNG = np.random.default_rng(1)
X, GRID = RNG.normal(size=(N, 3)), RNG.normal(size=(500, 3)).clip(-2.5, 2.5)
y = X[:, 0] + RNG.normal(size=N)
TABLE = pd.DataFrame(X, columns=["rate", "spot", "vol"], index=[f"path {k}" for k in range(N)])
LAWS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "student": lambda rng, size: rng.standard_t(2.5, size),
    "lognormal": lambda rng, size: rng.lognormal(0, 2, size),
    "rare payoff": lambda rng, size: np.maximum(rng.lognormal(0, 1, size) - 20, 0),
    "rare flag": lambda rng, size: 1.0 * (rng.random(size) < 0.001),
    "counts": lambda rng, size: 1.0 * rng.poisson(0.5, size),
}


def put(array, place, value):
    array = array.copy()
    getattr(array, "iloc", array)[place] = value
    return array


def linear():
    return cr.MeanRegressor(cr.Linear(), random_state=0)


def rms(error):
    return np.sqrt(np.mean(error**2))


@pytest.mark.parametrize("learner", ["auto", cr.ELM(), cr.Spline()], ids=str)
def test_a_stray_input_does_not_hide_its_factor(learner):
    losses, told = y - X[:, 0] + np.sin(2 * X[:, 0]), r"'rate'.*-99999 at row 7 \(index 'path 7'\)"
    with pytest.warns(cr.DataWarning, match=told) as caught:
        model = cr.MeanRegressor(learner, random_state=0).fit(put(TABLE, (7, 0), -99999), losses)
    assert caught[0].filename == __file__
    assert rms(model.predict(GRID) - np.sin(2 * GRID[:, 0])) < 0.25


@pytest.mark.parametrize("array", [np.asarray, np.asfortranarray, torch.tensor])
def test_strays_are_left_out_with_their_weights_and_groups(array):
    rng = np.random.default_rng(0)
    inputs, losses, groups = rng.normal(size=(6000, 2)), rng.normal(size=6000), np.arange(6000) // 3
    weights, kept = put(1 + rng.random(6000), 0, 0), np.delete(np.arange(6000), [7, 9, 5999])
    dirty = put(inputs, ([7, 9, 5999], 1), [1e4, -1e9, 1e12])
    with pytest.warns(cr.DataWarning, match="column 1 .* row 7, .* row 9, .* row 5999,"):
        model = linear().fit(array(dirty), losses, weights, groups)
    clean = linear().fit(inputs[kept], losses[kept], weights[kept], groups[kept])
    assert_allclose(model.predict(inputs), clean.predict(inputs), atol=1e-9)


def test_many_or_heavy_rows_are_no_strays():
    linear().fit(put(X, (slice(4), 0), -99999), y)
    linear().fit(put(X, (7, 0), -99999), put(y, 9, 1e6), put(np.ones(N), [7, 9], 100))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gross_loss_moves_no_quantile_and_keeps_its_mass(sign, tmp_path):
    losses, clean = put(y, 7, sign * 1e6), cr.RiskRegressor(0.99, random_state=0).fit(X, y)
    with pytest.warns(cr.DataWarning, match=r"y has -?1e\+06 at row 7.*added back"):
        risk, median, mean = (
            model.fit(X, losses)
            for model in (
                cr.RiskRegressor(0.99, random_state=0),
                cr.QuantileRegressor(0.5, random_state=0),
                cr.MeanRegressor(random_state=0),
            )
        )
    cr.save(risk, tmp_path / "model")
    moved = cr.load(tmp_path / "model").risk_frame(GRID) - clean.risk_frame(GRID)
    expected = [sign * 1e6 / N, 0, max(sign, 0) * 1e6 / N / 0.01]
    assert_allclose(moved.mean(), expected, atol=0.3, rtol=1e-4)
    bounded = risk.risk_frame(GRID, interval=0.9)
    assert_allclose(bounded["es_0.99_high"], bounded["es_0.99"], atol=2)
    assert rms(median.predict(GRID) - GRID[:, 0]) < 0.15
    assert rms(mean.predict(GRID) - GRID[:, 0] - sign * 1e6 / N) < 0.15


def test_the_excess_has_the_measures_of_its_sample():
    excess = Excess.of(np.array([300.0, -50, 100]), np.full(3, 0.01))
    assert [excess.measure("var", p) for p in (0.01, 0.5, 0.98, 0.99, 0.995)] == [
        -50,
        0,
        0,
        100,
        300,
    ]
    assert_allclose([excess.measure("es", p) for p in (0.9, 0.985, 0.995)], [40, 700 / 3, 300])
    assert excess.measure("mean", 0.5) == pytest.approx(3.5)


def test_refits_streams_and_weights_keep_the_mean():
    Y, weights = np.c_[y, put(y, 7, 1e6)], 1 + np.arange(N) % 3
    revaluation = cr.Revaluation(linear()).fit(X, np.c_[y, y], weights)
    stream = linear().partial_fit(TABLE[:9], Y[:9], weights[:9])
    for predict in (
        lambda: linear().fit(X, Y, weights).predict(X),
        lambda: revaluation.refit(X, Y, weights).predict(X),
        lambda: stream.partial_fit(TABLE[9:], Y[9:], weights[9:]).predict(X),
    ):
        with pytest.warns(cr.DataWarning, match="column 1 of y .* row 7"):
            found = predict()
        assert_allclose(np.average(found, 0, weights), np.average(Y, 0, weights), atol=1e-6)
        assert rms(found[:, 1] - found[:, 1].mean() - X[:, 0]) < 0.1
    assert revaluation.route_ == "kept factorisation"
    assert abs(revaluation.refit(X, np.c_[y, y], weights).predict(X).mean()) < 0.1


def test_a_loss_that_the_inputs_account_for_is_kept():
    flag = put(np.zeros(N), [7, 9], 1)
    model = linear().fit(np.c_[X, flag], y + 1e4 * flag)
    assert model.predict([[0, 0, 0, 1]])[0] == pytest.approx(1e4, rel=0.01)
    assert linear().fit(0 * X, put(y, 7, 1e6)).predict(0 * X[:1]) == pytest.approx(1e6 / N, 1e-3)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("n", [100, 3000])
def test_honest_tails_raise_no_alarm(law, n):
    rng = np.random.default_rng(0)
    columns, fresh = LAWS[law](rng, (n, 300)), LAWS[law](rng, (1_000_000, 1))
    extent = Extent.of(columns)
    assert len(outliers(columns, extent, None, INPUT_GAP)) <= 1
    assert len(outliers(columns, extent, None, TARGET_GAP)) <= 2
    reach = np.broadcast_to(fresh, (len(fresh), 10))
    assert not Limits.of(Extent.of(columns[:, :10])).far(reach, ends(fresh).repeat(10, axis=1))


def test_a_far_query_warns_once_and_names_its_factor(tmp_path):
    model = cr.RiskRegressor(learner=cr.Linear()).fit(TABLE, y)
    cr.save(model, tmp_path / "model")
    fresh = np.random.default_rng(0).normal(size=(100_000, 3))
    model.risk_frame(fresh)
    far = put(fresh, ([5, 99_999], 1), -500)
    for call in (model.predict, model.gradient, cr.load(tmp_path / "model").risk_frame):
        for rows in (far, fresh * [1, 15, 1], [[0, 30, 0]]):
            with pytest.warns(cr.DataWarning, match="range: column 'spot' reaches") as caught:
                call(rows)
            assert [each.filename for each in caught] == [__file__]


def test_a_long_stream_has_limits_and_an_old_file_has_none(monkeypatch):
    cr.load(FOLDER / "v1/risk-staged.condrisk").predict(1e3 * POINTS)
    monkeypatch.setattr(_lead, "LEAD_ROWS", 2000)
    model = linear().partial_fit(X, y)
    model.predict(X)
    with pytest.warns(cr.DataWarning, match="column 2 reaches 99"):
        model.predict([[0, 0, 99]])


def test_a_warning_raised_as_an_error_leaves_the_last_fit():
    before = (model := linear().fit(X, y)).predict(X)
    with warnings.catch_warnings(action="error"), pytest.raises(cr.DataWarning):
        model.fit(X[:, :2], put(y, 7, 1e6))
    assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize("shape", [(1, 1), (5000, 1), (70_001, 3), (9, 2000)])
def test_ends_are_those_of_each_column(shape):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert_array_equal(ends(values), [values.min(axis=0), values.max(axis=0)])
