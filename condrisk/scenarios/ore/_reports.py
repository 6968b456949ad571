"""The small reports beside ORE's cubes: found by their headers, and read when first needed."""

import csv
import datetime
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from condrisk.io._bytes import fault, first_lines
from condrisk.scenarios.ore._rows import read_text
from condrisk.scenarios.ore._xml import number

# By the usual name of each report, the columns that it starts with.
_HEADERS = {
    "npv": "TradeId,TradeType,Maturity,MaturityTime,",
    "curves": "Tenor,Date,",
    "marketdata": "datumDate,datumId,datumValue",
    "todaysmarketcalibration": "MarketObjectType,MarketObjectId,ResultId,",
    "xva": "(Scenario,)?TradeId,NettingSetId,CVA,",
    "exposure": "(Scenario,)?NettingSet,Date,Time,EPE,",
}
_SEPARATOR = re.compile(r"[,;\t|]")


@dataclass(frozen=True)
class Report:
    """A report's rows, as text by column."""

    path: Path
    columns: tuple[str, ...]
    rows: list[dict[str, str]]

    @classmethod
    def read(cls, path: Path) -> "Report":
        text = read_text(path).decode().lstrip().removeprefix("#")
        separator = _SEPARATOR.search(text)
        lines = csv.reader(io.StringIO(text, newline=None), delimiter=(separator or ",")[0])
        rows = []
        try:
            columns = tuple(cell.strip().removeprefix("#") for cell in next(lines))
            for cells in (cells for cells in lines if "".join(cells).strip()):
                if len(cells) != len(columns):
                    cause = f"has {len(cells)} cells, and the header {len(columns)}"
                    raise fault(path, f"line {lines.line_num} {cause}")
                rows.append(dict(zip(columns, map(str.strip, cells), strict=True)))
        except csv.Error as error:
            raise fault(path, f"line {lines.line_num} is not CSV ({error})") from None
        return cls(path, columns, rows)

    @cached_property
    def by_netting_set(self) -> dict[str, list[dict[str, str]]]:
        groups: dict[str, list[dict[str, str]]] = {}
        for row in self.rows:
            groups.setdefault(row.get("NettingSet") or row.get("NettingSetId", ""), []).append(row)
        return groups

    def number(self, row: Mapping[str, str], column: str) -> float:
        return number(self.path, column, row.get(column, ""))

    def date(self, row: Mapping[str, str], column: str) -> datetime.date:
        try:
            return datetime.date.fromisoformat(row.get(column, ""))
        except ValueError:
            raise fault(
                self.path, f"{column} must be YYYY-MM-DD; got {row.get(column)!r}"
            ) from None


@dataclass(frozen=True, eq=False)
class ReportFolder:
    """Those of one folder. `names` are the file names that ore.xml gives, by kind."""

    folder: Path
    names: Mapping[str, str] = field(default_factory=dict)
    _read: dict[Path, Report] = field(default_factory=dict)

    def get(self, kind: str) -> Report | None:
        """The one of that name, else that of the usual name, else the only one."""
        paths = self._found[kind]
        for name in (Path(self.names.get(kind) or kind).name, f"{kind}.csv"):
            if named := [path for path in paths if path.name.removesuffix(".gz") == name]:
                return self._report(named[0])
        if len(paths) > 1:
            cause = f"{paths[0].name} and {paths[1].name} are both ORE's {kind} report"
            raise fault(self.folder, f"{cause}; name this run's {kind}.csv")
        if not paths and (usual := sorted(self.folder.glob(f"{kind}.csv*"))):
            raise fault(usual[0], f"is empty, damaged or lacks the header of ORE's {kind} report")
        return self._report(paths[0]) if paths else None

    def exposure(self, netting_set: str) -> tuple[Report, list[dict[str, str]]] | None:
        """A netting set's profile, with today's row first."""
        usual = f"exposure_nettingset_{netting_set}.csv"
        for path in self._found["exposure"]:
            if path.name.removesuffix(".gz") in (usual, "exposure_nettingset.csv"):
                report = self._report(path)
                rows = report.by_netting_set.get(netting_set, [])
                if rows := [row for row in rows if row.get("Scenario", "BASE") == "BASE"]:
                    return report, rows
        return None

    @property
    def paths(self) -> list[Path]:
        return [path for paths in self._found.values() for path in paths]

    def _report(self, path: Path) -> Report:
        if path not in self._read:
            self._read[path] = Report.read(path)
        return self._read[path]

    @cached_property
    def _found(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {kind: [] for kind in _HEADERS}
        for path in sorted(self.folder.iterdir()):
            if not path.is_file() or path.name.startswith((".", "exposure_trade_")):
                continue
            line = next(filter(str.strip, first_lines(path)), "")
            header = _SEPARATOR.sub(",", re.sub(r'[#" ]', "", line))
            for kind, start in _HEADERS.items():
                if re.match(start, header):
                    found[kind].append(path)
        return found
