"""Cubes from ORE's output or from a long table."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from condrisk._progress import report
from condrisk.errors import InputError
from condrisk.scenarios import Cube, read_cube
from condrisk.scenarios._long_table import cube_netting_sets
from condrisk.scenarios.ore._files import kind_of
from condrisk.scenarios.ore._read import read_run


def is_table(source: Path) -> bool:
    """Any file is a long table, except a job's TOML, ore.xml and ORE's cubes."""
    named_as_file = source.is_file() or (bool(source.suffix) and not source.exists())
    return named_as_file and source.suffix.lower() not in (".toml", ".xml") and not kind_of(source)


@dataclass(frozen=True)
class CubeReader:
    """The flags that say how a long table is spelled, and in `ore` those for ORE's output.

    None leaves one to be detected.
    """

    today: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    ore: Mapping[str, Any] = field(default_factory=dict)

    @property
    def given(self) -> dict[str, Any]:
        return self._spelling | {k: value for k, value in self.ore.items() if value is not None}

    @property
    def _spelling(self) -> dict[str, Any]:
        return {k: value for k, value in vars(self).items() if value is not None and k != "ore"}

    def check_used(self, *sources: Path | None) -> None:
        given = [source for source in sources if source]
        for name in self.given:
            flag = "ore-scenario" if name == "scenario" else name.replace("_", "-")
            if name not in self.ore and not any(map(is_table, given)):
                raise InputError(f"--{flag} is for a long table, and {sources[0]} is not one")
            if name in self.ore and all(is_table(s) or s.suffix.lower() == ".toml" for s in given):
                raise InputError(f"--{flag} is for ORE's output, and {sources[0]} is not that")

    def netting_sets(self, source: Path) -> Sequence[str]:
        spelling = {name: value for name, value in self._spelling.items() if name != "today"}
        return [name for name in cube_netting_sets(source, **spelling) if name is not None]

    def read(self, source: Path, netting_set: str | None, trades: Sequence[str] = ()) -> Cube:
        if not is_table(source):
            return read_run(source, **self.ore).cube(netting_set, trades or None)
        if trades:
            raise InputError(f"--trade is for ORE's output, and {source} is a long table")
        options = self._spelling | {"today": self._today()}
        return read_cube(source, netting_set=netting_set, **options)

    def read_with_test(
        self, source: Path, test: Path | None, netting_set: str | None, trades: Sequence[str]
    ) -> tuple[Cube, Cube | None]:
        """A cube and, if there is a `test`, the same trades on its paths."""
        self.check_used(source, test)
        report(f"Reading {source}")
        reader = self
        if is_table(source):
            cube = self.read(source, netting_set, trades)
        else:
            run = read_run(source, **self.ore)
            cube = run.cube(netting_set, trades or None)
            if run.flipped_view:  # The test's own files may not show it.
                reader = replace(self, ore={**self.ore, "flipped_view": True})
        cube._caveats.check_for_margin()
        if test is None:
            return cube, None
        report(f"Reading {test}")
        if is_table(test):
            return cube, self.read(test, cube.netting_set if self.netting_sets(test) else None)
        return cube, reader.read(test, None if cube.trades else cube.netting_set, cube.trades)

    def _today(self) -> datetime.date | None:
        try:
            return None if self.today is None else datetime.date.fromisoformat(self.today)
        except ValueError:
            raise InputError(f"--today must be a date as YYYY-MM-DD; got {self.today!r}") from None
