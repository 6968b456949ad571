"""The default method on losses with atoms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import condrisk as cr
from tests.estimators.atoms import LAWS, draw, truth

pytestmark = pytest.mark.filterwarnings("error::condrisk.CondriskWarning")
RATINGS = np.arange(3.0)[:, None]
DEFAULT_RATES = np.array([0.02, 0.3, 0.2])


def fit(X, y, sample_weight=None):
    return cr.RiskRegressor(0.9, random_state=0).fit(X, y, sample_weight)


@pytest.mark.parametrize("law", LAWS)
def test_var_and_es_match_the_closed_form(law):
    X, y = draw(law, 20_000 if law == "rare-default" else 5000)
    model, at = fit(X, y), X[:200]
    for level in (0.5, 0.9, 0.95):
        mean, var, es = truth(law, at, level)
        assert np.abs(model.mean(at) - mean).mean() < 0.06 * y.std()
        assert np.abs(model.value_at_risk(at, level) - var).mean() < 0.2 * y.std()
        error = np.abs(model.expected_shortfall(at, level) - es).mean()
        assert error < 0.15 * max(y.std(), np.abs(es).mean())


@pytest.mark.parametrize(
    ("law", "level", "atom"),
    [("bottom", 0.5, 0), ("middle", 0.5, 0), ("top", 0.995, 3), ("rare-default", 0.9, 0)],
)
def test_a_var_on_the_atom_is_the_atom_exactly(law, level, atom):
    X, y = draw(law, 3000)
    assert_array_equal(fit(X, y).value_at_risk(X, level), atom)


def test_the_var_of_a_discrete_loss_is_one_of_its_values():
    X, y = draw("few-values", 1000)
    assert set(fit(X, y).predict(3 * X)) <= set(y)


def test_a_discrete_loss_warns_beyond_its_sample():
    X, y = draw("zero-one", 500)
    y[0] = 2
    with pytest.warns(cr.TailWarning, match="beyond the sample"):
        assert_array_equal(fit(X, y).value_at_risk(X, 0.99999), 2)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_defaults_by_rating(spread):
    """Equal rows are separate draws here. The loss given default is uniform below 1."""
    rng = np.random.default_rng(0)
    rating = rng.integers(0, 3, 6000)
    y = (rng.random(6000) < DEFAULT_RATES[rating]) * (1 - spread * rng.random(6000))
    model, share = fit(RATINGS[rating], y), np.minimum(0.1 / DEFAULT_RATES, 1)
    var = np.where(DEFAULT_RATES > 0.1, 1 - spread * share, 0)
    es = (1 - spread * share / 2) * np.minimum(DEFAULT_RATES / 0.1, 1)
    assert_allclose(model.predict(RATINGS), var, atol=0.05)
    assert_allclose(model.expected_shortfall(RATINGS), es, atol=0.07)


def test_a_table_of_counts_is_read_as_its_rows():
    counts = np.round(2000 * np.r_[1 - DEFAULT_RATES, DEFAULT_RATES])
    model = fit(np.r_[RATINGS, RATINGS], np.repeat([0.0, 1.0], 3), counts)
    assert_array_equal(model.predict(RATINGS), [0, 1, 1])
    assert_allclose(model.mean(RATINGS), DEFAULT_RATES, atol=0.02)
