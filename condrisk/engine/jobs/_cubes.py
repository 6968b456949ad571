"""Cubes from ORE's output or from a long table."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from condrisk._progress import report
from condrisk.errors import InputError
from condrisk.scenarios import Cube, read_cube, read_ore
from condrisk.scenarios._long_table import cube_netting_sets


def is_table(source: Path) -> bool:
    """ORE's output is a folder and a job is TOML, so any other file is a long table."""
    named_as_file = source.is_file() or (bool(source.suffix) and not source.exists())
    return named_as_file and source.suffix.lower() != ".toml"


@dataclass(frozen=True)
class CubeReader:
    """The flags that say how a long table is spelled; None leaves one to be detected."""

    today: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def check_used(self, *sources: Path | None) -> None:
        if self.given and not any(source and is_table(source) for source in sources):
            flag = next(iter(self.given)).replace("_", "-")
            raise InputError(f"--{flag} is for a long table, and {sources[0]} is not one")

    def netting_sets(self, source: Path) -> Sequence[str]:
        spelling = {name: value for name, value in self.given.items() if name != "today"}
        return [name for name in cube_netting_sets(source, **spelling) if name is not None]

    def read(self, source: Path, netting_set: str | None, trades: Sequence[str] = ()) -> Cube:
        if not is_table(source):
            return read_ore(source, netting_set, trades=trades or None)
        if trades:
            raise InputError(f"--trade is for ORE's output, and {source} is a long table")
        options = self.given | {"today": self._today()}
        return read_cube(source, netting_set=netting_set, **options)

    def read_with_test(
        self, source: Path, test: Path | None, netting_set: str | None, trades: Sequence[str]
    ) -> tuple[Cube, Cube | None]:
        """A cube and, if there is a `test`, the same trades on its paths."""
        self.check_used(source, test)
        report(f"Reading {source}")
        cube = self.read(source, netting_set, trades)
        if test is None:
            return cube, None
        report(f"Reading {test}")
        if is_table(test):
            return cube, self.read(test, cube.netting_set if self.netting_sets(test) else None)
        return cube, self.read(test, None if cube.trades else cube.netting_set, cube.trades)

    def _today(self) -> datetime.date | None:
        try:
            return None if self.today is None else datetime.date.fromisoformat(self.today)
        except ValueError:
            raise InputError(f"--today must be a date as YYYY-MM-DD; got {self.today!r}") from None
