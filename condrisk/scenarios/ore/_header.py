"""The headers of ORE's NPV cube and scenario data."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path

from condrisk.io._bytes import fault

MAX_NODES = 200_000_000
"""The most dates x samples that a header may claim."""
MAX_DEPTH = 1_000
MAX_TRADES = 10_000_000

_COMMENTS = re.compile(rb"(?:#[^\n]*\n)*+")
_ENTRY = re.compile(r"# (?=.{10} :)(\w+) +:(.*)")
_DAYS = {"D": 1, "W": 7, "M": 365 / 12, "Y": 365}
_MOST_USED_DEPTH = 5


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
    """What a cube says about its rows. None is for what older headers and dense files leave out."""

    path: Path
    today: datetime.date
    dates: tuple[datetime.date, ...]
    trades: tuple[str, ...]
    samples: int
    depth: int
    close_out_lag: float | None = None
    """In years, and 0 if there is none."""
    sticky_date: bool | None = None
    store_flows: bool | None = None
    credit_states: int = 0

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
        simulation, flows = header.values.get("scenGenDta"), header.values.get("storeFlows")
        mode = re.search(r"<MporMode>\s*(\w+)", simulation or "")
        has_states = header.values.get("storeCrSt", "0") != "0"
        return cls(
            path,
            days[0],
            tuple(days[1:]),
            tuple(trades),
            samples,
            depth,
            None if simulation is None else _close_out_lag(path, simulation),
            None if mode is None else mode[1] == "StickyDate",
            None if flows is None else flows.lower() == "true",
            header.count("storeCrSt", depth - 1) if has_states and depth > 1 else 0,
        )

    @property
    def used_depth(self) -> int:
        """The depths that can be of use. Credit states' values come after them."""
        return min(self.depth - self.credit_states, _MOST_USED_DEPTH)

    @property
    def trade_shape(self) -> tuple[int, int, int]:
        """One trade's block: (today and the dates, samples, depth)."""
        return len(self.dates) + 1, self.samples, self.depth

    def describe(self, name: str, date: int, sample: int, depth: int) -> str:
        day = (self.today, *self.dates)[date]
        return f"{name!r} on {day}, sample {sample} (from 0), depth {depth}"


def _close_out_lag(path: Path, simulation: str) -> float:
    lag = re.search(r"<CloseOutLag>\s*(\w+)", simulation)
    if lag is None:
        return 0.0
    if not re.fullmatch(r"([0-9]{1,6}[DWMY])+", period := lag[1].upper()):
        raise fault(path, f"the header's CloseOutLag is {lag[1]!r}, not a period such as 2W")
    return sum(int(n) * _DAYS[unit] for n, unit in re.findall(r"([0-9]+)(.)", period)) / 365
