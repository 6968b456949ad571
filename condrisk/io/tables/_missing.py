"""Cells that hold no observation, as against cells that hold a fault."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from condrisk.io.tables._numbers import plain_numbers

_NO_VALUE = "|[-\u2013\u2014]+|\\.+|\\?|#?n/?a|#n/a .*|n\\.a\\.?|<na>|nd|nan|null|none|nat|missing"
_MISSING = re.compile(rf"{_NO_VALUE}|#\S*|[-+]?(nan|inf|infinity)", re.I)


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, an Excel error, or a usual way to write that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def unobserved(column: pa.Array) -> np.ndarray:
    """True for blanks and marks such as N/A. Infinity and #DIV/0! are faults, and are not."""
    if not pa.types.is_large_string(column.type):
        return column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if (plain := plain_numbers(column)) is not None:
        return np.isnan(plain)
    marked = pc.match_substring_regex(column, f"^({_NO_VALUE})$", ignore_case=True)
    return marked.to_numpy(zero_copy_only=False)
