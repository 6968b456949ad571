"""BlockMaxima against published answers, SciPy's density and brute-force profiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from condrisk.errors import DataWarning, InputError, TailWarning
from condrisk.learners import RiskRegressor
from condrisk.learners.tails import BlockMaxima, Tail
from condrisk.learners.tails.numerics._gev import GEV
from tests.outside import shared


def draw(shape, n, seed=0):
    return stats.genextreme(-shape).rvs(n, random_state=np.random.default_rng(seed))


def parameters(fit):
    return np.array([fit.shape_, fit.location_, fit.scale_])


def errors(fit):
    return np.array([fit.shape_se_, fit.location_se_, fit.scale_se_])


def cost(point, maxima):
    return stats.genextreme.nnlf((-point[0], point[1], point[2]), maxima)


def polish(objective, start):
    return optimize.minimize(objective, start, method="Nelder-Mead", tol=1e-7)


def test_sp500():
    close = pd.read_csv(shared("data/series/sp500.csv"), index_col=0, parse_dates=True)["close"]
    losses = -np.log(close).diff()["1960-01-01":"1987-10-16"]
    fit = BlockMaxima().fit(losses.groupby(losses.index.year).max())
    assert fit.n_blocks_ == 28
    assert_allclose(parameters(fit), [0.297, 0.02055, 0.00739], rtol=2e-3)
    assert fit.shape_se_ == pytest.approx(0.21, abs=0.01)
    assert_allclose(fit.return_level([10, 50]), [0.0442, 0.0749], atol=5e-5)
    assert fit.return_period(0.229) == pytest.approx(1875, rel=0.01)
    assert fit.return_level_interval(50)[1] > 0.229
    assert_allclose(fit.return_period_interval(0.229), (45, np.inf), rtol=0.05)


@pytest.mark.parametrize("shape", [-0.4, 0, 0.3, 1.5])
def test_maximum_and_units(shape):
    maxima = draw(shape, 200)
    fit = BlockMaxima().fit(maxima)
    best = polish(lambda point: cost(point, maxima), [shape + 1e-3, 0, 1])
    assert cost(parameters(fit), maxima) <= best.fun + 1e-8
    for factor, shift in [(1, 1e6), (1e-9, 0), (1e12, -1e13)]:
        moved = BlockMaxima().fit(factor * maxima + shift)
        units = np.array([1, factor, factor])
        assert_allclose((parameters(moved) - [0, shift, 0]) / units, parameters(fit), atol=1e-5)
        assert_allclose(errors(moved) / units, errors(fit), rtol=1e-3)


@pytest.mark.parametrize("shape", [-0.3, 0, 0.6])
def test_standard_errors(shape):
    maxima = draw(shape, 150)
    fit = BlockMaxima().fit(maxima)
    at, steps = parameters(fit), 3e-5 * np.eye(3)

    def slope(point, step):
        return cost(point + step, maxima) - cost(point - step, maxima)

    hessian = np.array([[slope(at + a, b) - slope(at - a, b) for a in steps] for b in steps])
    assert_allclose(errors(fit), 6e-5 * np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=2e-3)


@pytest.mark.parametrize("shape", [-0.2, 0.3])
def test_bounds_lie_on_the_profile(shape):
    maxima = draw(shape, 60)
    fit = BlockMaxima().fit(maxima)
    for side, bound in enumerate(fit.return_level_interval(50)):

        def pinned(point, bound=bound):
            scale = (bound - point[1]) / stats.genextreme.isf(1 / 50, -point[0])
            return min(cost([*point, scale], maxima), 1e9)

        deviance = 2 * (polish(pinned, [0.05, -0.1]).fun - cost(parameters(fit), maxima))
        assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)
        assert fit.return_period_interval(bound)[1 - side] == pytest.approx(50)


def test_coverage():
    truth = stats.genextreme.isf(1 / 50, -0.2)
    fits = (BlockMaxima().fit(draw(0.2, 50, seed)) for seed in range(60))
    lower, upper = np.transpose([fit.return_level_interval(50, 0.8) for fit in fits])
    assert 0.67 < np.mean((lower < truth) & (truth < upper)) < 0.92


@pytest.mark.parametrize("shape", [-0.7, -1e-7, 0, 2e-5, 0.4])
def test_law(shape):
    law, peer, levels = GEV(shape, 2, 3), stats.genextreme(-shape, 2, 3), np.array([0.1, 0.99])
    assert_allclose(law.quantile(-np.log(levels)), peer.ppf(levels))
    losses = np.array([-np.inf, -50, 0, 4, 50, np.inf])
    assert_allclose(law.survival(losses), peer.sf(losses), atol=1e-14)
    means = [integrate.quad(peer.isf, 0, 1 - p)[0] / (1 - p) for p in levels]
    assert_allclose(law.shortfall(levels), means, rtol=1e-6)


def test_weights_and_many_maxima():
    maxima, weights = draw(0.2, 80), np.arange(80) % 3
    repeated = BlockMaxima().fit(np.repeat(maxima, weights))
    assert_allclose(errors(BlockMaxima().fit(maxima, weights)), errors(repeated), rtol=1e-4)
    fit = BlockMaxima().fit(draw(0.2, 200_000))
    assert np.all(np.abs(parameters(fit) - [0.2, 0, 1]) < 3.5 * errors(fit))


def test_the_remainder_counts():
    losses = np.append(np.random.default_rng(0).exponential(size=1_029), 15.0)
    fit = BlockMaxima(50).fit(losses)
    maxima = np.append(losses[:950].reshape(19, 50).max(axis=1), 15.0)

    def longer_last(point):
        return cost(point, maxima) - 0.6 * stats.genextreme.logcdf(15, -point[0], *point[1:])

    assert_allclose(parameters(fit), polish(longer_last, [0.1, 4, 1]).x, atol=1e-4)


@pytest.mark.parametrize("cluster", [1, 4])
def test_risk_of_one_loss(cluster):
    losses = np.repeat(np.random.default_rng(0).exponential(size=100_000), cluster)
    fit, levels = BlockMaxima(50 * cluster).fit(losses), np.array([0.5, 0.99, 0.999])
    assert isinstance(fit, Tail)
    assert_allclose(fit.value_at_risk(levels), -np.log1p(-levels), rtol=0.04)
    assert_allclose(fit.expected_shortfall(levels), 1 - np.log1p(-levels), rtol=0.04)
    assert_allclose(fit.tail_probability(fit.value_at_risk(levels)), 1 - levels, rtol=1e-3)


def test_in_a_regression():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(10_000, 1))
    model = RiskRegressor(levels=0.999, tail=BlockMaxima(25), random_state=0)
    model.fit(x, 3 * x[:, 0] + rng.exponential(size=10_000))
    assert model.value_at_risk([[0.5]], 0.999)[0] == pytest.approx(1.5 + np.log(1000), rel=0.12)


def test_warnings():
    with pytest.warns(TailWarning, match="sharply bounded"):
        bounded = BlockMaxima().fit(draw(-1.5, 100))
    assert bounded.shape_ == -1
    assert np.isnan(bounded.shape_se_)
    assert bounded.return_period(10) == np.inf
    with pytest.warns(TailWarning, match="too narrow"):
        lower, upper = bounded.return_level_interval(10)
    assert lower < bounded.return_level(10) < upper
    with pytest.warns(TailWarning, match="infinite"):
        assert BlockMaxima().fit(draw(1.5, 200)).expected_shortfall(0.9) == np.inf
    with pytest.warns(DataWarning, match="sorted"):
        BlockMaxima(10).fit(np.sort(draw(0.2, 500)))


def test_bad_input():
    maxima = draw(0, 100)
    fit = BlockMaxima().fit(maxima)
    for call, message in [
        (lambda: BlockMaxima().fit(maxima[:9]), "at least 10 maxima"),
        (lambda: BlockMaxima().fit(np.ones(30)), "distinct"),
        (lambda: BlockMaxima().fit(np.maximum(maxima, 1)), "no maximum-likelihood"),
        (lambda: BlockMaxima(20).fit(maxima), "makes 5 blocks"),
        (lambda: BlockMaxima(2.5).fit(maxima), "block_size"),
        (lambda: BlockMaxima(5).fit(maxima, np.arange(100)), "sample_weight"),
        (lambda: fit.return_level(0.99), "period"),
        (lambda: fit.return_period(np.nan), "loss"),
        (lambda: fit.return_level_interval(10, 95), "confidence"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
