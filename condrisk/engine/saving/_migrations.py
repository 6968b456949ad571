"""From each older version of the format to the next. They work on the JSON tree, not on classes."""

from collections.abc import Callable, Iterator
from typing import Any

from condrisk._schema import KINDS


def _objects(node: Any) -> Iterator[dict[str, Any]]:
    """Every JSON object in a tree."""
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _objects(child)


def _from_version_1(tree: Any) -> None:
    """Hinges were all softplus, and a candidate held the whole of its prior.

    A caller's own attributes stood among the fitted ones.
    """
    for node in _objects(tree):
        if (kind := KINDS.get(node.get("kind", ""))) and (state := node.get("state")):
            extras = list(filter(kind.admits_extra, state))
            node["extra"] = {name: state.pop(name) for name in extras}
        if node.get("kind") == "term.hinges":
            node["settings"].setdefault("ramp", "softplus")
        elif node.get("kind") == "surface.candidate" and "prior" in node["settings"]:
            node["settings"]["precision"] = node["settings"].pop("prior")["settings"]["precision"]


MIGRATIONS: dict[int, Callable[[Any], None]] = {1: _from_version_1}
"""By version: turns that version's tree, in place, into the next version's."""
