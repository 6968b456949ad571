"""NormalTail against Pan, Pang and Zhao's tables, closed forms and SciPy's laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from benchmarks.normal_tables import (
    LEVELS,
    TABLES,
    T,
    fit_law,
    shortfall,
    table_row,
)
from condrisk import RiskRegressor
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails import NormalTail
from condrisk.learners.tails._normal import PUBLISHED

LOSSES = np.random.default_rng(0).standard_t(5, 1_010)


def test_tables_1_and_3():
    found = np.array([table_row(row[0]) for row in TABLES])
    gaps = np.abs(found - [row[1:] for row in TABLES])
    assert gaps[:, 5:7].max() < 0.004  # the next test says why
    gaps[:, 5:7] = 0
    assert gaps.max() < 0.00062
    misrounded = [[6, 11], [9, 8], [12, 2], [13, 2], [14, 7]]
    assert np.argwhere(gaps > 0.0005).tolist() == misrounded


def test_rounded_coefficients_explain_the_adjusted_errors(monkeypatch):
    """Coefficients that round to the printed ones give all 30 cells to their printed digits."""
    unprinted = [[-28, 49, -49, -33, -13], [-46, -49, 49, 25, -49]]
    for (key, printed), digits in zip(list(PUBLISHED.items()), unprinted, strict=True):
        monkeypatch.setitem(PUBLISHED, key, printed + 1e-6 * np.array(digits))
    for law, *printed in TABLES:
        assert_allclose(table_row(law)[5:7], printed[5:7], atol=0.0005, rtol=0)


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
def test_regression_on_the_derived_adjustment_gives_both_coefficient_sets():
    def curve(g, b0, b1, b2, b3, b4):
        return b0 + b1 * np.exp(-b2 * g) + b3 / g + b4 / g**2

    # The paper does not list its degrees of freedom; this range comes close to both sets.
    tails = [fit_law(T(df)) for df in np.arange(3.2, 30.01, 0.05)]
    skewness = [tail.skewness_ for tail in tails]
    for (_, level), printed in PUBLISHED.items():
        factors = [tail.adjustment(level) for tail in tails]
        found, _ = optimize.curve_fit(curve, skewness, factors, p0=[1, 1, 1, 1, -1])
        assert_allclose(found, printed, atol=0.015)


@pytest.mark.parametrize("df", [3.3, 3.5, 4, 5, 8, 20, 100])
def test_derived_adjustment_is_the_published_curve(df):
    tail, plain = fit_law(T(df)), fit_law(T(df), adjusted=False)
    published = np.array([tail.published_shortfall(level) for level in LEVELS]) - tail.threshold_
    factors = published / (plain.expected_shortfall(LEVELS) - tail.threshold_)
    assert_allclose(tail.adjustment(LEVELS), factors, atol=1e-3)


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("threshold_level", [0.5, 0.9, 0.95, 0.999])
@pytest.mark.parametrize("law", [T(4, -9, 2), T(30), stats.norm(3, 2), stats.beta(4, 4)])
def test_exact_on_its_own_family_at_any_threshold_and_level(law, threshold_level):
    tail = fit_law(law, threshold_level)
    levels = 1 - (1 - threshold_level) * np.array([0.9, 0.5, 0.01, 1e-4])
    assert_allclose(tail.value_at_risk(levels), law.ppf(levels), rtol=1e-4)
    assert_allclose(tail.expected_shortfall(levels), shortfall(law, levels), rtol=1e-4)
    assert_allclose(tail.tail_probability(tail.value_at_risk(levels)), 1 - levels, rtol=1e-6)


def test_sample_formulas():
    ordered = np.sort(LOSSES[:250])
    threshold = ordered[236:238].mean()
    excess, z = ordered[237:] - threshold, stats.norm.ppf(0.95)
    std = np.sqrt(np.mean(excess**2) / (z * z + 1 - z * stats.norm.pdf(z) / 0.05))
    tail = NormalTail(adjusted=False).fit(LOSSES[:250])
    assert_allclose([tail.threshold_, tail.std_, tail.mean_], [threshold, std, threshold - std * z])
    assert_allclose(tail.skewness_, np.mean(excess**3) / np.mean(excess**2) ** 1.5)
    assert_allclose(tail.value_at_risk(0.975), stats.norm.ppf(0.975, tail.mean_, std))
    assert NormalTail(0.57).fit(np.arange(100)).n_exceedances_ == 43


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("law", [T(1), T(4), stats.norm(-1e3), stats.uniform(), stats.poisson(50)])
@pytest.mark.parametrize("adjusted", [True, False])
def test_one_law_over_every_level(law, adjusted):
    levels = np.r_[1e-300, np.arange(1, 500) / 500, 1 - np.geomspace(1e-3, 1e-15, 30)]
    for seed in range(10):
        tail = NormalTail(0.9, adjusted=adjusted).fit(law.rvs(250, random_state=seed))
        var, es = tail.value_at_risk(levels), tail.expected_shortfall(levels)
        assert np.all(np.diff(var) >= 0)
        assert np.all(np.diff(es) >= -1e-12)
        assert np.all(es >= var)


def test_units_and_weights():
    expected = NormalTail().fit(LOSSES).expected_shortfall(LEVELS)
    for factor, shift in [(1e-150, 0), (1e150, 0), (3, -1e6)]:
        moved = NormalTail().fit(factor * LOSSES + shift).expected_shortfall(LEVELS)
        assert_allclose((moved - shift) / factor, expected)
    equal = NormalTail().fit(LOSSES, np.full(LOSSES.size, 0.1))
    assert_allclose(equal.expected_shortfall(LEVELS), expected)
    counts = np.random.default_rng(1).integers(0, 4, LOSSES.size)
    assert_allclose(
        NormalTail().fit(LOSSES, counts).expected_shortfall(LEVELS),
        NormalTail().fit(np.repeat(LOSSES, counts)).expected_shortfall(LEVELS),
    )


def test_an_atom_at_the_threshold_keeps_its_mass():
    tail = NormalTail().fit(np.r_[np.zeros(980), np.abs(LOSSES[:20])])
    assert tail.value_at_risk(0.97) == 0
    assert_allclose(tail.tail_probability(0), 0.02)


def test_warnings():
    with pytest.warns(TailWarning, match="too heavy-tailed"):
        NormalTail().fit(T(1).rvs(5_000, random_state=0))
    with pytest.warns(TailWarning, match="bounded tail"):
        NormalTail().fit(np.arange(250)).expected_shortfall(0.9999)


@pytest.mark.parametrize(
    ("options", "losses", "message"),
    [
        ({}, LOSSES[:100], "too few exceedances"),
        ({}, np.ones(500), "too few exceedances"),
        ({}, np.r_[np.zeros(480), np.ones(20)], "are equal"),
        ({"threshold_level": 95}, LOSSES, "threshold_level must be"),
        ({"adjusted": "no"}, LOSSES, "adjusted must be"),
    ],
)
def test_bad_input(options, losses, message):
    with pytest.raises(InputError, match=message):
        NormalTail(**options).fit(losses)


def test_published_coefficients_cover_two_levels():
    with pytest.raises(InputError, match="published"):
        NormalTail().fit(LOSSES).published_shortfall(0.975)


def test_in_a_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 1))
    y = X[:, 0] - 50 + rng.standard_t(5, 10_000)
    model = RiskRegressor(levels=0.995, tail=NormalTail()).fit(X, y)
    residual = model.expected_shortfall(X) - X[:, 0] + 50
    assert_allclose(np.median(residual), shortfall(T(5), [0.995])[0], rtol=0.1)
