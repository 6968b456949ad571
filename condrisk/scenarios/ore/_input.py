"""ore.xml, and the netting sets, portfolio and simulation that it points to."""

import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element

from condrisk.io._bytes import fault
from condrisk.scenarios.ore._settings import OreSettings
from condrisk.scenarios.ore._xml import number, read_xml, text_of, truth

_FILES = {
    "cube": (("simulation", "cubeFile"), ("xva", "cubeFile")),
    "scenariodata": (("simulation", "aggregationScenarioDataFileName"), ("xva", "scenarioFile")),
    "rawcube": (("xva", "rawCubeOutputFile"),),
    "netcube": (("xva", "netCubeOutputFile"),),
    "cptycube": (("simulation", "cptyCubeFile"), ("xva", "cptyCubeFile")),
}
_SIDES = {"bilateral": "both", "callonly": "received", "postonly": "posted"}
_DAYS = {"D": 1.0, "W": 7.0, "M": 365 / 12, "Y": 365.0}


@dataclass(frozen=True)
class OreCSA:
    """What XVA needs of an active CSA beyond the balances, which are in ORE's netcube.

    Attributes
    ----------
    index : str
        The rate that collateral earns, whose day count the spreads follow.
    spread_received, spread_posted : float
    initial_margin : {"none", "received", "posted", "both"}
    """

    index: str
    spread_received: float
    spread_posted: float
    initial_margin: str

    def flipped(self) -> "OreCSA":
        sides = {"received": "posted", "posted": "received"}
        margin = sides.get(self.initial_margin, self.initial_margin)
        return OreCSA(self.index, self.spread_posted, self.spread_received, margin)


@dataclass(frozen=True, eq=False)
class OreInput:
    """The parameters of a run, by group: "setup", "markets", or an analytic's type."""

    path: Path
    groups: Mapping[str, Mapping[str, str]]

    @classmethod
    def read(cls, path: Path) -> "OreInput":
        tree = read_xml(path, "ORE")
        nodes = [(node.tag.lower(), node) for node in tree if node.tag in ("Setup", "Markets")]
        nodes += [(node.get("type", ""), node) for node in tree.iterfind("Analytics/Analytic")]
        groups = {
            group: {each.get("name", ""): text_of(each) for each in node.iterfind("Parameter")}
            for group, node in nodes
        }
        if "xva" not in groups and "pfe" in groups:
            groups["xva"] = groups["pfe"]
        if not {"xva", "simulation"} & set(groups):
            raise fault(path, "has no Analytic of type xva or simulation, so it wrote no cube")
        return cls(path, groups)

    def get(self, group: str, name: str, default: str = "") -> str:
        return self.groups.get(group, {}).get(name) or default

    def is_on(self, name: str, group: str = "xva") -> bool:
        return truth(self.path, name, self.get(group, name))

    def number(self, name: str, default: float) -> float:
        return number(self.path, name, self.get("xva", name), default)

    def files(self, group: str, name: str) -> list[Path]:
        """The input files that a parameter lists. They need not exist."""
        folder = self._root / _path(self.get("setup", "inputPath"))
        folder = folder if folder.is_dir() else self.path.parent
        listed = (each.strip() for each in self.get(group, name).split(","))
        return [folder / _path(each) for each in listed if each]

    def trees(self, group: str, name: str, root: str) -> list[tuple[Path, Element]]:
        """Those of `files` that are there, parsed."""
        return [(path, read_xml(path, root)) for path in self.files(group, name) if path.is_file()]

    @property
    def output(self) -> Path:
        return self._root / _path(self.get("setup", "outputPath"))

    @cached_property
    def csas(self) -> dict[str, OreCSA] | None:
        """The active ones, by netting set; None if the csaFile is not there."""
        trees = self.trees("xva", "csaFile", "NettingSetDefinitions")
        found = {
            _netting_set(node): _csa(path, node)
            for path, tree in trees
            for node in tree.iterfind("NettingSet")
            if truth(path, "ActiveCSAFlag", text_of(node, "ActiveCSAFlag"), default=True)
        }
        return found if trees else None

    @cached_property
    def counterparties(self) -> dict[str, tuple[str, Path]]:
        """By netting set, with the portfolio that says so."""
        return {
            _netting_set(envelope): (text_of(envelope, "CounterParty"), path)
            for path, tree in self.trees("setup", "portfolioFile", "Portfolio")
            for envelope in tree.iterfind("Trade/Envelope")
        }

    def settings(self) -> OreSettings:
        """What the reader of the cubes should know."""
        # A run that does not simulate loads another's cubes, which its xva analytic names.
        files, simulated = {}, self.is_on("active", "simulation")
        for kind, parameters in _FILES.items():
            names = [self.get(*each) for each in (parameters if simulated else parameters[::-1])]
            if any(names):
                files[kind] = _path(next(filter(None, names)))
        lag = sticky = None
        for path, tree in self.trees("simulation", "simulationConfigFile", "Simulation"):
            lag = period_in_years(path, "CloseOutLag", text_of(tree, "Parameters/CloseOutLag"))
            sticky = bool(lag) and text_of(tree, "Parameters/MporMode") == "StickyDate"
        return OreSettings(
            files=files,
            flipped_view=self.is_on("flipViewXVA"),
            sticky_date=sticky,
            close_out_lag=lag,
            store_flows=self.is_on("storeFlows", "simulation") if simulated else None,
            collateralised=None if self.csas is None else frozenset(self.csas),
        )

    def check_date(self, today: datetime.date) -> None:
        """Refuse cubes of another day."""
        asof = self.get("setup", "asofDate")
        digits = re.sub(r"\D", "", asof)
        if len(digits) == 8 and digits not in (f"{today:%Y%m%d}", f"{today:%d%m%Y}"):
            cause = f"has the asofDate {asof}, but the cubes are of {today}, so of another run"
            raise fault(self.path, cause)

    @cached_property
    def _root(self) -> Path:
        """The folder that ORE was started in, from which its relative paths run."""
        here = self.path.absolute().parent
        inputs, outputs = (_path(self.get("setup", name)) for name in ("inputPath", "outputPath"))
        places = [here, *here.parents]
        fitting = [p for p in places if Path(os.path.normpath(p / inputs)) == here]
        if inputs.is_absolute() or not fitting:
            fitting = [place for place in (*places[:2], Path.cwd()) if (place / outputs).is_dir()]
        root = fitting[0] if fitting else here.parent
        return root.relative_to(Path.cwd()) if root.is_relative_to(Path.cwd()) else root


