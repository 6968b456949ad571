"""RobustParetoTail against Cohen's definitions, evaluated by brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from condrisk import RiskRegressor
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails import RobustParetoTail

LOSSES = np.random.default_rng(0).standard_t(4, 5_000)
LEVELS = np.array([0.3, 0.95, 0.99, 0.999])
MEASURES = {
    ("value_at_risk", 0.999): lambda t: 1000 ** (1 / t),
    ("expected_shortfall", 0.99): lambda t: t / (t - 1) * 100 ** (1 / t),
    ("tail_probability", 4.0): lambda t: 4**-t,
    ("integrated_tail", 4.0): lambda t: 4 ** (1 - t) / (t - 1),
    ("cramer_lundberg", 4.0): lambda t: 4 ** (1 - t) / t,
    ("minmaxvar", 0.8): lambda t: 0.8 * t / (0.8 * t - 1),
}


def fitted(n, exponent=3.0, **options):
    """On Pareto losses whose fitted exponent is exactly the one given."""
    logs = -np.log((np.arange(n) + 0.5) / n)
    return RobustParetoTail(1.0, **options).fit(np.exp(logs / logs.mean() / exponent))


@pytest.mark.filterwarnings("error")
def test_a_thousand_losses_support_099():
    tail = fitted(1_000)
    found = tail.assess("expected_shortfall", 0.99)
    assert round(tail.expected_shortfall(0.99), 3) == round(found.value, 3) == 7.068
    assert found.regular is True
    assert_allclose(found.plug_in, 1.5 * 100 ** (1 / 3))
    assert found.to_frame().loc[0, "value"] == found.value


def test_fifty_losses_do_not_support_0999():
    assert not fitted(50).assess("expected_shortfall", 0.999).regular
    with pytest.warns(TailWarning, match="0.999 is not regular.*50 exceedances") as caught:
        fitted(50).expected_shortfall([0.5, 0.999])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("n", [50, 1_000])
@pytest.mark.parametrize("aversion", [0.2, 1, 400])
@pytest.mark.parametrize("curvature", [1, 2.5, np.inf])
@pytest.mark.parametrize("truncation", [0.1, 0.5])
def test_six_measures_and_verdicts(n, aversion, curvature, truncation):
    tail = fitted(n, aversion=aversion, curvature=curvature, truncation=truncation)
    t = np.linspace(1.5, 3.2, 50_000)
    divergence = n * (t / 3 - 1 - np.log(t / 3))
    admitted = divergence <= n**truncation
    with np.errstate(over="ignore"):
        t, penalty = t[admitted], (divergence[admitted] / aversion) ** curvature
    for (measure, at), risk in MEASURES.items():
        values, found = risk(t) - penalty, tail.assess(measure, at)
        assert_allclose([found.value, found.plug_in], [values.max(), risk(3.0)], rtol=1e-4)
        assert found.regular == (values.argmax() > 0)
        assert getattr(tail, measure)(at) == found.value


@pytest.mark.parametrize(("n", "exponent"), [(1_000, 0.8), (50, 1.5)])
def test_infinite_where_a_law_without_a_mean_is_admitted(n, exponent):
    tail = fitted(n, exponent)
    for measure, at in [("expected_shortfall", 0.1), ("integrated_tail", 9), ("minmaxvar", 0.9)]:
        with pytest.warns(TailWarning, match="is infinite"):
            assert getattr(tail, measure)(at) == np.inf
    assert np.isfinite(tail.assess("value_at_risk", 0.9).value)
    assert 0 < tail.assess("cramer_lundberg", 9).value <= 1


def test_without_truncation_only_probabilities_are_finite():
    tail = fitted(1_000, truncation=np.inf)
    for measure, at in MEASURES:
        bounded = measure in {"tail_probability", "cramer_lundberg"}
        found = tail.assess(measure, at)
        assert np.isfinite(found.value) == found.regular == bounded


def test_measures_describe_one_law_when_aversion_vanishes():
    tail = RobustParetoTail(aversion=1e-9).fit(LOSSES)
    for level in LEVELS:
        var, es = tail.value_at_risk(level), tail.expected_shortfall(level)
        assert_allclose(tail.tail_probability(var), 1 - level, rtol=1e-6)
        assert_allclose(var + tail.integrated_tail(var) / (1 - level), es, rtol=1e-6)
    ratio = tail.integrated_tail(1) / tail.integrated_tail(0)
    assert_allclose([tail.cramer_lundberg(1), tail.cramer_lundberg(0)], [ratio, 1], rtol=1e-6)
    distorted = (np.arange(20_000) + 0.5) / 20_000
    mean = tail.value_at_risk(1 - distorted ** (1 / 0.8)).mean()
    assert_allclose(tail.minmaxvar(0.8), mean, atol=5e-3)


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("n", [250, 5_000])
@pytest.mark.parametrize("curvature", [1, 3, np.inf])
def test_monotone_over_every_level(n, curvature):
    tail = RobustParetoTail(curvature=curvature).fit(LOSSES[:n] - 100)
    levels = np.r_[1e-300, np.arange(1, 2_000) / 2_000, 1 - np.geomspace(1e-4, 2e-16, 200)]
    var, es = tail.value_at_risk(levels), tail.expected_shortfall(levels)
    assert np.all(var[1:] >= var[:-1])
    assert np.all(es[1:] >= es[:-1] - 1e-12)
    assert np.all(es >= var)
    assert tail.value_at_risk([]).shape == (0,)
    assert tail.assess("value_at_risk", 0.3).regular
    assert_allclose(tail.tail_probability([-np.inf, np.inf]), [1, 0])


def test_units_and_weights():
    def risk(*data):
        return RobustParetoTail().fit(*data).expected_shortfall(LEVELS)

    for factor, shift in [(1e-9, 0), (1e9, 0), (3, -1e6)]:
        assert_allclose((risk(factor * LOSSES + shift) - shift) / factor, risk(LOSSES))
    assert_allclose(risk(LOSSES, np.full(LOSSES.size, 0.1)), risk(LOSSES))
    counts = np.random.default_rng(1).integers(0, 4, LOSSES.size)
    assert_allclose(risk(LOSSES, counts), risk(np.repeat(LOSSES, counts)))


@pytest.mark.parametrize(
    ("options", "losses", "message"),
    [
        ({}, LOSSES[:8], "too few exceedances"),
        ({}, np.r_[np.zeros(480), np.ones(20)], "are equal"),
        ({"threshold": -1.0}, LOSSES, "above the median"),
        ({"location": 50}, LOSSES, "location must be"),
        ({"aversion": 0}, LOSSES, "aversion must be"),
        ({"curvature": 0.5}, LOSSES, "curvature must be"),
        ({"truncation": -1}, LOSSES, "truncation must be"),
    ],
)
def test_bad_input(options, losses, message):
    with pytest.raises(InputError, match=message):
        RobustParetoTail(**options).fit(losses)


@pytest.mark.parametrize(
    ("measure", "at"),
    [("es", 0.9), ("value_at_risk", 1), ("minmaxvar", 2), ("cramer_lundberg", -1)],
)
def test_bad_questions(measure, at):
    with pytest.raises(InputError, match="must be"):
        fitted(50).assess(measure, at)


def test_in_a_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 1))
    y = X[:, 0] - 50 + rng.standard_t(4, 10_000)
    model = RiskRegressor(levels=0.995, tail=RobustParetoTail()).fit(X, y)
    assert_allclose(np.median(model.value_at_risk(X) - X[:, 0] + 50), 4.604, rtol=0.1)
    assert np.all(model.expected_shortfall(X) > model.value_at_risk(X))
    with pytest.warns(TailWarning, match="not regular"):
        model.expected_shortfall(X, 1 - 1e-9)
