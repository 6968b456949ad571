"""The coverage check, its summary, and intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import condrisk as cr
from tests.saving.models import FOLDER


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 3))
    mean, scale = np.sin(2 * X[:, 0]) + X[:, 1], np.exp(0.3 * X[:, 2])
    return X, mean + scale * rng.standard_normal(n), mean, scale


X, y, _, _ = draw(3000)


def test_a_summary_counts_the_breaches_and_prints():
    model = cr.QuantileRegressor(0.1, cr.Spline()).fit(X, y)
    summary, quantiles = model.summary(), model.predict(X)
    assert summary.passed
    assert not summary.out_of_fold
    assert summary.coverage.rows.tolist() == [3000, *[600] * 5]
    top = quantiles > np.quantile(quantiles, 0.8)
    assert summary.coverage.observed[5] == pytest.approx(np.mean((y < quantiles)[top]), abs=0.004)
    assert "Coverage in sample: passed" in str(summary)


def test_the_default_is_checked_out_of_fold_and_keeps_the_result_when_saved(tmp_path):
    model = cr.RiskRegressor(random_state=0).fit(X, y)
    assert model.summary().out_of_fold
    cr.save(model, tmp_path / "model")
    copy = cr.load(tmp_path / "model")
    assert str(copy.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(copy.risk_frame(X[:5], 0.9), model.risk_frame(X[:5], 0.9))


@pytest.mark.parametrize(
    "model",
    [
        cr.QuantileRegressor(0.9, cr.Linear()),
        cr.QuantileRegressor(0.1, cr.Linear()),
        cr.RiskRegressor(0.9, "two_step", cr.Linear()),
    ],
)
def test_a_line_through_a_curve_fails_its_check(model):
    with pytest.warns(cr.CoverageWarning, match=r"level 0\.[19] .* fifth \d of 5"):
        model.fit(X, X[:, 0] + X[:, 0] ** 2 + 0.3 * y)
    assert "FAILED" in str(model.summary())


@pytest.mark.parametrize("kind", ["atom", "few values", "exact", "groups", "weights"])
def test_ties_groups_and_weights_raise_no_false_alarm(kind):
    rng, rows = np.random.default_rng(1), np.repeat(np.arange(300), 10)
    data = {
        "atom": (X, np.maximum(y - 2, 0)),
        "few values": (X, np.round(y / 2)),
        "exact": (X, X @ [1, 2, 3]),
        "groups": (X[rows], y[rows] + 0.01 * rng.standard_normal(3000), None, rows),
        "weights": (X, y, rng.lognormal(0, 1.5, 3000)),
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("error", cr.CoverageWarning)
        assert cr.RiskRegressor(0.95, random_state=0).fit(*data).summary().passed


def test_intervals_cover_the_truth_about_as_often_as_they_say():
    (points, _, mean, scale), z = draw(300, 99), stats.norm.ppf(0.975)
    truths = {"mean": mean, "var_0.975": mean + scale * z}
    truths["es_0.975"] = mean + scale * stats.norm.pdf(z) / 0.025
    shares = []
    for seed in range(8):
        model = cr.RiskRegressor(0.975, random_state=seed).fit(*draw(2000, seed)[:2])
        frame = model.risk_frame(points, interval=0.9)
        assert_allclose(frame[list(truths)], model.risk_frame(points))
        inside = [(frame[f"{k}_low"] < v) & (v < frame[f"{k}_high"]) for k, v in truths.items()]
        shares.append(np.mean(inside, axis=1))
    assert_allclose(np.mean(shares, axis=0), 0.91, atol=0.07)


def test_a_constant_mean_has_the_textbook_interval():
    noise = np.random.default_rng(0).standard_normal((3000, 12)) * np.arange(1, 13)
    low, high = cr.MeanRegressor(random_state=0).fit(X[:, :1], noise).predict_interval(X[:2, :1])
    assert low.shape == (2, 12)
    widths = (high - low)[0] / (2 * stats.t.ppf(0.95, 9) * np.arange(1, 13) / np.sqrt(3000))
    assert np.median(widths) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("level", [0.05, 0.95])
def test_an_interval_holds_its_estimate_and_widens_with_its_confidence(level):
    model = cr.QuantileRegressor(level, random_state=0).fit(X, y)
    (a, d), (b, c) = model.predict_interval(X, 0.99), model.predict_interval(X, 0.5)
    assert (np.diff([a, b, model.predict(X), c, d], axis=0) > 0).all()


def test_an_exact_fit_has_no_doubt():
    frame = cr.RiskRegressor(0.9).fit(X, X @ [1, 2, 3]).risk_frame(X[:3], interval=0.9)
    assert_allclose(frame, np.tile(X[:3] @ [[1], [2], [3]], 9), atol=1e-6)


def test_an_interval_reaches_back_to_the_fit_without_a_gross_loss():
    with pytest.warns(cr.DataWarning, match="row 7"):
        model = cr.RiskRegressor(0.9, random_state=0).fit(X, np.where(np.arange(3000) == 7, 1e6, y))
    frame = model.risk_frame(np.zeros((1, 3)), interval=0.9)
    assert frame.mean_low[0] < 0.1 < 300 < frame["mean"][0] < frame.mean_high[0]


def test_a_fit_that_cannot_give_an_interval_says_so():
    models = [
        cr.RiskRegressor(0.9, "two_step", cr.Spline()).fit(X, y),
        cr.RiskRegressor(0.9).fit(0 * X, y),
        cr.load(FOLDER / "v1" / "risk-staged.condrisk"),
    ]
    for model in models:
        with pytest.raises(cr.InputError, match="cannot give an interval"):
            model.risk_frame(X[:2], interval=0.9)
    with pytest.raises(cr.InputError, match="interval"):
        cr.MeanRegressor().fit(X, y).predict_interval(X, 90)
