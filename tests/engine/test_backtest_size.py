"""Size and power by simulation. Run this file as a script for the table in docs/backtests.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import condrisk as cr

pytestmark = pytest.mark.filterwarnings("error")

OVERLAP = 5


def correct_model(rng, shape, freedom=None):
    """Losses with their true 99% VaR and ES. On a grid, each loss spans five dates' shocks."""
    if len(shape) == 2:
        steps = rng.normal(size=(shape[0] + OVERLAP - 1, shape[1]))
        shocks = sum(steps[k : k + shape[0]] for k in range(OVERLAP)) / np.sqrt(OVERLAP)
        scale = np.exp(0.3 * rng.normal(size=shape[1])) * np.linspace(1, 2, shape[0])[:, None]
    else:
        shocks = rng.standard_t(freedom, shape) if freedom else rng.normal(size=shape)
        scale = np.exp(0.3 * np.sin(np.arange(shape[0]) / 20))
    if freedom:
        var = stats.t.ppf(0.99, freedom)
        es = stats.t.pdf(var, freedom) * (freedom + var**2) / (freedom - 1) / 0.01
    else:
        var = stats.norm.ppf(0.99)
        es = stats.norm.pdf(var) / 0.01
    return scale * shocks, scale * var, scale * es


def pvalues(runs, shape, freedom=None):
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        losses, var, es = correct_model(rng, shape, freedom)
        row = cr.backtest(losses, var, es, random_state=rng).to_frame()["pvalue"].to_dict()
        # Two models with errors of one law, which last along a path, are equally good.
        a, b = np.exp(0.1 * rng.normal(size=(2, shape[-1])))
        row["diebold_mariano"] = cr.compare_models(losses, a * var, b * var, a * es, b * es).pvalue
        rows.append(row)
    return pd.DataFrame(rows)


@pytest.mark.parametrize("shape", [(1000,), (20, 1000)])
def test_a_correct_model_is_rejected_about_one_time_in_twenty(shape):
    found = pvalues(100, shape).dropna(axis=1, how="all")
    assert found.shape[1] == (7 if len(shape) == 1 else 5)
    assert (found <= 0.05).mean().max() <= 0.13
    assert (found <= 0.5).mean().between(0.3, 0.7).all()


def test_a_grid_treated_as_a_series_rejects_too_often():
    losses, var, _ = correct_model(np.random.default_rng(1), (20, 2000))
    result = cr.backtest(losses, var)
    assert result.effective_n < 0.6 * result.n
    assert cr.backtest(losses.T.ravel(), var.T.ravel()).independence.pvalue <= 0.001


@pytest.mark.parametrize("shape", [(5000,), (20, 2000)])
def test_wrong_models_are_rejected(shape):
    losses, var, es = correct_model(np.random.default_rng(2), shape)
    low = cr.backtest(losses, 0.8 * var, 0.8 * es)
    assert max(low.kupiec.pvalue, low.acerbi_szekely.pvalue, low.dynamic_quantile.pvalue) < 0.01
    assert low.traffic_light.zone == "red"
    assert cr.backtest(losses, var, 1.02 * var).mcneil_frey.pvalue < 0.01
    flat = np.quantile(losses, 0.99)
    assert cr.backtest(losses, flat, factors={"scale": var}).dynamic_quantile.pvalue < 0.05
    assert cr.compare_models(losses, var, 0.7 * var).better == "a"
    assert cr.compare_models(losses, 0.7 * var, var, 0.7 * es, es).better == "b"


if __name__ == "__main__":
    for case in [((250,),), ((1000,),), ((1000,), 4), ((20, 200),), ((20, 2000),)]:
        found = pvalues(500, *case)
        size = 100 * (found <= 0.05).sum() / found.count()
        print(case, pd.DataFrame({"size": size.round(1), "runs": found.count()}), flush=True)
