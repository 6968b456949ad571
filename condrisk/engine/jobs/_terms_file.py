"""Terms for the netting sets of a run, from a TOML file."""

from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from condrisk.engine.adjustments._terms import Terms
from condrisk.errors import InputError
from condrisk.io._text import fault
from condrisk.io._toml import load, one_of, section, table


def read_terms(path: Path, netting_sets: Collection[str]) -> dict[str, dict[str, Any]]:
    """Each netting set's settings: its table `[netting_sets.NAME]`, over those that all share.

    Either may hold its terms directly or, as a job does, in a table `terms`.
    """
    try:
        document = load(path)
        with section("[netting_sets]"):
            own = table(document.pop("netting_sets", {}))
        shared = _settings(document)
        settings = dict.fromkeys(netting_sets, shared)
        for name, entry in own.items():
            one_of(name, netting_sets, "netting set")
            with section(f"netting set {name!r}"):
                settings[name] = shared | _settings(entry)
    except InputError as error:
        raise fault(path, str(error)) from None
    return settings


def _settings(given: Any) -> dict[str, Any]:
    direct = dict(table(given, [*(field.name for field in fields(Terms)), "terms"]))
    with section("terms"):
        nested = table(direct.pop("terms", {}))
    if twice := set(direct) & set(nested):
        raise InputError(f"{min(twice)} is given twice")
    Terms.from_mapping(direct | nested)
    return direct | nested
