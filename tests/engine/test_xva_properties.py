"""What must hold for any book: scaling, mirroring, and more collateral."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import condrisk as cr

TIMES = np.arange(1, 5) / 4
FIGURES = ["cva", "dva", "fva", "mva", "kva", "capital", "fca", "fba", "colva"]
MARKET = cr.Market(
    {"EUR": cr.HullWhite(0.03, 0.03, 0.01), "USD": 0.02},
    fx={"USD": cr.BlackScholes(1.0, 0.1)},
    credit={"A": cr.CIR(0.02, 0.5, 0.03, 0.1)},
    correlations={("FX USD", "intensity A"): 0.4},
)
TERMS = cr.Terms(
    counterparty_hazard="intensity A",
    own_hazard=0.01,
    own_recovery=0.25,
    funding_spread=0.01,
    lending_spread=0.004,
    collateral_spread=0.002,
)
CSAS = {
    "none": None,
    "full": cr.CSA(),
    "one-way": cr.CSA(2.0, variation_margin="received", trade_flows="withheld"),
    "uneven": cr.CSA(3.0, 1.0, own_threshold=1.0, own_minimum_transfer=0.5, independent_amount=0.7),
}
POLYNOMIAL = cr.DynamicMargin(method="polynomial")
COMBINATIONS = [
    *((csa, margin) for csa in CSAS for margin in ("none", "polynomial")),
    ("uneven", "learned"),
]


def valued(seed, size, csa, margin, terms):
    """A book that the seed picks, `size` times over."""
    a, b, c = size * np.random.default_rng(seed).uniform(0.5, 1.5, 3)
    trades = [
        cr.Swap("EUR", 0.03, 1.0, notional=300 * a),
        cr.FXForward("USD", 1.0, 0.9, 100 * b),
        cr.EuropeanOption("USD", 1.05, 0.6, quantity=-50 * c),
    ]
    cube = cr.simulate_cube(MARKET, cr.NettingSet(trades, csa=csa), TIMES, 1000, random_state=seed)
    terms = terms if margin == "none" else replace(terms, margin_spread=0.008)
    return cr.xva(cube, terms, margin=POLYNOMIAL if margin == "polynomial" else None)


def scaled(csa, size):
    names = ["threshold", "minimum_transfer", "own_threshold", "own_minimum_transfer"]
    amounts = {name: getattr(csa, name, None) for name in [*names, "independent_amount"]}
    return csa and replace(csa, **{name: size * a for name, a in amounts.items() if a})


def mirrored(csa):
    if csa is None:
        return None
    swapped = {}
    for name in ("threshold", "minimum_transfer"):
        theirs, ours = getattr(csa, name), getattr(csa, f"own_{name}")
        swapped |= {name: theirs if ours is None else ours, f"own_{name}": theirs}
    side = {"both": "both", "received": "posted"}[csa.variation_margin]
    return replace(
        csa, **swapped, variation_margin=side, independent_amount=-csa.independent_amount
    )


@pytest.mark.parametrize(("seed", "case"), list(enumerate(COMBINATIONS)), ids=str)
def test_scaling_a_book_scales_its_figures_and_their_errors(seed, case):
    csa, terms, size = CSAS[case[0]], replace(TERMS, hurdle_rate=0.1), [7e5, 3e-4][seed % 2]
    unit, other = (valued(seed, k, scaled(csa, k), case[1], terms) for k in (1.0, size))
    for name in FIGURES:
        for field in (name, f"{name}_error"):
            assert getattr(other, field) / size == pytest.approx(getattr(unit, field), 1e-3), field
        gaps = np.abs(other.paths[name] / size - unit.paths[name]) if name in unit.paths else 0.0
        assert np.mean(gaps) <= 1e-2 * abs(getattr(unit, name)), name
    assert unit.cva > 0 < unit.kva


@pytest.mark.parametrize(("seed", "case"), list(enumerate(COMBINATIONS)), ids=str)
def test_the_counterpartys_view_swaps_costs_and_benefits(seed, case):
    their_terms = replace(
        TERMS,
        counterparty_hazard=TERMS.own_hazard,
        own_hazard=TERMS.counterparty_hazard,
        counterparty_recovery=TERMS.own_recovery,
        own_recovery=TERMS.counterparty_recovery,
        funding_spread=TERMS.lending_spread,
        lending_spread=TERMS.funding_spread,
    )
    ours = valued(seed, 1.0, CSAS[case[0]], case[1], TERMS)
    theirs = valued(seed, -1.0, mirrored(CSAS[case[0]]), case[1], their_terms)
    # The calls under a minimum transfer are drawn, and those draws are not mirrored.
    noise = 1.0 if case[0] == "uneven" else 1e-4
    pairs = {"cva": "dva", "dva": "cva", "fca": "fba", "fba": "fca", "colva": "colva"}
    for one, other in pairs.items():
        expected = getattr(ours, other) * (-1 if one == "colva" else 1)
        slack = noise * getattr(ours, f"{other}_error")
        assert getattr(theirs, one) == pytest.approx(expected, abs=slack), one
    np.testing.assert_allclose(theirs.epe, ours.ene, rtol=1e-6)
    assert np.abs(theirs.paths["cva"] - ours.paths["dva"]).mean() < 0.05 * ours.dva
    assert ours.cva > 0 < ours.dva


@pytest.mark.parametrize("margin", ["none", "polynomial"])
@pytest.mark.parametrize("flows", ["paid", "withheld"])
def test_more_collateral_never_raises_cva(margin, flows):
    """Each CSA leaves us holding at least as much as the last, on every path."""
    ladder = [
        cr.CSA(variation_margin="posted"),
        cr.CSA(8.0, own_threshold=0.0),
        cr.CSA(2.0, own_threshold=0.0),
        cr.CSA(),
        cr.CSA(variation_margin="received"),
        cr.CSA(variation_margin="received", independent_amount=2.0),
    ]
    terms = cr.Terms(counterparty_hazard="intensity A")
    cvas = [valued(1, 1.0, replace(csa, trade_flows=flows), margin, terms).cva for csa in ladder]
    assert all(more < less for less, more in pairwise(cvas)), cvas


@pytest.mark.parametrize("csa", ["none", "uneven"])
def test_initial_margin_and_a_shorter_period_lower_cva(csa):
    terms = cr.Terms(counterparty_hazard=0.02, initial_margin="received")
    bare = valued(2, 1.0, CSAS[csa], "none", replace(terms, initial_margin="none"))
    low, high = (
        valued(2, 1.0, CSAS[csa], "learned", replace(terms, margin_level=level))
        for level in (0.9, 0.99)
    )
    assert high.cva < low.cva < bare.cva
    if csa != "none":
        slow = replace(CSAS[csa], margin_period=28 / 365)
        assert bare.cva < valued(2, 1.0, slow, "none", bare.terms).cva
