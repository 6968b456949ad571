"""Every public name, argument and flag of each release is still offered. Additions are allowed."""

import json
from pathlib import Path

import pytest

from tests.interface.describe import describe

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def parameter_breaks(old, new):
    """How a call that suited the `old` parameters could fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        loosened = (kind, new_kind) == ("keyword_only", "positional_or_keyword")
        if (new_kind != kind and not loosened) or ("positional" in kind and new_place != place):
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("var_"):
            yield f"{name} is new and has no default"


def breaks(old, new):
    for route, facts in old.items():
        if route not in new:
            yield f"{route} is gone"
            continue
        for key, was in facts.items():
            now = new[route].get(key, [])
            if key == "parameters":
                yield from (f"{route}: {cause}" for cause in parameter_breaks(was, now))
            elif not (set(was) <= set(now) if key == "bases" else was == now):
                yield f"{route}: {key} was {was} and is {now}"


def test_every_release_is_still_offered():
    today = describe()
    broken = {path.stem: list(breaks(json.loads(path.read_text()), today)) for path in RELEASES}
    assert broken
    assert not any(broken.values()), json.dumps(broken, indent=1)


X, Y = ["x", "positional_or_keyword", None], ["y", "positional_or_keyword", "1"]


@pytest.mark.parametrize(
    ("parameters", "count"),
    [
        ([X, Y, ["z", "keyword_only", "0"]], 0),
        ([X], 1),
        ([Y, X], 2),
        ([X, ["y", "keyword_only", "1"]], 1),
        ([X, ["y", "positional_or_keyword", "2"]], 1),
        ([X, Y, ["z", "keyword_only", None]], 1),
    ],
)
def test_a_changed_signature_is_noticed(parameters, count):
    found = breaks({"f": {"parameters": [X, Y]}}, {"f": {"parameters": parameters}})
    assert len(list(found)) == count
