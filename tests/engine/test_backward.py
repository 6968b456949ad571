import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import condrisk as cr
from benchmarks import option_book as book

TIMES = np.array([0.5, 1.0, 1.5, 2.0])
NUMERAIRE = np.exp(book.RATE * TIMES)


@pytest.fixture(scope="module")
def spots():
    return book.paths(TIMES, 10_000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def learned(spots):
    flows = book.on_dates(book.payoff, TIMES, spots)
    return cr.learn_values(TIMES, spots, flows, NUMERAIRE, estimator=cr.MeanRegressor(cr.Spline()))


def test_values_match_black_scholes_on_fresh_paths(learned):
    fresh = book.paths(TIMES, 2_000, np.random.default_rng(1))
    truth, values = book.on_dates(book.value, TIMES, fresh), learned.predict(fresh)
    errors = np.sqrt(np.mean((values - truth)[:-1] ** 2, axis=1)) / truth[:-1].std(axis=1)
    assert errors.max() < 0.07
    assert not values[-1].any()
    exact = book.value(0.0, np.full(3, 100.0))
    assert abs(learned.value_today - exact) < 3 * learned.value_today_error


def test_the_cube_gains_nothing_on_average(learned, spots):
    np.testing.assert_allclose(learned.predict(spots), learned.cube.values)
    assert np.abs(learned.to_frame().drift).max() < 1e-6
    flows = book.payoff(1.0, spots[1]) * np.exp(-book.RATE * 0.5)
    np.testing.assert_allclose(learned.cube.flows[0], flows)


@pytest.mark.parametrize("estimator", [None, LinearRegression()])
def test_flows_known_a_date_ahead_are_valued_exactly(estimator):
    x = np.random.default_rng(0).standard_normal((3, 200))
    flows = np.array([np.zeros(200), 2 * x[0], np.full(200, 5.0)])
    learned = cr.learn_values([1, 2, 3], {"x": x}, flows, [1.0, 2.0, 4.0], estimator=estimator)
    np.testing.assert_allclose(learned.cube.values, [x[0] + 1.25, np.full(200, 2.5), np.zeros(200)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cash_flows": np.ones((2, 50))}, "cash_flows must have shape"),
        ({"cash_flows": np.full((3, 50), np.nan)}, "cash_flows contains NaN"),
        ({"factors": {}}, "at least one risk factor"),
        ({"estimator": "ridge"}, "estimator must have fit"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"times": [1, 2, 3], "factors": np.ones((3, 50, 1)), "cash_flows": np.ones((3, 50))}
    with pytest.raises(cr.InputError, match=message):
        cr.learn_values(**given | change)


def test_a_delta_hedge_removes_most_of_the_error(learned, spots):
    flows, truth = (book.on_dates(f, TIMES, spots) for f in (book.payoff, book.value))
    settings = {"tradable": list(learned.cube.factors), "estimator": cr.MeanRegressor(cr.Spline())}
    hedged = cr.learn_values(TIMES, spots, flows, NUMERAIRE, **settings)
    assert np.std(hedged.cube.values - truth) < 0.7 * np.std(learned.cube.values - truth)
    with pytest.raises(cr.InputError, match="'factor_0' is not a martingale"):
        cr.learn_values(TIMES, spots, flows, **settings)