def locate(source: Path, output: Path | None = None) -> tuple[Path, OreInput | None]:
    """Where a run's output is, and its input if `source` is ore.xml or the folder above it."""
    if source.is_dir() and not any(source.glob("*.csv*")):
        usual = (source / "Input" / "ore.xml", source / "ore.xml")
        source = next(filter(Path.is_file, usual), source)
    if not is_xml(source):
        return source, None
    given = OreInput.read(source)
    folder = output or given.output
    if output is None and not folder.is_dir():
        raise fault(
            source,
            f"its outputPath leads to {folder}, which is not a folder; run ORE first, or say "
            "where the output is with --ore-output (output= in Python)",
        )
    return folder, given


def is_xml(source: Path) -> bool:
    return source.suffix.lower() == ".xml" and not source.is_dir()


def period_in_years(path: Path, name: str, text: str) -> float:
    """Such as 2W or 1Y6M; nothing is 0."""
    if not re.fullmatch(r"([0-9]{1,6}[DWMY])*", text.upper()):
        raise fault(path, f"{name} must be a period such as 2W; got {text!r}")
    return sum(int(n) * _DAYS[unit] for n, unit in re.findall(r"(\d+)(\D)", text.upper())) / 365


def _path(text: str) -> Path:
    return Path(text.replace("\\", "/"))


def _netting_set(node: Element) -> str:
    return text_of(node, "NettingSetId") or text_of(node, "NettingSetDetails/NettingSetId")


def _csa(path: Path, node: Element) -> OreCSA:
    def detail(name: str) -> str:
        return text_of(node, f"CSADetails/{name}")

    names = "CollateralCompoundingSpreadReceive", "CollateralCompoundingSpreadPay"
    received, posted = (number(path, name, detail(name), 0.0) for name in names)
    kind = detail("InitialMarginType") or "Bilateral"
    if kind.lower() not in _SIDES:
        raise fault(
            path, f"InitialMarginType must be Bilateral, CallOnly or PostOnly; got {kind!r}"
        )
    applied = truth(path, "ApplyInitialMargin", detail("ApplyInitialMargin"))
    return OreCSA(detail("Index"), received, posted, _SIDES[kind.lower()] if applied else "none")
