"""Which file in a folder of ORE output is which."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from condrisk.errors import InputError
from condrisk.io._bytes import fault, first_lines
from condrisk.scenarios.ore._settings import OreSettings

CUBES = ("cube", "rawcube", "netcube")
BASE = "BASE"
"""ORE's name for the scenario without stress."""

WRITTEN_BY = {
    "cube": "cubeFile in ore.xml's simulation analytic",
    "scenariodata": "aggregationScenarioDataFileName, with cubeFile, in ore.xml's simulation "
    "analytic",
    "rawcube": "rawCubeOutputFile in ore.xml's xva analytic",
    "netcube": "netCubeOutputFile in ore.xml's xva analytic",
    "cptycube": "storeSurvivalProbabilities, with cubeFile, in ore.xml's simulation analytic",
    "dim_cube": "dim or mva in ore.xml's xva analytic",
}

_FIRST_LINES = {
    " asof": "cube",
    " dimDates": "scenariodata",
    "Portfolio,Sample,AsOfDate,Time,InitialMargin": "dim_cube",
    "TradeId,TradeType,Maturity,": "npv",
    "TradeId,NettingSetId,CVA": "xva",
    "NettingSet,Date,Time,EPE": "exposure",
}
_USUAL_NAME = re.compile(r"(cube|scenariodata|rawcube|netcube)\.(csv|dat)(\.gz)?", re.IGNORECASE)
_STRESSED = re.compile(r"(?:raw|net)cube_(.+)\.csv(?:\.gz)?")
_COMMON_PARTS = re.compile(r"(raw|net|cpty|dim_)?cube|scenariodata|\.(csv|dat|gz)")


@dataclass(frozen=True)
class RunFiles:
    """The files of one run.

    Attributes
    ----------
    cubes
        By kind, the keys of `WRITTEN_BY`.
    reports
        Every "npv", "xva" and "exposure" report in the folder.
    scenarios, scenario
        The folder's stress scenarios, and the one that `cubes` are of.
    """

    folder: Path
    cubes: dict[str, Path]
    reports: dict[str, list[Path]]
    scenarios: tuple[str, ...]
    scenario: str | None

    @classmethod
    def find(cls, location: Path, settings: OreSettings) -> "RunFiles":
        """`location` is a folder, or one of the cubes of a run."""
        folder = location.parent if location.is_file() else location
        try:
            paths = sorted(p for p in folder.iterdir() if p.is_file() and p.name[0] != ".")
        except OSError as error:
            raise fault(location, f"cannot open this folder ({error.strerror})") from None
        named = _named(folder, settings)
        if location.is_file():
            if (own := kind_of(location)) not in CUBES:
                raise fault(location, "is not a folder, or ORE's NPV cube, rawcube or netcube")
            named[own] = location
        kinds = {path: kind_of(path) for path in paths} | {p: kind for kind, p in named.items()}
        found: dict[str, list[Path]] = {kind: [] for kind in (*WRITTEN_BY, *_FIRST_LINES.values())}
        for path, kind in kinds.items():
            if kind in found:
                found[kind].append(path)
        _check_damage([path for path in paths if kinds[path] is None], found)
        stressed = _stressed([*found["rawcube"], *found["netcube"]])
        scenario = _scenario(location, settings.scenario, stressed, found)
        if scenario is None:
            plain = {
                kind: [p for p in found[kind] if p not in stressed and _is_own(p, kind, settings)]
                for kind in WRITTEN_BY
            }
            cubes = _one_of_each(folder, plain, named)
        else:
            # Each scenario overwrites the NPV cube of the one before, so that is of no use.
            cubes = {str(kinds[path]): path for path in stressed if stressed[path] == scenario}
        if not cubes.keys() & set(CUBES):
            raise fault(
                folder,
                f"no file here is ORE's NPV cube, rawcube or netcube; {WRITTEN_BY['cube']} writes "
                f"the first, and {WRITTEN_BY['netcube']} the last",
            )
        reports = {kind: found[kind] for kind in found if kind not in WRITTEN_BY}
        return cls(folder, cubes, reports, tuple(sorted(set(stressed.values()))), scenario)


