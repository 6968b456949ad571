"""Which file in a folder of ORE output is which, and the headers of those files."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path

from condrisk.io._bytes import fault, first_lines

MAX_NODES = 200_000_000
"""The most dates x samples that a header may claim."""
MAX_DEPTH = 1_000
MAX_TRADES = 10_000_000

_DESCRIPTIONS = {
    "cube": "NPV cube (usually cube.csv.gz, which starts '# asof')",
    "scenariodata": "scenario data (usually scenariodata.csv.gz, which starts '# dimDates')",
}
_USUAL_NAME = re.compile(r"(cube|scenariodata|rawcube|netcube)\.(csv|dat)(\.gz)?", re.IGNORECASE)
_COMMENTS = re.compile(rb"(?:#[^\n]*\n)*+")
_ENTRY = re.compile(r"# (?=.{10} :)(\w+) +:(.*)")


def find_files(location: Path) -> dict[str, Path]:
    """The files of one run by kind: cube and scenariodata, and rawcube and netcube if present.

    `location` is a folder, or the cube file in a folder that holds several.
    """
    folder = location.parent if location.is_file() else location
    try:
        paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    except OSError as error:
        raise fault(location, f"cannot open this folder ({error.strerror})") from None
    kinds = {path: _kind(path) for path in paths}
    if location.is_file():
        if _kind(location) != "cube":
            raise fault(location, f"is not a folder or an ORE {_DESCRIPTIONS['cube']}")
        kinds = {path: kind for path, kind in kinds.items() if kind != "cube"} | {location: "cube"}
    found: dict[str, Path] = {}
    for path, kind in kinds.items():
        if kind in found:
            raise fault(folder, f"{found[kind].name} and {path.name} are both a {kind}; keep one")
        if kind is not None:
            found[kind] = path
    for path, kind in kinds.items():
        usual = _USUAL_NAME.fullmatch(path.name)
        if usual and kind is None and usual[1].lower() not in found:
            raise fault(path, f"is empty, damaged or lacks the header of ORE's {usual[1]}")
    for kind, description in _DESCRIPTIONS.items():
        if kind not in found:
            unreadable = ", ".join(path.name for path in paths if not first_lines(path))
            hint = f"; empty or damaged: {unreadable}" if unreadable else ""
            raise fault(folder, f"no file here is ORE's {description}{hint}")
    return found


def _kind(path: Path) -> str | None:
    first, second, *_ = [*first_lines(path), "", ""]
    if first.startswith("# asof"):
        return "cube"
    if first.startswith("# dimDates"):
        return "scenariodata"
    if first.startswith("#Id,NettingSet,DateIndex,Date,Sample,Depth,Value"):
        cells = second.split(",")
        if len(cells) != 7:
            raise fault(path, f"truncated or malformed: line 2 should have 7 cells; got {second!r}")
        return "rawcube" if cells[1] else "netcube"
    return None


@dataclass(frozen=True)
class Header:
    """The `# key : value` lines of a file, the list under each key, and where the rows start."""

    path: Path
    values: dict[str, str]
    lists: dict[str, list[str]]
    end: int

    @classmethod
    def parse(cls, path: Path, text: bytes) -> "Header":
        comments = _COMMENTS.match(text)
        end = comments.end() if comments else 0
        values: dict[str, str] = {}
        lists: dict[str, list[str]] = {}
        items: list[str] = []
        for line in text[:end].decode().splitlines():
            if entry := _ENTRY.match(line):
                values[entry[1]] = entry[2].strip()
                items = lists[entry[1]] = []
            elif line.startswith("# "):
                items.append(line[2:].strip())
        return cls(path, values, lists, end)

    def count(self, key: str, limit: int) -> int:
        value = self.values.get(key)
        if value is None:
            raise fault(self.path, f"the header has no '{key}' line")
        if not re.fullmatch(r"[0-9]{1,18}", value) or not 1 <= int(value) <= limit:
            raise fault(self.path, f"the header has {key} {value!r}; allowed are 1 to {limit:,}")
        return int(value)

    def listed(self, key: str, count: int) -> list[str]:
        items = self.lists.get(key, [])
        if len(items) != count or len(set(items)) != count:
            raise fault(
                self.path,
                f"the header promises {count} {key} and lists {len(items)}, "
                f"{len(set(items))} of them distinct",
            )
        return items


@dataclass(frozen=True)
class CubeLayout:
    """What the header of an NPV cube says about its rows."""

    path: Path
    today: datetime.date
    dates: tuple[datetime.date, ...]
    trades: tuple[str, ...]
    samples: int
    depth: int
    has_close_out: bool
    has_flows: bool

    @classmethod
    def of(cls, header: Header) -> "CubeLayout":
        path = header.path
        n_dates = header.count("numDates", MAX_NODES)
        samples = header.count("samples", MAX_NODES // n_dates)
        depth = header.count("depth", MAX_DEPTH)
        written = [header.values.get("asof", ""), *header.listed("dates", n_dates)]
        trades = header.listed("ids", header.count("numIds", MAX_TRADES))
        try:
            days = [datetime.date.fromisoformat(day) for day in written]
        except ValueError as error:
            raise fault(path, f"a date in the header is not YYYY-MM-DD ({error})") from None
        if days != sorted(set(days)):
            raise fault(path, "the dates in the header do not increase from the as-of date")
        close_out = bool(re.search(r"<CloseOutLag>\s*\w", header.values.get("scenGenDta", "")))
        flows = header.values.get("storeFlows", "false").lower() == "true"
        layout = cls(
            path, days[0], tuple(days[1:]), tuple(trades), samples, depth, close_out, flows
        )
        # Credit-state values follow the depths that are used; any other surplus is of unknown kind.
        has_credit_states = header.values.get("storeCrSt", "0") != "0"
        if depth < layout.used_depth or (depth > layout.used_depth and not has_credit_states):
            raise fault(
                path,
                f"the header has depth {depth}, but its CloseOutLag (in scenGenDta) and "
                f"storeFlows account for {layout.used_depth}",
            )
        return layout

    @property
    def used_depth(self) -> int:
        return 1 + self.has_close_out + 2 * self.has_flows

    @property
    def trade_shape(self) -> tuple[int, int, int]:
        """One trade's block: (today and the dates, samples, depth)."""
        return len(self.dates) + 1, self.samples, self.depth

    def describe(self, name: str, date: int, sample: int, depth: int) -> str:
        day = (self.today, *self.dates)[date]
        return f"{name!r} on {day}, sample {sample} (from 0), depth {depth}"
