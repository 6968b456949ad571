"""Access to the reference data and problems, which are kept outside the repository."""

import importlib.util
import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("CONDRISK_SHARED", Path(__file__).parents[2] / "shared"))


def shared(relative):
    """The path of an outside file or folder; skips the test where it is absent."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"{relative} is outside data: set CONDRISK_SHARED to the folder that holds it")
    return path


def reference(name):
    """A module of reference problems."""
    spec = importlib.util.spec_from_file_location(name, shared(f"reference/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
