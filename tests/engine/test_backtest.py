"""Backtests against published tables, plain formulas and awkward input."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import condrisk as cr
from condrisk.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")


def record(breaches, days=250):
    return np.where(np.arange(days) < breaches, 2.0, 0.5)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_a_clean_year():
    result = cr.backtest(record(0), 1.0, 1.5)
    assert result.kupiec.stat == pytest.approx(5.025, abs=5e-4)
    assert result.kupiec.pvalue == pytest.approx(0.025, abs=5e-4)
    assert not result.independence.computed
    assert not result.mcneil_frey.computed
    assert (result.acerbi_szekely.stat, result.acerbi_szekely.pvalue) == pytest.approx((1, 1))


@pytest.mark.parametrize(
    ("breaches", "zone", "probability", "plus"),
    [
        (0, "green", 0.0811, 0.0),
        (4, "green", 0.8922, 0.0),
        (5, "yellow", 0.9588, 0.4),
        (9, "yellow", 0.9997, 0.85),
        (10, "red", 0.9999, 1.0),
    ],
)
def test_basel_table(breaches, zone, probability, plus):
    light = cr.backtest(record(breaches), 1.0).traffic_light
    assert (light.zone, light.plus_factor) == (zone, plus)
    assert light.probability == pytest.approx(probability, abs=1e-4)


def test_statistics_equal_their_plain_formulas():
    losses, var = normal(600), 1.3 + 0.2 * np.sin(np.arange(600))
    es, hits = var + 0.5, losses > var
    result = cr.backtest(losses, var, es, 0.9)
    table = pd.crosstab(hits[:-1], hits[1:])
    ratio = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")[0]
    assert result.independence.stat == pytest.approx(ratio)
    assert result.christoffersen.stat == pytest.approx(ratio + result.kupiec.stat)
    design = np.column_stack([np.ones(596), var[4:], *(hits[k : k + 596] for k in range(4))])
    fitted = design @ np.linalg.lstsq(design, hits[4:] - 0.1)[0]
    assert result.dynamic_quantile.stat == pytest.approx(fitted @ fitted / 0.09)
    assert result.acerbi_szekely.stat == pytest.approx(1 - np.mean(losses * hits / es) / 0.1)
    assert result.mcneil_frey.stat == pytest.approx(stats.ttest_1samp((losses / es)[hits], 1)[0])
    assert result.pinball.value == pytest.approx(np.mean((hits - 0.1) * (losses - var)))
    fz = hits * (losses - var) / (0.1 * es) + var / es + np.log(es) - 1
    assert result.fz.value == pytest.approx(fz.mean())


def test_acerbi_szekely_has_the_published_threshold():
    # The paper's 5% point for 250 days at 97.5% is Z2 = -0.70.
    losses = np.where(np.arange(250) < 10, 2.338 * 1.7 * 6.25 / 10, 0.1)
    test = cr.backtest(losses, 1.96, 2.338, 0.975).acerbi_szekely
    assert (test.stat, test.pvalue) == pytest.approx((-0.7, 0.05), abs=0.005)


@pytest.mark.parametrize("shape", [(1,), (2,), (250,), (1, 1), (1, 40), (6, 2), (6, 40)])
@pytest.mark.parametrize("loss", [0.5, 1.0, 2.0])
def test_degenerate_records_give_a_pvalue_or_a_reason(shape, loss):
    losses = np.full(shape, loss)
    result = cr.backtest(losses, 1.0, 1.5)
    assert result.breach_rate == (loss > 1)
    for row in result.to_frame().itertuples():
        assert 0 <= row.pvalue <= 1 or row.note.startswith("not computed: ")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["n"] == losses.size
    assert "kupiec" in repr(result)
    comparison = cr.compare_models(losses, 1.0, 1.0)
    assert (comparison.computed, comparison.better) == (False, None)
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["pvalue"] is None


def test_repeating_a_date_adds_no_evidence():
    row = normal(1, 3000)
    once, often = (cr.backtest(x, 2.0, 2.4) for x in (row, np.repeat(row, 10, axis=0)))
    for name in ("kupiec", "dynamic_quantile", "mcneil_frey"):
        assert getattr(often, name).stat == pytest.approx(getattr(once, name).stat, rel=0.01)
    assert often.pinball.stderr == pytest.approx(once.pinball.stderr)
    assert often.by_factor()["upper"][0] == pytest.approx(once.by_factor()["upper"][0])
    pooled = cr.backtest(np.repeat(row, 2, axis=0), 2.0, dates=["a", "a"]).by_date()
    assert pooled["upper"]["a"] == pytest.approx(once.by_date()["upper"][0])


def test_expired_dates_are_left_out_and_counted():
    alive = (np.arange(8) < 5)[:, None]
    losses = normal(8, 1000) * alive
    result = cr.backtest(losses, 2.3 * alive, 2.7 * alive)
    assert (result.n, result.excluded) == (5000, 3000)
    pd.testing.assert_frame_equal(result.to_frame(), cr.backtest(losses[:5], 2.3, 2.7).to_frame())
    assert "3,000 observations with no risk" in repr(result)
    assert result.by_date()["rate"].isna().tolist() == [False] * 5 + [True] * 3
    assert cr.compare_models(losses, 2.3 * alive, 2.0 * alive).excluded == 3000


def test_coverage_tables():
    losses, flag = normal(1000), np.arange(1000) >= 50
    years = np.repeat([2020, 2021], 500)
    result = cr.backtest(losses, 2.3, factors={"loss": losses, "flag": flag}, dates=years)
    table = result.by_factor().groupby("factor")
    assert table["observations"].agg(list).to_dict() == {
        "VaR": [1000],
        "flag": [50, 950],
        "loss": [200] * 5,
    }
    assert table.get_group("loss")["breaches"].tolist() == [0, 0, 0, 0, result.breaches]
    year = result.by_date().loc[2021]
    band = stats.binomtest(int(np.sum(losses[500:] > 2.3)), 500).proportion_ci()
    assert (year["lower"], year["upper"]) == pytest.approx(tuple(band))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("shape", [(1000,), (5, 1000)])
def test_units_do_not_matter(unit, shape):
    losses, var = normal(*shape), np.linspace(2.0, 2.5, 1000)
    plain, scaled = (cr.backtest(u * losses, u * var, u * 1.2 * var) for u in (1, unit))
    pd.testing.assert_frame_equal(plain.to_frame(), scaled.to_frame())


def test_suspect_input_warns():
    with pytest.warns(DataWarning, match="signs look reversed"):
        cr.backtest(normal(250), -2.33)
    losses = np.random.default_rng(0).exponential(size=3000) - 1
    with pytest.warns(DataWarning, match="signs look reversed"):
        cr.backtest(-losses, np.log(100) - 1)
    with pytest.warns(DataWarning, match="es is below its VaR"):
        cr.backtest(normal(250), 2.7, 2.3)
    with pytest.warns(DataWarning, match="different indexes"):
        cr.backtest(pd.Series([0.1, 0.2]), pd.Series([1, 2], index=[1, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 99}, "level"),
        ({"losses": [1, np.nan, 2]}, "losses contains NaN at row 1"),
        ({"losses": []}, "non-empty"),
        ({"var": [1, 2]}, "var has shape"),
        ({"var": None}, "var must hold real numbers"),
        ({"es": "high"}, "es must hold real numbers"),
        ({"dates": [1, 2]}, "dates must hold 3"),
        ({"dates": [1, None, 2]}, "dates has no value at row 1"),
        ({"factors": {"rate": [1, 2]}}, "factor 'rate'"),
        ({"losses": np.ones((3, 3)), "var": [1, 2, 3]}, "by date or by path"),
        ({"losses": [0, 0], "var": 0}, "nothing to test"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        cr.backtest(**{"losses": [0.1, 0.2, 0.3], "var": 1.0} | change)


def test_comparison_on_a_grid_is_a_t_test_of_the_paths():
    losses = normal(6, 500)
    a, b = (((losses > var) - 0.01) * (losses - var) for var in (2.3, 2.0))
    expected = stats.ttest_rel(a.mean(axis=0), b.mean(axis=0))
    result = cr.compare_models(losses, 2.3, 2.0)
    assert (result.stat, result.pvalue) == pytest.approx(tuple(expected))
    with pytest.raises(InputError, match="together"):
        cr.compare_models(losses, 2.3, 2.0, es_a=2.7)
    with pytest.raises(InputError, match="es_b must be positive"):
        cr.compare_models(losses, 2.3, 0.0, 2.7, 0.0)
