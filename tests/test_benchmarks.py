"""The benchmarks' problems have the answers that they state, and their figures stand once."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import _common, _tail_study, headline
from benchmarks._accuracy_cases import DESK, REFERENCE
from tests.outside import reference

CASES = (*REFERENCE[1:], *DESK)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_problems_agree_with_an_independent_implementation(case, monkeypatch):
    module, name = reference("cases"), case.name.split()[0]
    monkeypatch.setitem(sys.modules, "cases", module)
    d = 12 if name == "many_factors" else case.d
    if case in DESK:
        width = [d] if name == "many_factors" else []
        theirs = getattr(reference("desk_cases"), name)(200, 3, *width)
    else:
        signed = ["signed" in case.name] if name == "quadratic_gaussian" else []
        theirs = getattr(module, name)(200, d, 3, *signed)
    ours = case.draw(200, d, 3)
    for field, expected in vars(theirs).items():
        if expected is not None:
            assert_allclose(getattr(ours, field), expected, atol=1e-8 * expected.std(), rtol=0)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_losses_average_to_the_stated_mean(case):
    problem = case.draw(20_000, 6, 0)
    error = np.sqrt(problem.y.var() / len(problem.y) + problem.mean.var() / len(problem.mean))
    assert abs(problem.y.mean() - problem.mean.mean()) < 4 * error


@pytest.mark.parametrize("index", _tail_study.INDICES)
def test_the_error_of_a_tail_is_against_its_closed_form(index):
    shortfall = 1_000**index / (1 - index)
    found = _tail_study.rmedse([1.1 * shortfall], _tail_study.law("pareto", index))
    assert found == pytest.approx(0.01, rel=2e-3)


def test_the_readme_repeats_the_figures_of_the_manual():
    assert _common.published("headline") == headline.table(), "run benchmarks.headline --copy"


def test_an_update_keeps_the_rows_that_were_not_measured(tmp_path, monkeypatch):
    monkeypatch.setattr(_common, "ROOT", tmp_path)
    (tmp_path / "README.md").write_text("<!-- t -->\n<!-- /t -->\n", "utf-8")
    _common.publish("t", [{"Work": "a", "s": 1}, {"Work": "b", "s": 2}])
    _common.update("t", [{"Work": "a", "s": 3}])
    _common.update("t", [{"Work": "b", "s": 4}], quick=True)
    assert _common.published("t") == [{"Work": "a", "s": "3"}, {"Work": "b", "s": "2"}]
