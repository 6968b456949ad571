"""A market, a simulation and netting sets, read from a TOML file."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from condrisk._checks import check_choice, check_count, check_number
from condrisk._registry import PRODUCTS
from condrisk.errors import InputError
from condrisk.io._toml import build, one_of, reading_toml, section, table
from condrisk.scenarios._collateral import CSA, MARGIN_PERIOD
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import Curve
from condrisk.scenarios._limits import MAX_DATES
from condrisk.scenarios._netting import NettingSet
from condrisk.scenarios._recipe import Recipe
from condrisk.scenarios._scenario import SimulationPlan
from condrisk.scenarios._shared_paths import SharedPaths
from condrisk.scenarios._stress import Stress
from condrisk.scenarios.models import CIR, BlackScholes, HullWhite, Market
from condrisk.scenarios.products._base import Product

_MODELS = {"rates": HullWhite, "fx": BlackScholes, "assets": BlackScholes, "credit": CIR}
_SIMULATION = ("paths", "times", "horizon", "dates", "margin_period", "sampling", "seed")
_ONLY_SET = "portfolio"


@dataclass(frozen=True, eq=False)
class Job:
    """A market, a simulation and netting sets, as `read_job` returns them.

    Its paths are never pickled, so it is cheap to send to a worker.

    Attributes
    ----------
    path : Path
        The file that it was read from.
    netting_sets : tuple of str
        Their names.
    seed : int
        That of the paths.
    market : Market
        The market to simulate.
    stress : mapping of str to Stress
        Its named stress scenarios, for `sensitivities`.
    """

    path: Path
    netting_sets: tuple[str, ...]
    seed: int
    _plan: SimulationPlan = field(repr=False)
    _sets: dict[str, NettingSet] = field(repr=False)
    _terms: dict[str, dict[str, Any]] = field(repr=False)
    _paths: SharedPaths = field(repr=False, compare=False)
    stress: Mapping[str, Stress] = field(default_factory=dict, repr=False, compare=False)

    @property
    def market(self) -> Market:
        return self._plan.market

    def cube(
        self, name: str | None = None, *, device: str = "auto", by_trade: bool = False
    ) -> Cube:
        """Simulate one netting set. Every set of the job sees the same paths.

        Parameters
        ----------
        name : str, optional
            The netting set; needed if the job has several.
        device : {"auto", "cpu", "cuda"}
            Where to simulate.
        by_trade : bool, default False
            As in `simulate_cube`.

        Returns
        -------
        Cube
            The netting set's values.
        """
        recipe = self._recipe(name, device)
        return recipe.cube(self._paths.get(recipe), by_trade)

    def terms(self, name: str | None = None) -> dict[str, Any]:
        """Look up a netting set's terms, for `Terms.from_mapping`.

        Parameters
        ----------
        name : str, optional
            The netting set; needed if the job has several.

        Returns
        -------
        dict
            The [terms] table as written, with this set's overrides. It is not checked.
        """
        return copy.deepcopy(self._terms[self._chosen(name)])

    def _recipe(self, name: str | None = None, device: str = "auto") -> Recipe:
        return Recipe(self._plan, self.seed, device, self._sets[self._chosen(name)])

    def _chosen(self, name: str | None) -> str:
        if name is None and len(self.netting_sets) == 1:
            return self.netting_sets[0]
        return check_choice(name, "the netting set", self.netting_sets)


def read_job(path: str | os.PathLike[str]) -> Job:
    """Read and check a job.

    Parameters
    ----------
    path : path
        A TOML file, as docs/scenarios.md describes.

    Returns
    -------
    Job
        Nothing is simulated until its `cube` is called.

    Raises
    ------
    FileFormatError
        For any fault, with one line that says where it is.
    """
    with reading_toml(Path(path)) as document:
        return _job(Path(path), document)


def _job(path: Path, document: dict[str, Any]) -> Job:
    keys = ("market", "simulation", "terms", "netting_sets", "trades", "csa", "stress")
    table(document, keys, required=keys[:2])
    market = _market(document["market"])
    with section("[terms]"):
        shared = table(document.get("terms", {}))
    sets, terms = {}, {}
    for name, entry in _set_tables(document).items():
        with section(f"netting set {name!r}"):
            sets[name] = _netting_set(name, entry)
            sets[name].check(market)
            with section("terms"):
                terms[name] = shared | table(entry.get("terms", {}))
    with section("[simulation]"):
        given = table(document["simulation"], _SIMULATION, required=["paths"])
        plan = SimulationPlan.of(
            market,
            _times(given),
            check_count(given["paths"], "paths"),
            given.get("margin_period", MARGIN_PERIOD),
            given.get("sampling", "pseudo"),
        )
        seed = check_count(given.get("seed", 0), "seed", minimum=0)
    stress = stress_tables(document.get("stress", {}))
    for name, scenario in stress.items():
        with section(f"[stress.{name}]"):
            scenario.market(market)
    return Job(path, tuple(sets), seed, plan, sets, terms, SharedPaths(len(sets)), stress)


def stress_tables(given: Any) -> dict[str, Stress]:
    """From the tables [stress.NAME] of a job or a terms file."""
    with section("[stress]"):
        entries = table(given)
    stress = {}
    for name, entry in entries.items():
        with section(f"[stress.{name}]"):
            stress[name] = build(Stress, entry)
    return stress


def read_trades(path: Path) -> list[Product]:
    """From a file that holds only [[trades]], written as in a job."""
    with reading_toml(path) as document:
        return list(_netting_set("", table(document, ["trades"], required=["trades"])).trades)


def _market(given: Any) -> Market:
    with section("[market]"):
        table(given, (*_MODELS, "base", "correlations"), required=["rates"])
    models: dict[str, Any] = {}
    for group, kind in _MODELS.items():
        with section(f"[market.{group}]"):
            entries = table(given.get(group, {}))
        models[group] = {}
        for name, entry in entries.items():
            with section(f"[market.{group}.{name}]"):
                if kind is HullWhite and isinstance(table(entry).get("curve"), dict):
                    with section("curve"):
                        entry["curve"] = build(Curve, entry["curve"])
                models[group][name] = build(kind, entry)
    with section("[market]"):
        if "base" not in given and len(models["rates"]) > 1:
            raise InputError("the key 'base' is missing; it is needed with several currencies")
        pairs = _correlations(given.get("correlations", []))
        return Market(**models, correlations=pairs, base=given.get("base"))


def _correlations(rows: Any) -> dict[tuple[str, str], float]:
    pairs: dict[tuple[str, str], float] = {}
    for row in rows if isinstance(rows, list) else [rows]:
        match row:
            case [str(first), str(second), value]:
                if (first, second) in pairs:
                    raise InputError(f"correlations lists {first!r} and {second!r} twice")
                pairs[first, second] = value
            case _:
                raise InputError(
                    f"correlations must be a list of [factor, factor, number]; got {row!r}"
                )
    return pairs


def _set_tables(document: dict[str, Any]) -> dict[str, Any]:
    single = {key: document[key] for key in ("trades", "csa") if key in document}
    with section("[netting_sets]"):
        named = table(document.get("netting_sets", {}))
    if bool(single) == bool(named):
        raise InputError(
            "give either [[trades]] with an optional [csa], or [netting_sets.NAME] tables that "
            f"hold their own; got {'both' if named else 'neither'}"
        )
    return named or {_ONLY_SET: single}


def _netting_set(name: str, given: Any) -> NettingSet:
    table(given, ("trades", "csa", "terms"), required=["trades"])
    if not isinstance(given["trades"], list):
        raise InputError("trades must be a list of tables, each headed in double brackets")
    trades = []
    for number, entry in enumerate(given["trades"], 1):
        with section(f"trade {number}"):
            kind = one_of(table(entry, required=["type"]).pop("type"), PRODUCTS, "type")
            trades.append(build(PRODUCTS[kind], entry))
    with section("csa"):
        csa = build(CSA, given["csa"]) if "csa" in given else None
    return NettingSet(trades, name, csa)


def _times(given: dict[str, Any]) -> Any:
    keys = [key for key in ("times", "horizon", "dates") if key in given]
    if keys == ["times"]:
        return given["times"]
    if keys != ["horizon", "dates"]:
        raise InputError(f"give either times, or horizon and dates; got {keys or 'none of them'}")
    count = check_count(given["dates"], "dates")
    check_number(count, "dates", at_most=MAX_DATES)
    return check_number(given["horizon"], "horizon", above=0) * np.arange(1, count + 1) / count
