"""Which column of a user's table plays which part, with a record of every choice made."""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from condrisk.errors import DataWarning, InputError
from condrisk.io._atomic import check_writable, is_among
from condrisk.io.tables._read import read_table

_MADE_UP = re.compile(r"column_\d+|Unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d|\.\.\.1")
_MOST_LISTED = 12


@dataclass(frozen=True)
class Outcome:
    """What a command found: single facts, named tables, remarks, and the files it wrote."""

    facts: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    files: Sequence[Path] = ()


class Columns:
    """A table whose columns are handed out one at a time, so that the rest can be reported."""

    def __init__(self, path: Path, reading: dict[str, Any]) -> None:
        self.path, self.table = path, read_table(path, **reading)
        self.notes: list[str] = list(self.table.notes)
        self._taken: dict[str, str] = {}

    def take(self, name: str, flag: str) -> str:
        """The file's spelling of `name`, which no other flag may then use."""
        found = self.table.find(name)
        if found in self._taken:
            raise InputError(
                f"column {found!r} is given to {self._taken[found]} and again to {flag}; "
                "each column can play one part"
            )
        self._taken[found] = flag
        return found

    def take_all(self, lists: Iterable[str], flag: str) -> list[str]:
        """Names, each perhaps a list with commas. A column's whole name wins over splitting it."""
        parts = ([text] if self.table.matching(text) else text.split(",") for text in lists)
        return [self.take(name.strip(), flag) for names in parts for name in names]

    def take_given(self, flags: dict[str, str | None]) -> dict[str, str]:
        return {flag: self.take(name, flag) for flag, name in flags.items() if name is not None}

    def free(self, kind: str | None = None) -> list[str]:
        names = (name for name in self.table.names if name not in self._taken)
        return [name for name in names if kind is None or self.table.kind(name) == kind]

    def named(self, spellings: Collection[str]) -> list[str]:
        """The free columns called one of these, whatever the case and punctuation."""
        return [name for name in self.free() if "".join(words(name)) in spellings]

    def infer(self, candidates: Sequence[str], flag: str) -> str | None:
        """The only candidate, or None if there is none."""
        if len(candidates) > 1:
            raise InputError(
                f"{self.path}: any of {listed(candidates)} could be meant; choose one with {flag}"
            )
        if not candidates:
            return None
        self.notes.append(f"Took column {candidates[0]!r} for {flag}.")
        return self.take(candidates[0], flag)

    def require(self, candidates: Sequence[str], flag: str) -> str:
        if (found := self.infer(candidates, flag)) is None:
            raise InputError(
                f"{self.path}: choose a column with {flag}; it has {listed(self.table.names)}"
            )
        return found

    def numbers(self, name: str) -> np.ndarray:
        return self.table.numbers(name)

    def cells(self, name: str) -> pa.Array:
        return self.table.columns[self.table.names.index(self.table.find(name))]

    def is_unnamed(self, name: str) -> bool:
        """Whether the file gives a column no name, or only one that pandas or R made up."""
        return _MADE_UP.fullmatch(name) is not None

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self.numbers(name) for name in names})

    def remarks(self, rest: str = "Not used") -> list[str]:
        """Every choice so far, the reader's among them, and what became of the other columns."""
        others = [f"{rest}: {', '.join(map(repr, self.free()))}."] if self.free() else []
        return list(dict.fromkeys([*self.table.notes, *self.notes, *others]))


def warn(doubt: str) -> None:
    warnings.warn(doubt, DataWarning, stacklevel=2)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def check_output(path: Path, *inputs: Path) -> None:
    """Refuse, before any long work, a file that cannot be written or is one of the inputs."""
    check_writable(path.parent)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; give --out a file's name")
    if is_among(path, inputs) or (path.exists() and is_among(path.parent, inputs)):
        raise InputError(f"cannot write {path}: it is an input; choose another --out")


def report_settings(
    data: Path, facts: dict[str, Any], notes: Sequence[str], raised: Sequence[str]
) -> dict[str, Any]:
    """A report is read apart from the terminal, so it repeats what was assumed."""
    known = {name: value for name, value in facts.items() if value is not None}
    return {"file": data.name, **known, "notes": " ".join(notes), "warnings": raised}
