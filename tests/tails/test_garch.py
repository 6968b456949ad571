"""GARCHTail against a simulated truth, arch's own forecasts and BMW returns."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from condrisk.errors import DataWarning, InputError
from condrisk.learners.tails import EmpiricalTail, GARCHTail
from tests.outside import shared

arch = pytest.importorskip("arch")
SHOCK = stats.t(6, scale=np.sqrt(4 / 6))


def simulate(n):
    shocks = SHOCK.rvs(n, random_state=np.random.default_rng(0))
    variances = np.ones(n)
    for t in range(1, n):
        variances[t] = 0.05 + (0.1 * shocks[t - 1] ** 2 + 0.85) * variances[t - 1]
    return np.sqrt(variances) * shocks, np.sqrt(variances)


LOSSES, VOLATILITY = simulate(10_000)
PAST, NEW = LOSSES[:8_000], LOSSES[8_000:]


@pytest.fixture(scope="module")
def model():
    return GARCHTail().fit(PAST)


def test_simulated_truth(model):
    frame, var = model.risk_frame(NEW, 0.99), SHOCK.ppf(0.99)
    for column, truth in (("var", var), ("es", SHOCK.expect(lb=var, conditional=True))):
        assert np.abs(frame[column] / (truth * VOLATILITY[8_000:]) - 1).mean() < 0.07


def test_no_look_ahead(model):
    frame = model.risk_frame(NEW)
    changed = model.risk_frame(np.append(NEW[:500], 50.0))
    assert_array_equal(changed[["var", "es"]], frame[["var", "es"]][:501])
    assert frame["var"][0] == pytest.approx(model.value_at_risk(0.99))
    assert frame["es"][500] == pytest.approx(model.expected_shortfall(0.99, after=NEW[:500]))
    fitted = model.risk_frame()
    assert_allclose((fitted["loss"] - fitted["mean"]) / fitted["volatility"], model.residuals_)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e6)])
def test_units(model, factor, shift):
    moved = GARCHTail().fit(factor * PAST + shift).value_at_risk([0.9, 0.999])
    assert_allclose((moved - shift) / factor, model.value_at_risk([0.9, 0.999]), rtol=1e-3)


@pytest.mark.parametrize("mean", ["zero", "constant", "ar"])
def test_agrees_with_arch(mean):
    losses = 0.3 + PAST[1:] + 0.2 * PAST[:-1]
    tail = EmpiricalTail()
    ours = GARCHTail(tail, mean=mean, asymmetric=True).fit(losses)
    peer = arch.arch_model(-losses, mean=mean, lags=int(mean == "ar"), o=1).fit(disp="off")
    forecast = peer.forecast()
    assert ours.next_mean_ == pytest.approx(-forecast.mean.iloc[-1, 0], abs=2e-3)
    assert ours.next_volatility_**2 == pytest.approx(forecast.variance.iloc[-1, 0], rel=5e-3)
    assert not hasattr(tail, "sample_")


def test_bmw():
    losses = -pd.read_csv(shared("data/series/bmw.csv"), index_col=0, parse_dates=True)["logret"]
    model = GARCHTail(mean="ar").fit(losses[:3_000])
    for level in (0.95, 0.99, 0.995):
        frame = model.risk_frame(losses[3_000:], level)
        breaches = int((frame["loss"] > frame["var"]).sum())
        assert stats.binomtest(breaches, len(frame), 1 - level).pvalue > 0.01
    assert frame.index.equals(losses.index[3_000:])


def test_arch_is_needed_only_to_fit(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "arch", None)
    assert pickle.loads(pickle.dumps(model)).value_at_risk(0.99) == model.value_at_risk(0.99)
    with pytest.raises(ImportError, match=r"condrisk\[garch\]"):
        GARCHTail().fit(PAST)


def test_bad_input(model):
    backwards = pd.Series(NEW, pd.date_range("2000", periods=NEW.size)[::-1])
    for call, message in [
        (lambda: GARCHTail().fit(PAST[:50]), "at least 100"),
        (lambda: GARCHTail().fit(np.ones(500)), "must vary"),
        (lambda: GARCHTail().fit(backwards), "oldest to newest"),
        (lambda: GARCHTail(EmpiricalTail).fit(PAST), "tail must be"),
        (lambda: GARCHTail(mean="arma").fit(PAST), "mean must be"),
        (lambda: model.risk_frame(LOSSES), "only what follows"),
        (lambda: model.value_at_risk(99), "level"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(DataWarning, match="look like prices"):
        GARCHTail(EmpiricalTail()).fit(100 + np.cumsum(NEW))
