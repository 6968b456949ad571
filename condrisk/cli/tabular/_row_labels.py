"""The columns that only number or label a table's rows."""

import numpy as np

from condrisk.cli.tabular._columns import Columns, words
from condrisk.errors import InputError

_COUNTERS = frozenset(
    {"", "index", "idx", "id", "row", "rows", "rowid", "rownum", "rownumber", "rowname", "rownames"}
    | {"no", "nr", "sno", "obs"}
)


def row_labels(columns: Columns) -> list[str]:
    """The free columns that are a data frame's index, or a count of rows called one."""
    return [name for name in columns.free() if _labels_rows(columns, name)]


def _labels_rows(columns: Columns, name: str) -> bool:
    table = columns.table
    first = name == table.names[0]
    headless = name.startswith("column_") and name not in table.unnamed
    if columns.is_unnamed(name) and name.startswith("column_") and not first:
        return False
    is_index = columns.is_unnamed(name) and not headless
    if not (is_index or (headless and first) or "".join(words(name)) in _COUNTERS):
        return False
    try:
        numbers = columns.numbers(name)
    except InputError:
        return is_index and (table.kind(name) == "date" or _distinct(table.text(name)))
    if (numbers % 1).any():
        return False
    if is_index:
        return True
    counts = _distinct(numbers) and np.ptp(numbers) == len(numbers) - 1 and len(numbers) > 2
    if headless:
        return counts and numbers[0] in (0, 1) and len(columns.free()) > 1
    # reset_index() calls the row numbers "index", and filtering leaves gaps in them.
    rising = name == "index" and first and bool((np.diff(numbers) > 0).all())
    return counts or (rising and numbers[0] < len(numbers) and len(columns.free()) > 1)


def _distinct(values: np.ndarray) -> bool:
    return len(set(values.tolist())) == len(values)
