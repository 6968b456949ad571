"""A table's column as a feature: numbers, flags or categories."""

import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from condrisk.cli.tabular._columns import listed
from condrisk.errors import DataWarning, InputError
from condrisk.io.tables._missing import is_missing
from condrisk.io.tables._numbers import looks_numeric
from condrisk.io.tables._table import Table
from condrisk.learners.data._layout import Layout


def feature(table: Table, name: str) -> np.ndarray | pd.Categorical:
    """A column to fit on. It is categories only if most of its rows are words.

    So a column of numbers with a slip in it is refused at that cell.
    """
    try:
        return _numbers_or_flags(table, name)
    except InputError:
        if not _is_words(table, name):
            raise
    column = pd.Categorical(_filled(table, name))
    values = list(map(str, Layout.of(pd.DataFrame({name: column})).categories[0]))
    table.note(f"Read column {name!r} as categories: {listed(values)}.")
    # They are not merged, since the ratings Aaa and AAA differ in no other way.
    alike = pd.Series([value.casefold().rstrip(".") for value in values]).duplicated(keep=False)
    if alike.any():
        warnings.warn(
            f"column {name!r} has {listed(list(compress(values, alike)))}, which are taken as "
            "separate categories. If some mean the same, spell them alike.",
            DataWarning,
            stacklevel=2,
        )
    return column


def known_feature(table: Table, name: str, categories: Sequence[Hashable] | None) -> np.ndarray:
    """A column as the model had it: of these `categories`, or else of numbers."""
    if categories is None:
        return _numbers_or_flags(table, name)
    worded = any(isinstance(value, str) for value in categories)
    cells = _filled(table, name) if worded else _numbers_or_flags(table, name)
    known = {_composed(str(value)) if worded else value: value for value in categories}
    if (unseen := ~pd.Series(cells).isin(list(known)).to_numpy()).any():
        cause = (
            f"is a category that the fit never saw; it knows {listed(list(map(str, categories)))}"
        )
        raise table.cell_fault(name, int(unseen.argmax()), cause)
    return pd.Series(cells).map(known).to_numpy() if worded else cells


def is_categorical(table: Table, name: str) -> bool:
    """Whether a column is of words, among which "NA" is one more."""
    return table.kind(name) == "text" and _is_words(table, name)


def _numbers_or_flags(table: Table, name: str) -> np.ndarray:
    try:
        return table.numbers(name)
    except InputError:
        cells = pd.Series(table.text(name)).str.casefold()
        flags = cells.isin(("true", "false")).to_numpy()
        if 2 * flags.sum() <= flags.size:
            raise
    if not flags.all():
        raise table.cell_fault(name, int(flags.argmin()), "is neither true nor false")
    return (cells == "true").to_numpy()


def _is_words(table: Table, name: str) -> bool:
    counts = pd.Series(table.text(name)).value_counts()
    present = counts[[not is_missing(cell) for cell in counts.index]]
    words = present[[not looks_numeric(cell) for cell in present.index]]
    flags = words[[cell.casefold() in ("true", "false") for cell in words.index]]
    return 2 * (words.sum() - flags.sum()) > present.sum() and table.kind(name) != "date"


def _filled(table: Table, name: str) -> np.ndarray:
    """The cells, of which none may be blank or an Excel error. "NA" may well be a region."""
    codes, values = pd.factorize(table.text(name))
    empty = np.array([not cell or (cell[0] == "#" and cell[1:2].isalpha()) for cell in values])
    if empty.any():
        raise table.cell_fault(name, int(empty[codes].argmax()), "is not a category")
    return np.array([_composed(cell) for cell in values], dtype=object)[codes]


def _composed(text: str) -> str:
    """One form for what looks the same, such as an accent stored with its letter or after it."""
    return unicodedata.normalize("NFKC", text)
