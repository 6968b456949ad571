"""Today's survival, discount and recovery by name, from what ORE wrote or was given."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from condrisk.errors import InputError
from condrisk.io._bytes import decode_leniently, fault, read_bytes
from condrisk.scenarios._curves import Curve
from condrisk.scenarios.ore._input import OreInput
from condrisk.scenarios.ore._reports import Report, ReportFolder
from condrisk.scenarios.ore._xml import number, text_of

# The groups of todaysmarket.xml, in the order of the columns of curves.csv.
_GROUPS = {
    "discount": "DiscountingCurves",
    "yield": "YieldCurves",
    "index": "IndexForwardingCurves",
    "default": "DefaultCurves",
}
_UNITS = {"D": "days", "W": "weeks", "M": "months", "Y": "years"}
_MAX_BYTES = 1 << 30


class NotWritten(InputError):
    """The run's files do not hold something; the message says what would write it."""


class Found(NamedTuple):
    """A curve, where it is from, and the years up to which it is known."""

    curve: Curve
    source: str
    known_to: float
    coarse_from: float = np.inf
    """From when it rests on pillars that are years apart."""


@dataclass(frozen=True, eq=False)
class OreMarket:
    """The market of the configuration that ORE simulated in, where ore.xml says which that is."""

    reports: ReportFolder
    given: OreInput | None
    today: datetime.date

    def curve(self, kind: str, name: str, until: float = 0.0) -> Found:
        """The forward or hazard rates of a "discount", "yield" or "default" curve.

        Where one source ends before `until`, in years, the next goes on from there.
        """
        found = None
        for source in (self._reported, self._quoted, self._calibrated):
            if found is None or found.known_to < until:
                found = _joined(found, source(kind, name))
        if found is None:
            report = self.reports.get("curves")
            lack = f"{report.path.name} has no column for" if report else "no file has"
            raise NotWritten(
                f"{lack} the {kind} curve {name!r}; ORE writes it if the analytic of type curves "
                "is active, on the configuration of the simulation"
            )
        return found

    def has_curve(self, name: str) -> bool:
        try:
            return bool(self.curve("default", name))
        except NotWritten:
            return False

    def recovery(self, name: str) -> tuple[float, str]:
        """A name's recovery rate, and where it is from."""
        if (config := self._config(name)) is not None:
            key = text_of(config[1], ".//RecoveryRate")
            if key in self._quotes:
                return self._quotes[key][0], f"{self._quotes[key][1].name}, {key}"
            if key and not key.startswith("RECOVERY_RATE"):
                return number(config[0], "RecoveryRate", key), config[0].name
        for alias in (name, *self._twins(name)):
            keys = [
                key for key in self._quotes if f"{key}/".startswith(f"RECOVERY_RATE/RATE/{alias}/")
            ]
            if len({self._quotes[key][0] for key in keys}) > 1:
                raise NotWritten(
                    f"{keys[0]} and {keys[1]} are both quoted; ore.xml says which holds"
                )
            if keys:
                value, path = self._quotes[keys[0]]
                twin = f", whose curve is that of {name}" * (alias != name)
                return value, f"{path.name}, {keys[0]}{twin}"
        raise NotWritten(
            f"no file quotes a RECOVERY_RATE for {name!r}; it is in ORE's marketDataFile, and in "
            "the marketdata.csv that it writes"
        )

    def _reported(self, kind: str, name: str) -> Found | None:
        if (report := self.reports.get("curves")) is None:
            return None
        columns = [name]
        if spec := self._specs("markets", "simulation").get((kind, name)):
            # The report may be on another configuration, with the curve under another name.
            listed = self._specs("curves", "configuration")
            columns = [column for (_, column), its in listed.items() if its == spec]
            columns.sort(key=lambda column: column != name)
        for column in (column for column in columns if column in report.columns):
            return self._through(report, report.rows, "Date", column, column)
        return None

    def _calibrated(self, kind: str, name: str) -> Found | None:
        """The calibration report has each curve at its pillars, by the curve's own id."""
        spec = self._specs("markets", "simulation").get((kind, name), name * (kind == "yield"))
        if not spec or (report := self.reports.get("todaysmarketcalibration")) is None:
            return None
        rows = [
            row
            for row in report.rows
            if row["MarketObjectId"] in (spec, spec.split("/", 2)[-1])
            and row["ResultId"].startswith(("discountFactor", "survivalProbab"))
        ]
        if not rows:
            return None
        return self._through(report, rows, "ResultKey1", "ResultValue", spec)._replace(
            coarse_from=0.0
        )

    def _through(
        self, report: Report, rows: list[dict[str, str]], dates: str, values: str, label: str
    ) -> Found:
        """Log-linear through discount factors or chances of survival."""
        points = {report.date(row, dates): report.number(row, values) for row in rows}
        later = sorted(date for date in points if date > self.today)
        levels = np.array([1.0, *(points[date] for date in later)])
        if not later or levels.min() <= 0 or min(points) < self.today:
            raise fault(report.path, f"{label} must be positive, on dates after {self.today}")
        times = np.array([(date - self.today).days / 365 for date in later])
        rates = -np.diff(np.log(levels)) / np.diff(times, prepend=0.0)
        return Found(Curve(tuple(times), tuple(rates)), f"{report.path.name}, {label}", times[-1])

    def _quoted(self, kind: str, name: str) -> Found | None:
        """A curve that is quoted as hazard rates needs no bootstrap: each holds up to its tenor."""
        config = self._config(name) if kind == "default" else None
        if config is None or text_of(config[1], ".//Type") != "HazardRate":
            return None
        basis = {"A365": 1.0, "ACT/365": 1.0, "A365F": 1.0, "A360": 365 / 360, "ACT/360": 365 / 360}
        scale = basis.get(text_of(config[1], ".//DayCounter").upper())
        keys = [text_of(quote) for quote in config[1].iterfind(".//Quote")]
        keys = [key for key in keys if key in self._quotes]
        rates = {self._years(key.rpartition("/")[2]): self._quotes[key][0] for key in keys}
        times = sorted(time for time in rates if time)
        if scale is None or None in rates or not times:
            return None
        curve = Curve(tuple(times), tuple(scale * rates[time] for time in times))
        source = f"{self._quotes[keys[0]][1].name}, {keys[0].rpartition('/')[0]}"
        return Found(curve, source, np.inf)

    def _years(self, tenor: str) -> float | None:
        """To the first weekday on or after it."""
        if not (parts := re.fullmatch(r"([0-9]{1,3})([DWMY])", tenor)):
            return None
        end = pd.Timestamp(self.today) + pd.DateOffset(**{_UNITS[parts[2]]: int(parts[1])})
        return (np.busday_offset(end.date(), 0, roll="forward").item() - self.today).days / 365

    def _twins(self, name: str) -> list[str]:
        """Other names of the same default curve, which ORE gives the same recovery."""
        report = self.reports.get("curves")
        if report is None or name not in report.columns:
            return []
        return [c for c in report.columns if all(row[c] == row[name] for row in report.rows)]

    def _config(self, name: str) -> tuple[Path, Element] | None:
        spec = self._specs("markets", "simulation").get(("default", name), "")
        return self._default_curves.get(spec.split("/", 2)[-1])

    @cached_property
    def _default_curves(self) -> dict[str, tuple[Path, Element]]:
        if self.given is None:
            return {}
        return {
            text_of(node, "CurveId"): (path, node)
            for path, tree in self.given.trees("setup", "curveConfigFile", "CurveConfiguration")
            for node in tree.iterfind("DefaultCurves/DefaultCurve")
        }

    def _specs(self, group: str, parameter: str) -> dict[tuple[str, str], str]:
        """By kind and name, the curves of the configuration that a parameter chooses."""
        specs = {}
        for tree in self._configurations:
            assert self.given is not None
            chosen = self.given.get(group, parameter, "default")
            own = [node for node in tree.iterfind("Configuration") if node.get("id") == chosen]
            for kind, tag in _GROUPS.items():
                wanted = (text_of(own[0], f"{tag}Id") if own else "") or "default"
                blocks = (
                    block for block in tree.iterfind(tag) if block.get("id", "default") == wanted
                )
                for node in (node for block in blocks for node in block):
                    specs[kind, node.get("name") or node.get("currency", "")] = text_of(node)
        return specs

    @cached_property
    def _configurations(self) -> list[Element]:
        if self.given is None:
            return []
        return [tree for _, tree in self.given.trees("setup", "marketConfigFile", "TodaysMarket")]

    @cached_property
    def _quotes(self) -> dict[str, tuple[float, Path]]:
        """Today's credit quotes. What ORE wrote overrides its input, which may have changed."""
        lines = []
        for path in self.given.files("setup", "marketDataFile") if self.given else ():
            if path.is_file():
                text = decode_leniently(path, read_bytes(path, _MAX_BYTES), None, [])
                lines += [(path, re.split(r"[,;\s]+", line.strip())) for line in text.splitlines()]
        if report := self.reports.get("marketdata"):
            lines += [(report.path, list(row.values())[:3]) for row in report.rows]
        days = {self.today.strftime(f"%Y{mark}%m{mark}%d") for mark in ("", "-", "/", ".")}
        days |= {self.today.strftime(f"%d{mark}%m{mark}%Y") for mark in ("-", "/", ".")}
        return {
            cells[1]: (number(path, cells[1], " ".join(cells[2:]).strip()), path)
            for path, cells in lines
            if len(cells) > 1 and cells[0] in days and cells[1].startswith(("RECOVERY", "HAZARD"))
        }


def _joined(first: Found | None, then: Found | None) -> Found | None:
    if first is None or then is None or then.known_to <= first.known_to:
        return first or then
    later = [time for time in then.curve.times if time > first.known_to] or [first.known_to + 1]
    rates = then.curve.rate([first.known_to, *later[:-1]])
    curve = Curve((*first.curve.times, *later), (*first.curve.rates, *rates))
    coarse_from = min(first.coarse_from, max(first.known_to, then.coarse_from))
    return Found(curve, f"{first.source}, then {then.source}", then.known_to, coarse_from)
