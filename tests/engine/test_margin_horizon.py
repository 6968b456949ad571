from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import condrisk as cr
from condrisk.engine.jobs._margin import MarginJob
from condrisk.engine.margin._cross_fit import cross_fitted
from condrisk.engine.margin._horizon import margin_periods

pytestmark = pytest.mark.filterwarnings("error::condrisk.errors.DataWarning")
DAY, METHODS = 1 / 365, ["learned", "polynomial"]


def brownian(days, drift=0.0, period=None, seed=0):
    """A value of unit variance and of mean `drift` a day."""
    rng, steps = np.random.default_rng(seed), np.diff(days, prepend=0)[:, None]
    values = np.cumsum(drift * steps + np.sqrt(steps) * rng.standard_normal((len(days), 4000)), 0)
    if period is None:
        return cr.Cube(np.array(days) * DAY, values)
    later = values + drift * period + np.sqrt(period) * rng.standard_normal(values.shape)
    return cr.Cube(np.array(days) * DAY, values, close_out=later, margin_period=period * DAY)


@pytest.mark.parametrize(("method", "drift"), [("polynomial", 0), ("learned", 0), ("learned", 0.5)])
def test_uneven_steps_are_scaled_to_the_horizon(method, drift):
    cube = brownian([10, 17, 47, 97], drift)
    assert_allclose(margin_periods(cube), np.array([7, 30, 50]) * DAY)
    model = cr.DynamicMargin(method=method, horizon=14 * DAY).fit(cube)
    for margin in model.predict(cube), cross_fitted(model, cube):
        assert_allclose(margin.mean(axis=1), 14 * drift + norm.ppf(0.99) * 14**0.5, rtol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_another_period_is_right_with_a_horizon_and_refused_without(method, tmp_path):
    cube, other = brownian([30, 60], period=7), brownian([30, 60], period=28, seed=1)
    for horizon in None, 14 * DAY:
        cr.save(cr.DynamicMargin(method=method, horizon=horizon).fit(cube), tmp_path / "model")
        model = cr.load(tmp_path / "model")
        if horizon is None:
            with pytest.raises(cr.InputError, match="margin period of the fit, 7 days; got 28"):
                model.predict(other)
            with pytest.warns(cr.DataWarning, match="larger against the margin"):
                model.predict(replace(other, margin_period=None))
    for each in other, replace(other, margin_period=None):
        assert model.predict(each).mean() == pytest.approx(norm.ppf(0.99) * 14**0.5, rel=0.05)


def test_periods_that_mislead_are_reported():
    def fit(cube, horizon=None):
        return cr.DynamicMargin(method="polynomial", horizon=horizon).fit(cube)

    fit(brownian([14, 28, 42]))
    for days in [30, 60, 90], [7, 14, 21], [14, 28, 58]:
        with pytest.warns(cr.DataWarning, match="not ten business days"):
            fit(brownian(days))
    with pytest.warns(cr.DataWarning, match="period of 91 days to a horizon of 14 days"):
        fit(brownian([91, 182]), 14 * DAY)
    with pytest.raises(cr.InputError, match=r"Cube\(margin_period="):
        fit(replace(brownian([30], period=7), margin_period=None), 14 * DAY)
    for horizon in 14, 0, "14", np.nan:
        with pytest.raises(cr.InputError, match="horizon, in years"):
            fit(brownian([14, 28]), horizon)


@pytest.mark.parametrize("period", [None, 30])
def test_a_study_scores_scaled_margin_on_scaled_losses(period, tmp_path):
    cube = replace(brownian([30, 60, 90], 0.3, period), margin_period=None)
    job = MarginJob(tmp_path, 0.95, 0, horizon_days=10, period_days=period)
    study = job.study(cube, None)
    assert (study.losses.mean(), study.losses.var()) == pytest.approx((3, 10), rel=0.05)
    assert study.score("learned").breach_rate == pytest.approx(0.05, abs=0.015)
    assert study.title.endswith("scaled to 10 days")
