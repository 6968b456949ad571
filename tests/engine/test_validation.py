"""A few cases of docs/validation.md, and its references against closed forms."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import condrisk as cr
from benchmarks._common import ROOT
from benchmarks.validation import _cases as cases
from benchmarks.validation import _put
from benchmarks.validation.__main__ import main
from benchmarks.validation._lattice import FIGURES, PERIOD, Case


def assert_near(result, exact, names=FIGURES):
    for name in names:
        slack = 3 * getattr(result, f"{name}_error") + 0.01 * abs(exact[name])
        assert getattr(result, name) == pytest.approx(exact[name], abs=slack + 1e-9), name


def test_the_lattice_gives_a_calls_closed_forms():
    """A deflated price is a martingale, and the CIR survival is Cox, Ingersoll and Ross's bond."""
    price, gamma = cases.LONG_CALL.value(0.0, 0.0, 0.0), np.sqrt(0.5**2 + 2 * 0.12**2)
    below = (gamma + 0.5) * np.expm1(2 * gamma) + 2 * gamma
    survival = (2 * gamma * np.exp(0.5 + gamma) / below) ** (0.03 / 0.12**2)
    survival *= np.exp(-0.02 * 2 * np.expm1(2 * gamma) / below)
    fixed, random = (cases.reference(cases.CASES[k]).today for k in ("Long call", "Long call, CIR"))
    assert fixed["cva"] == pytest.approx(0.6 * price * -np.expm1(-0.04), rel=2e-3)
    assert fixed["fca"] == pytest.approx(0.01 * price * -np.expm1(-0.06) / 0.03, rel=2e-3)
    assert random["cva"] == pytest.approx(0.6 * price * (1 - survival), rel=2e-3)


def test_the_lattice_gives_a_forwards_margin_and_what_it_leaves():
    trade, z = replace(cases.LONG_FX, rate=0.0, carry=0.0), norm.ppf(0.99)

    def over_time(amount):
        def rate(t):
            return 1e4 * np.exp(-0.02 * t) * amount(0.1 * np.sqrt(min(PERIOD, 2 - t)))

        return quad(rate, 0, 2, points=[2 - PERIOD])[0]

    today = cases.reference(Case(trade, cases.FULL, margin=True, withheld=True)).today
    left = over_time(lambda s: norm.cdf(s - z) - 0.01 * np.exp(s * z - s * s / 2))
    posted = over_time(lambda s: -np.expm1(-s * z - s * s / 2))
    assert (today["cva"], today["mva"]) == pytest.approx((0.012 * left, 0.008 * posted), rel=2e-3)


@pytest.mark.parametrize(
    ("label", "grid"),
    [("Long call, CIR", "quarterly"), ("Short call, CSA", "quarterly"), ("Long call", "shifted")],
)
def test_every_figure_today_and_cva_on_each_path(label, grid):
    case = cases.CASES[label]
    cube, exact = cases.simulate(case, cases.GRIDS[grid], 8000, 0), cases.reference(case)
    result = cr.xva(cube, cases.terms(case))
    assert_near(result, exact.today)
    assert cases.pathwise_errors(case, cube, result, exact)["cva"] < 0.08


def test_a_fine_grid_does_not_pile_up_the_errors_of_its_regressions():
    case = cases.CASES["Long call, CIR"]
    cube = cases.simulate(case, cases.GRIDS["weekly"], 4000, 4)
    result = cr.xva(cube, cr.Terms(counterparty_hazard="intensity C"))
    assert cases.pathwise_errors(case, cube, result, cases.reference(case), ["cva"])["cva"] < 0.08


@pytest.mark.parametrize("thresholds", [(400.0, 200.0), (inf, 0.0)])
def test_under_a_threshold_margin_covers_a_move_that_is_not_yet_in_the_value(thresholds):
    case = Case(cases.LONG_FX, thresholds, margin=True)
    cube = cases.simulate(case, cases.GRIDS["quarterly"], 30_000, 0)
    terms = replace(cases.terms(case), hurdle_rate=None, funding_spread=0.0)
    result = cr.xva(cube, terms, margin=cases.exact_margin(case, cube))
    assert_near(result, cases.reference(case).today, ["cva", "dva", "mva"])


@pytest.mark.parametrize(("measure", "level"), _put.PUBLISHED)
def test_the_put_of_cheridito_ery_and_wuethrich(measure, level):
    exact, (value, error) = _put.exact(measure, level), _put.estimate(measure, level, 10_000_000, 0)
    assert exact == pytest.approx(_put.PUBLISHED[measure, level], abs=0.015)
    assert abs(value - exact) < 3 * error < 0.03 * exact


def test_a_quick_run_prints_its_tables_and_leaves_the_page(capsys):
    page = ROOT / "docs" / "validation.md"
    before = page.read_bytes()
    main(["--quick", "adjustments", "coverage", "put"])
    assert capsys.readouterr().out.count("| Long call |") == 5
    assert page.read_bytes() == before
