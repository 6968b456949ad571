from dataclasses import replace

import numpy as np
import pytest

import condrisk as cr
from benchmarks.margin_truth import books, errors, truth

pytestmark = pytest.mark.filterwarnings("error::condrisk.errors.DataWarning")


def calls(seed=1, spot=100, volatility=0.2, quantity=1, expiry=1.6, puts=0):
    market = cr.Market({"EUR": 0.02}, assets={"S": cr.BlackScholes(spot, volatility)})
    trades = [cr.EuropeanOption("S", 100, expiry, quantity=quantity)]
    trades += [cr.EuropeanOption("S", 100, expiry, "put")] * puts
    return cr.simulate_cube(market, trades, np.arange(1, 8) / 4, 1000, random_state=seed)


@pytest.fixture(scope="module", params=["learned", "polynomial"])
def model(request, tmp_path_factory):
    file = tmp_path_factory.mktemp("margin") / "model"
    cr.save(cr.DynamicMargin(method=request.param).fit(calls(0)), file)
    return cr.load(file)


@pytest.mark.parametrize(
    "change",
    [{"quantity": q} for q in (10, 1.4, 0.1, -1)]
    + [{"spot": 200}, {"spot": 60}, {"volatility": 0.6}, {"puts": 1}, {"expiry": 1.8}],
    ids=str,
)
def test_another_book_or_market_is_reported(model, change):
    if (model.method, change) == ("polynomial", {"quantity": -1}):
        # It regresses the squared P&L on the spot, so a mirrored book has the same margin.
        model = cr.DynamicMargin(method="polynomial", regressors=["value"]).fit(calls(0))
    with pytest.warns(cr.DataWarning) as raised:
        model.predict(calls(**change))
    assert any("unlike" in str(each.message) for each in raised)


def test_fresh_paths_and_small_bumps_pass(model):
    fresh = calls()
    margin = model.predict(fresh)
    for paths in [*([k] for k in range(20)), slice(5), slice(50)]:
        few = model.predict(fresh.take_paths(paths))
        np.testing.assert_allclose(few, margin[:, paths], rtol=1e-6)
    for bump in {"spot": 101}, {"volatility": 0.202}, {"quantity": 1.01}:
        assert model.predict(calls(**bump)).mean() == pytest.approx(margin.mean(), rel=0.06)


def test_one_path_far_from_the_fit_is_reported(model):
    path = calls().take_paths([0])
    with pytest.warns(cr.DataWarning) as raised:
        model.predict(replace(path, factors={"S": 10 * path.factors["S"]}))
    assert any("unlike" in str(each.message) for each in raised)


def test_the_first_date_is_as_near_the_true_quantile_as_later_ones():
    book = books()["all three, monthly"]
    first, later, mean = errors(book, truth(book, 16), 1000, 1).mean(axis=(0, 1))
    assert first < min(later, 0.07)
    assert abs(mean) < 0.05


@pytest.mark.parametrize("size", [1.02, 1.05, 1.1, 0.95])
def test_a_book_of_nearly_the_same_size_is_near_or_reported(size, recwarn):
    market = cr.Market({"EUR": cr.HullWhite(0.03, 0.03, 0.01)})
    first, other = (
        cr.simulate_cube(
            market, [cr.Swap("EUR", 0.03, 5, notional=n)], [1, 2, 3], 500, random_state=0
        )
        for n in (1, size)
    )
    model = cr.DynamicMargin().fit(first)
    ratio = model.predict(other).mean() / model.predict(first).mean()
    assert abs(ratio / size - 1) < 0.06 or any("unlike" in str(w.message) for w in recwarn)
