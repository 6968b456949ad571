"""The ranges in pyproject.toml, the pins that CI installs, and the floors that are tested."""

import runpy
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
RUNTIME = PYPROJECT["project"]["dependencies"]
EXTRAS = PYPROJECT["project"]["optional-dependencies"]
FLOORS = runpy.run_path(str(ROOT / ".ci" / "floors.py"))


def test_all_that_ci_installs_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    wanted = (*PYPROJECT["build-system"]["requires"], *RUNTIME, *EXTRAS["dev"])
    for each in map(Requirement, wanted):
        own = [pin for pin in pins if pin.name == canonicalize_name(each.name)]
        versions = [exact.version for pin in own for exact in pin.specifier]
        assert versions, f"{each} has no pin: run `make pins`"
        assert all(v in each.specifier for v in versions), f"{each} has moved: run `make pins`"


def test_the_extras_are_developed_with_the_ranges_that_users_get():
    assert {each for extra in FLOORS["EXTRAS"] for each in EXTRAS[extra]} <= set(EXTRAS["dev"])


def test_every_requirement_has_a_floor_to_test_at(capsys):
    FLOORS["main"]()
    floors = {pin.name: pin for pin in map(Requirement, capsys.readouterr().out.split())}
    for each in map(Requirement, (*RUNTIME, *EXTRAS["dask"], *EXTRAS["garch"])):
        (oldest,) = (bound.version for bound in each.specifier if bound.operator == ">=")
        assert floors[each.name].specifier == f"=={oldest}"
    with pytest.raises(ValueError, match="'numpy<3' must begin with a floor"):
        FLOORS["floor"]("numpy<3")
