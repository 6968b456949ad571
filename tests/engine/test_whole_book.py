"""The bank's view of a book, against nested simulation, closed forms and its own sets."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import condrisk as cr
from benchmarks._book_reference import Pair, nested
from tests.distributed.test_jobs_book import JOB, read
from tests.scenarios.ore_writer import write_run

pytestmark = pytest.mark.filterwarnings("error::condrisk.DataWarning")

FIGURES = ["fva", "kva", "capital", "fca", "fba"]
TERMS = cr.Terms(
    counterparty_hazard=0.03,
    own_hazard=0.01,
    funding_spread=0.02,
    lending_spread=0.01,
    hurdle_rate=0.1,
)
CUBES = Pair(-0.3, 0.0).book(1000, 0)[0]
A, B = CUBES.values()


def whole(book, terms=TERMS, **settings):
    return cr.xva_book(book, terms, whole_book=True, **settings).whole


def scaled(cube, factor):
    return replace(cube, values=factor * cube.values)


@pytest.fixture(scope="module")
def base():
    return cr.xva_book(CUBES, TERMS, whole_book=True)


@pytest.mark.parametrize("pair", [Pair(-0.7, 0.01), Pair(0.8, 0.08), Pair(-0.7, 0.03, True)])
def test_two_sets_agree_with_nested_simulation(pair):
    found = whole(*pair.book(8000, 1)).to_frame()
    for name, truth in nested(pair, inner=512, states=13).items():
        assert found.value[name] == pytest.approx(truth, abs=3 * found.error[name] + 0.01 * truth)
        assert found.error[name] < 0.02 * truth


def test_equal_loans_have_the_binomial_shortfall():
    n, chance, x = 30, -np.expm1(-0.05), np.random.default_rng(0).normal(size=(1, 1000))
    loan = cr.Cube([1], np.ones((1, 1000)), {"x": x}, maturity=1)
    found = whole(
        {str(k): loan for k in range(n)}, cr.Terms(counterparty_hazard=0.05, hurdle_rate=0)
    )
    var, counts = binom.ppf(0.975, n, chance), np.arange(n + 1)
    shortfall = var + binom.pmf(counts, n, chance) @ np.maximum(counts - var, 0) / 0.025
    assert found.capital == pytest.approx(
        0.6 * (shortfall - n * chance), abs=3 * found.capital_error
    )
    assert found.capital_error < 0.015 * found.capital
    shares = found.share_frame()
    assert 0.6 < ((shares.capital - found.capital / n) / shares.capital_error).std() < 1.5


@pytest.mark.parametrize("integration", ["auto", "end", "trapezoid"])
def test_one_set_gives_its_own_figures_and_errors(tmp_path, integration):
    job = read(tmp_path, JOB.replace("200", "500").replace("dates = 4", "dates = 6"))
    outcome = cr.xva_book(
        {"A": job.cube("A")}, replace(TERMS, integration=integration), whole_book=True
    )
    own = outcome.results["A"].to_frame().loc[FIGURES]
    pd.testing.assert_frame_equal(outcome.whole.to_frame()[["value", "error"]], own, rtol=1e-8)


def test_halves_of_a_set_with_one_counterparty_give_its_figures():
    halves = {"a": scaled(A, 0.25), "b": scaled(A, 0.75)}
    found, own = whole(halves, replace(TERMS, counterparty="C")), cr.xva(A, TERMS).to_frame()
    np.testing.assert_allclose(found.to_frame().value, own.value[FIGURES], rtol=0.01)
    shares = found.share_frame()[FIGURES]
    np.testing.assert_allclose(shares.loc["b"], 3 * shares.loc["a"], rtol=1e-3)
    assert whole(halves).capital < 0.9 * found.capital


def test_opposite_sets_need_no_funding():
    found = whole({"A": A, "B": scaled(A, -1)}, replace(TERMS, counterparty_hazard=0)).to_frame()
    assert (found.value.abs() < 0.01 * found.sum_of_sets).all()


@pytest.mark.parametrize("seed", range(6))
def test_capital_never_exceeds_the_sum_of_the_sets(seed):
    rng, (x, y) = np.random.default_rng(seed), A.factors.values()
    book, terms = {}, {}
    for name in "ABCD"[: rng.integers(2, 5)]:
        a, b, c, d = rng.normal(size=4) * 10 ** rng.uniform(-1, 1)
        book[name] = replace(A, values=a + b * x + c * y + d * np.maximum(x, 0))
        terms[name] = replace(TERMS, counterparty_hazard=rng.choice([0, 0.001, 0.02, 0.3]))
    found = whole(book, terms)
    frame = found.to_frame()
    assert (frame.value <= frame.sum_of_sets + 2 * frame.error)[["capital", "kva"]].all()
    np.testing.assert_allclose(found.share_frame()[FIGURES].sum(), frame.value)


def test_a_share_is_the_effect_of_growing_its_set(base):
    up, down = (whole(CUBES | {"B": scaled(B, 1 + h)}).to_frame().value for h in (0.1, -0.1))
    shares = base.whole.share_frame().loc["B", FIGURES]
    assert (abs((up - down) / 0.2 - shares) < 0.03 * base.whole.to_frame().value).all()


@pytest.mark.parametrize("what", ["counterparty_hazard", "funding_spread", "values"])
def test_small_bumps_agree_with_each_other_and_with_large_ones(base, what):
    def bumped(h, **settings):
        if what == "values":
            return whole(CUBES | {"A": scaled(A, 1 + h)}, **settings)
        return whole(CUBES, replace(TERMS, **{what: getattr(TERMS, what) * (1 + h)}), **settings)

    slopes = [bumped(h, base=base).change_frame().value / h for h in (1e-4, -1e-4, 3e-3)]
    size = base.whole.to_frame().value
    for slope in slopes[1:]:
        assert (abs(slope - slopes[0]) < 0.01 * abs(slopes[0]) + 1e-3 * size).all()
    wide = (bumped(0.2).to_frame().value - bumped(-0.2).to_frame().value) / 0.4
    assert (abs(wide - slopes[0]) < 0.1 * abs(wide) + 0.02 * size).all()


def test_no_change_gives_the_base_back_even_from_a_pickle(base):
    again = whole(CUBES, base=pickle.loads(pickle.dumps(base)), random_state=5)
    assert again.held
    pd.testing.assert_frame_equal(again.to_frame(), base.whole.to_frame())
    pd.testing.assert_frame_equal(again.profile_frame(), base.whole.profile_frame())


def test_a_new_set_is_fitted_afresh_with_a_warning(base):
    book = CUBES | {"C": scaled(A, -0.5)}
    with pytest.warns(cr.DataWarning, match="too large for the base's whole book"):
        found = whole(book, base=base)
    assert not found.held
    assert found.change_frame().value.fca == pytest.approx(whole(book).fca - base.whole.fca)


def test_a_base_without_a_whole_book_is_warned_of(base):
    with pytest.warns(cr.DataWarning, match="the base has no whole book"):
        found = whole(CUBES, base=base.results)
    assert (found.held, found.capital) == (False, pytest.approx(base.whole.capital, rel=1e-3))


def test_a_small_change_in_a_set_can_be_large_for_a_hedged_book():
    terms, hedged = cr.Terms(funding_spread=0.02), {"A": A, "B": scaled(A, -0.98)}
    start = cr.xva_book(hedged, terms, whole_book=True)
    with pytest.warns(cr.DataWarning, match="net position has moved"):
        found = whole(hedged | {"B": scaled(A, -1.03)}, terms, base=start)
    assert found.fca == pytest.approx(cr.xva(scaled(A, -0.03), terms).fca)


def test_checkpoints_executors_and_order_change_nothing(base, tmp_path):
    cr.xva_book(CUBES, TERMS, checkpoint=tmp_path)  # These lack what the whole book needs.
    assert cr.xva_book({"A": A}, TERMS, checkpoint=tmp_path, whole_book=True).resumed == ()
    with ThreadPoolExecutor(2) as threads:
        outcome = cr.xva_book(
            {"B": B, "A": lambda: A}, TERMS, executor=threads, checkpoint=tmp_path, whole_book=True
        )
    assert outcome.resumed == ("A",)
    pd.testing.assert_frame_equal(outcome.whole.to_frame(), base.whole.to_frame())
    pd.testing.assert_frame_equal(
        outcome.whole.share_frame().sort_index(), base.whole.share_frame()
    )
    assert "The whole book (netting sets: 2, counterparties: 2)" in repr(outcome)


def test_a_job_with_collateral_and_a_named_counterparty(tmp_path):
    text = JOB.replace("200", "500").replace("dates = 4", "dates = 6") + "csa = {threshold = 0.002}"
    text = text.replace("terms = {", "terms = { hurdle_rate = 0.1, counterparty = 'C',")
    found = cr.xva_book(read(tmp_path, text), whole_book=True).whole
    assert "counterparties: 1" in repr(found)
    assert 0.8 < found.capital / found.to_frame().sum_of_sets.capital < 1.01


def test_terms_with_no_funding_or_capital_give_zeros():
    found = whole(CUBES, cr.Terms(counterparty_hazard=0.02))
    assert not found.to_frame().to_numpy().any()
    assert not found.share_frame().to_numpy().any()


@pytest.mark.parametrize(
    "change",
    [
        {"funding_spread": 0.03},
        {"hurdle_rate": None},
        {"capital_level": 0.99},
        {"capital_horizon": 0.5},
        {"own_hazard": 0.0},
        {"counterparty_hazard": 0.5, "counterparty": "A"},
    ],
)
def test_sets_that_disagree_about_the_bank_or_a_counterparty_are_refused(change):
    with pytest.raises(cr.InputError, match=f"one {next(iter(change))}, but .*'A'.*'B'"):
        whole(CUBES, {"A": TERMS, "B": replace(TERMS, **change)})


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (Pair(0, 0).book(1000, 1)[0]["B"], "not on the same paths, as their factor 'x'"),
        (B.take_paths(np.arange(500)), "share dates and paths"),
        (replace(B, times=B.times + 0.01), "their times differ"),
        (replace(B, numeraire=[1, 1, 1, 1.1]), "their numeraire differs"),
        (lambda: 1 / 0, "'B' failed"),
    ],
)
def test_a_set_that_cannot_take_part_costs_only_the_whole(other, cause):
    with pytest.warns(cr.DataWarning) as caught:
        outcome = cr.xva_book({"A": A, "B": other}, TERMS, whole_book=True)
    assert any("not valued" in str(w.message) and cause in str(w.message) for w in caught)
    assert outcome.whole is None
    assert outcome.results["A"].cva > 0


def test_paths_that_cannot_be_compared_and_a_shared_hazard_are_warned_of():
    with pytest.warns(cr.DataWarning, match="'B' shares no random factor"):
        whole({"A": A, "B": replace(B, factors={})})
    hazard = {"hazard": 0.03 * np.exp(0.3 * A.factors["x"])}
    book = {name: replace(cube, factors={**cube.factors, **hazard}) for name, cube in CUBES.items()}
    terms = replace(TERMS, counterparty_hazard="hazard")
    with pytest.warns(cr.DataWarning, match="taken to default apart"):
        apart = whole(book, terms)
    assert whole(book, {n: replace(terms, counterparty=n) for n in book}).capital == apart.capital


@pytest.mark.parametrize("integration", ["end", "trapezoid"])
def test_sets_that_cannot_default_move_as_one_netted_set(integration):
    terms = cr.Terms(
        funding_spread=0.02, hurdle_rate=0.1, capital_horizon=0.9, integration=integration
    )
    cubes = Pair(0.3, 0.0).book(8000, 0)[0]
    netted = replace(cubes["A"], values=cubes["A"].values + cubes["B"].values)
    wider = replace(terms, funding_spread=0.0201)
    start = cr.xva_book(cubes, terms, whole_book=True)
    up, down = (cr.xva(netted, replace(terms, funding_spread=s)).to_frame() for s in (0.022, 0.018))
    found = whole(cubes, wider, base=start).change_frame().value
    np.testing.assert_allclose(found[:3], (up - down).value[FIGURES[:3]] / 40, rtol=0.1)


def test_a_default_too_rare_to_draw_is_counted_and_its_share_warned_of():
    terms = cr.Terms(counterparty_hazard=1e-5, hurdle_rate=0.1)
    with pytest.warns(cr.DataWarning, match="under 10 defaults were drawn"):
        found = whole(CUBES, terms).to_frame()
    assert found.value.capital == pytest.approx(found.sum_of_sets.capital, rel=0.05)


def test_the_netting_sets_of_an_ore_run(tmp_path):
    write_run(tmp_path, sets=("A", "B"))
    cubes = {name: replace(cr.read_ore(tmp_path, name), maturity=0.1) for name in "AB"}
    terms = cr.Terms(funding_spread=0.01, lending_spread=0.01)
    netted = replace(cubes["A"], values=sum(c.values for c in cubes.values()), by_trade=None)
    unsecured = {name: replace(cube, collateralised=None) for name, cube in cubes.items()}
    expected = cr.xva(replace(netted, collateralised=None), terms)
    found = whole(unsecured, terms)
    assert (found.fca, found.fba) == pytest.approx((expected.fca, expected.fba))
    assert found.fva == pytest.approx(expected.fva, rel=0.01)
