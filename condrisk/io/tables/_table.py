"""A table's cells, turned into numbers, dates or text when a column is asked for."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from condrisk.errors import FileFormatError
from condrisk.io._bytes import fault
from condrisk.io.tables._dates import has_short_year, looks_dated, parse_date, read_days
from condrisk.io.tables._missing import is_missing
from condrisk.io.tables._numbers import (
    looks_numeric,
    marks_shown,
    parse_numbers,
    plain_numbers,
)

_SAMPLE = 400


def name_key(name: str) -> str:
    """A name without what matching ignores: case, spaces, _ and -."""
    return re.sub(r"[\s_-]+", "", name.removeprefix("'")).casefold()


@dataclass(eq=False, repr=False)
class Table:
    """Named columns from a file. A cell is judged only when its column is asked for.

    Attributes
    ----------
    path : Path
        The file.
    names : list of str
        The columns' names.
    columns : list of pyarrow.Array
        Their cells, as stored.
    lines : ndarray
        Where each row stands in the file, counted in `unit`.
    unit : {"line", "row"}
        What messages call that place.
    notes : list of str
        What was skipped or assumed. Reading a column can add to them, so print them last.
    decimal, date_order : str or None
        As given to `read_table`.
    usual_decimal : str or None
        The mark taken where no cell shows which is meant, if the format has one.
    unnamed : list of str
        The columns whose cell in the header is blank.
    blank_rows : int
        How many wholly blank rows were skipped among the data.
    """

    path: Path
    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    date_order: str | None = None
    usual_decimal: str | None = "."
    unnamed: list[str] = field(default_factory=list)
    blank_rows: int = 0

    @property
    def n_rows(self) -> int:
        return len(self.lines)

    def rows(self, keep: np.ndarray) -> "Table":
        """Select rows.

        Parameters
        ----------
        keep : ndarray of bool
            True for each row wanted.

        Returns
        -------
        Table
            Those rows. They keep their line numbers, and share the notes.
        """
        start, count = int(keep.argmax()), int(keep.sum())
        unbroken = keep[start : start + count].all()
        columns = [
            own.slice(start, count) if unbroken else own.filter(keep) for own in self.columns
        ]
        return replace(self, columns=columns, lines=self.lines[keep])

    def matching(self, name: str) -> list[str]:
        """List the columns that go by a name.

        Parameters
        ----------
        name : str
            Matched exactly, or else ignoring case, spaces, _ and -.

        Returns
        -------
        list of str
            The header's own spellings.
        """
        exact = [own for own in self.names if own == name]
        return exact or [own for own in self.names if name_key(own) == name_key(name)]

    def find(self, name: str) -> str:
        """Find the one column that goes by a name, or raise `FileFormatError`.

        Parameters
        ----------
        name : str
            The column, as for `matching`.

        Returns
        -------
        str
            The header's own spelling.
        """
        found = self.matching(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise fault(self.path, f"has {len(found)} columns called {name!r}; rename all but one")
        listed = ", ".join(map(repr, self.names[:40])) + (", ..." if self.names[40:] else "")
        raise fault(self.path, f"has no column {name!r}; its columns are {listed}")

    def text(self, name: str) -> np.ndarray:
        """Read a column as text.

        Parameters
        ----------
        name : str
            The column, as for `matching`.

        Returns
        -------
        ndarray of object
            Trimmed strings; a blank cell is empty.
        """
        return self._strings(name).to_numpy(zero_copy_only=False)

    def kind(self, name: str) -> str:
        """Tell what a column holds, so that bad cells are refused rather than hidden.

        Parameters
        ----------
        name : str
            The column, as for `matching`.

        Returns
        -------
        {"number", "date", "text"}
            "text" only if most of the cells that are not missing are.
        """
        if _is_numeric(self._column(name)):
            return "number"
        cells = _sample(pc.unique(_sample(self._strings(name), 100 * _SAMPLE))).to_pylist()
        present = [cell for cell in cells if not is_missing(cell)]
        numbers = [cell for cell in present if looks_numeric(cell)]
        dates = [cell for cell in present if looks_dated(cell)]
        if not re.search(r"date|day", name, re.I):
            dates = [cell for cell in dates if not cell.isdigit()]
        if dates and 2 * len(dates) >= len(present):
            return "date"
        if numbers and 2 * len(numbers) >= len(present):
            return "number"
        if numbers:
            self.note(f"column {self.find(name)!r} is taken as text, though it has {numbers[0]}")
        return "text"

    def numbers(self, name: str) -> np.ndarray:
        """Read a column as numbers, refusing any cell that is not a finite one.

        Parameters
        ----------
        name : str
            The column, as for `matching`.

        Returns
        -------
        ndarray of float64
            The values; 5% is 0.05.
        """
        column = self._column(name)
        if _is_numeric(column):
            values = pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            values = self._spelled_numbers(name)
        if (bad := ~np.isfinite(values)).any():
            raise self._refuse(name, bad, "a finite number")
        return np.array(values)

    def dates(self, name: str) -> np.ndarray:
        """Read a column as dates, refusing any cell that is not one.

        Parameters
        ----------
        name : str
            The column, as for `matching`.

        Returns
        -------
        ndarray of datetime64[D]
            The days; a time of day is left off.
        """
        coded = pc.dictionary_encode(self._strings(name))
        cells, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        days = read_days(cells, codes, self.date_order, parse_date, partial(self.cell_fault, name))
        if any(map(has_short_year, cells)):
            self.note(f"two-digit years in column {self.find(name)!r} are taken as 1969 to 2068")
        return days

    def cell_fault(self, name: str, row: int, cause: str) -> FileFormatError:
        """Make the error for one cell.

        Parameters
        ----------
        name : str
            The column, as for `matching`.
        row : int
            The row, from 0.
        cause : str
            What is wrong, to follow the cell's value.

        Returns
        -------
        FileFormatError
            With the cell's place, its value and `cause`.
        """
        cell = self._strings(name)[row].as_py()
        shown = repr(cell[:60]) if cell else "a blank cell"
        place = f"{self.unit} {self.lines[row]}, column {self.find(name)!r}"
        return fault(self.path, f"{place}: {shown} {cause}")

    def note(self, text: str) -> None:
        """Add to `notes`.

        Parameters
        ----------
        text : str
            What was skipped or assumed. It is kept only once.
        """
        if text not in self.notes:
            self.notes.append(text)

    def __repr__(self) -> str:
        return f"Table({str(self.path)!r}, {self.n_rows} rows, columns {self.names})"

    def _column(self, name: str) -> pa.Array:
        return self.columns[self.names.index(self.find(name))]

    def _strings(self, name: str) -> pa.Array:
        try:
            return pc.cast(self._column(name), pa.large_string()).fill_null("")
        except pa.ArrowException:
            kind = self._column(name).type
            raise fault(self.path, f"column {name!r} holds {kind}, not plain values") from None

    def _refuse(self, name: str, bad: np.ndarray, wanted: str) -> FileFormatError:
        others = f" (and {bad.sum() - 1:,} more in this column)" if bad.sum() > 1 else ""
        return self.cell_fault(name, int(bad.argmax()), f"is not {wanted}{others}")

    def _spelled_numbers(self, name: str) -> np.ndarray:
        cells = self._strings(name)
        plain = plain_numbers(cells)
        if plain is not None and not pc.any(pc.match_substring(cells, ".")).as_py():
            return plain
        mark = self.decimal or self._decimal_mark(name, cells)
        if plain is not None and mark == ".":
            return plain
        values = parse_numbers(cells, mark)
        if (bad := np.isnan(values)).any() and marks_shown(cells.slice(int(bad.argmax()), 1)):
            raise self._refuse(name, bad, f"a number with {mark!r} as decimal mark (--decimal)")
        if pc.any(pc.match_substring(cells, "%")).as_py():
            self.note(
                f"percentages in column {self.find(name)!r} are read as fractions: 5% is 0.05"
            )
        if len(signs := _currencies(cells)) > 1:
            raise fault(self.path, f"column {name!r} mixes the currencies {' and '.join(signs)}")
        return values

    def _decimal_mark(self, name: str, cells: pa.Array) -> str:
        """The mark that this column shows, or else the other columns; never a guess at 1,234."""
        if len(shown := marks_shown(_sample(cells))) == 1:
            return shown.pop()
        point, comma = (parse_numbers(cells, mark) for mark in ".,")
        if (lead := np.isnan(comma).sum() - np.isnan(point).sum()) != 0:
            return "." if lead > 0 else ","
        differ = np.isfinite(point) & np.isfinite(comma) & (point != comma)
        if not differ.any():
            return "."
        spelled = [column for column in self.columns if pa.types.is_large_string(column.type)]
        shown = set().union(*(marks_shown(_sample(column)) for column in spelled))
        if len(shown) == 1:
            return shown.pop()
        if not shown and self.usual_decimal and plain_numbers(cells) is not None:
            return self.usual_decimal
        row = int(differ.argmax())
        advice = f"could be {point[row]:g} or {comma[row]:g}; give --decimal . or --decimal ,"
        raise self.cell_fault(name, row, advice)


def _currencies(cells: pa.Array) -> list[str]:
    return [sign for sign in "$€£¥" if pc.any(pc.match_substring(cells, sign)).as_py()]


def _is_numeric(column: pa.Array) -> bool:
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _sample(cells: pa.Array, size: int = _SAMPLE) -> pa.Array:
    return cells.take(np.linspace(0, len(cells) - 1, min(len(cells), size)).astype(int))