def kind_of(path: Path) -> str | None:
    """What a file is, by its first lines, or None."""
    first, second, *_ = [*first_lines(path), "", ""]
    first = first.removeprefix("#").removeprefix("Scenario,")
    if first.startswith("Id,NettingSet,DateIndex,Date,Sample,Depth,Value"):
        cells = second.split(",")
        if len(cells) != 7:
            raise fault(path, f"truncated or malformed: line 2 should have 7 cells; got {second!r}")
        return "rawcube" if cells[1] else "netcube"
    if "serialization::archive" in first + second:
        return "binary"
    kind = next((kind for start, kind in _FIRST_LINES.items() if first.startswith(start)), None)
    # These have the NPV cube's format, and names that ORE fixes.
    for other in ("cptycube", "nettingsetcube"):
        if kind == "cube" and other in path.name.lower():
            return other
    return kind


def _named(folder: Path, settings: OreSettings) -> dict[str, Path]:
    """Those of the settings' files that exist, if need be with or without .gz."""
    named = {}
    for kind, name in settings.files.items():
        path = folder / name
        plain = path.with_name(path.name.removesuffix(".gz"))
        for candidate in (path, plain, plain.with_name(f"{plain.name}.gz")):
            if candidate.is_file() and kind_of(candidate) != "binary":
                named[kind] = candidate
                break
    return named


def _check_damage(unknown: Sequence[Path], found: dict[str, list[Path]]) -> None:
    """A damaged file must not pass for one that was not written."""
    for path in unknown:
        usual = _USUAL_NAME.fullmatch(path.name)
        if usual and not found[usual[1].lower()]:
            raise fault(path, f"is empty, damaged or lacks the header of ORE's {usual[1]}")
        if _STRESSED.fullmatch(path.name) and not first_lines(path):
            raise fault(path, "is empty or damaged")
    if bool(found["cube"]) != bool(found["scenariodata"]):
        lacking = "scenario data" if found["cube"] else "NPV cube"
        for path in unknown:
            if path.suffix in (".csv", ".dat", ".gz") and not first_lines(path):
                raise fault(path, f"is empty or damaged, and no other file is ORE's {lacking}")


def _stressed(paths: Sequence[Path]) -> dict[Path, str]:
    """The scenario of each file that a stress analytic wrote."""
    labels = {path: match[1] for path in paths if (match := _STRESSED.fullmatch(path.name))}
    return labels if {BASE} < set(labels.values()) else {}


def _scenario(
    location: Path,
    asked: str | None,
    stressed: dict[Path, str],
    found: dict[str, list[Path]],
) -> str | None:
    """The scenario to read, or None for the folder's plain run."""
    if asked is not None:
        if asked not in stressed.values():
            names = ", ".join(map(repr, sorted(set(stressed.values()))))
            there = names or "none; writeCubes in ore.xml's xvaStress analytic writes them"
            raise InputError(f"{location} has no cube of the scenario {asked!r}; it has {there}")
        return asked
    if location.is_file():
        return stressed.get(location)
    plain = set(found["rawcube"] + found["netcube"]) - set(stressed)
    return BASE if stressed and not plain else None


def _one_of_each(
    folder: Path, found: dict[str, list[Path]], named: dict[str, Path]
) -> dict[str, Path]:
    """Among several of a kind, that which is named like a given cube: netcube_a for cube_a."""
    given = next((named[kind] for kind in reversed(CUBES) if kind in named), None)
    chosen = dict(named)
    others = {_tag(path) for kind in named for path in found[kind] if path != named[kind]}
    for kind, paths in found.items():
        if given is not None:
            paths = [p for p in paths if _tag(p) == _tag(given) or _tag(p) not in others - {""}]
        if kind in named or not paths:
            continue
        if len(paths) > 1 and given is not None:
            paths = [path for path in paths if _tag(path) == _tag(given)] or paths
        if len(paths) == 1:
            chosen[kind] = paths[0]
        elif kind != "dim_cube" and "netcube" not in named:
            raise fault(
                folder,
                f"{paths[0].name} and {paths[1].name} are both a {kind}; keep one, or give the "
                "path of the run's ore.xml, or of its netcube or NPV cube",
            )
    return chosen


def _is_own(path: Path, kind: str, settings: OreSettings) -> bool:
    """Runs share folders, so where the settings name the files, no other name will do."""
    return not settings.files or _tag(path) == _tag(settings.files.get(kind, Path()))


def _tag(path: Path) -> str:
    return _COMMON_PARTS.sub("", path.name.lower())
