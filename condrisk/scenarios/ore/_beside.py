"""What ORE's reports tell of the cubes beside them. A report that cannot be read tells nothing."""

import csv
import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from condrisk.errors import FileFormatError
from condrisk.scenarios.ore._files import BASE, RunFiles
from condrisk.scenarios.ore._rows import read_text


class Profile(NamedTuple):
    """A netting set's exposure report. The first row is today's."""

    dates: tuple[datetime.date, ...]
    epe: np.ndarray
    ene: np.ndarray
    collateral: np.ndarray
    """Today's is the netting set's value, with or without a CSA."""


@dataclass(frozen=True)
class Reports:
    """Each is read when it is first needed."""

    files: RunFiles

    @cached_property
    def owners(self) -> dict[str, str]:
        """Each trade's netting set."""
        priced = self._rows("npv", TradeId=str, NettingSet=str)
        adjusted = self._rows("xva", TradeId=str, NettingSetId=str)
        return {trade: owner for trade, owner in (*priced, *adjusted) if trade and owner}

    @cached_property
    def maturities(self) -> dict[str, datetime.date]:
        return dict(self._rows("npv", TradeId=str, Maturity=datetime.date.fromisoformat))

    @cached_property
    def prices(self) -> dict[str, float]:
        """Each trade's value today, which no flipped view turns round."""
        return dict(self._rows("npv", TradeId=str, **{"NPV(Base)": float}))

    @cached_property
    def profiles(self) -> dict[str, Profile]:
        rows: dict[str, dict[datetime.date, list[float]]] = {}
        amounts = dict.fromkeys(("EPE", "ENE", "ExpectedCollateral"), float)
        for name, day, *cells in self._rows(
            "exposure", NettingSet=str, Date=datetime.date.fromisoformat, **amounts
        ):
            rows.setdefault(name, {})[day] = cells
        return {
            name: Profile(tuple(by_day), *np.array(list(by_day.values())).T)
            for name, by_day in rows.items()
        }

    def _rows(self, kind: str, **columns: Callable[[str], Any]) -> Iterator[Any]:
        """Of all such reports, with those of the plainest names last, so that they prevail."""
        for path in sorted(self.files.reports[kind], key=lambda path: -len(path.name)):
            try:
                rows = list(csv.DictReader(read_text(path).decode().lstrip("#").splitlines()))
            except (FileFormatError, csv.Error):
                continue
            for row in rows:
                if row.get("Scenario", BASE) != (self.files.scenario or BASE):
                    continue
                try:
                    yield [parse(row[name] or "") for name, parse in columns.items()]
                except (KeyError, ValueError):
                    continue
