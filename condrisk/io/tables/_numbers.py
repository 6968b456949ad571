"""Numbers as they are spelled in cells."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CURRENCY = "[$€£¥]"
_SPACES = "\u00a0\u202f\u2009 "
_MINUS = "[\u2212\u2013]"
_SPELLED = re.compile(r"[-+(\u2212\u2013$€£¥\s]*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[-%)$€£¥\s]*")


def looks_numeric(cell: str) -> bool:
    return _SPELLED.fullmatch(cell) is not None


def plain_numbers(cells: pa.Array) -> np.ndarray | None:
    """The cells' values if all are written as a program would write them."""
    try:
        return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def parse_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """The cells' values with this decimal mark, and NaN for each that is not then a number."""
    if decimal == "." and (plain := plain_numbers(cells)) is not None:
        return plain
    unsigned = _unsigned(decimal)
    percent = pc.match_substring(cells, "%")
    valid = pc.match_substring_regex(cells, f"^[-+]?{unsigned}$")
    if not pc.all(valid).as_py():
        cells = _undecorated(cells)
        valid = pc.match_substring_regex(cells, f"^[-+]?{unsigned}$")
    cells = pc.replace_substring_regex(cells, _separator(decimal), "")
    cells = pc.replace_substring(cells, decimal, ".")
    if pc.any(percent).as_py():
        # Shifting the exponent gives 1.1% the very float that 0.011 has; dividing does not.
        shifted = pc.and_not(percent, pc.match_substring(cells, "e", ignore_case=True))
        cells = pc.if_else(shifted, pc.replace_substring_regex(cells, "^(.+)$", r"\1e-2"), cells)
        percent = pc.and_not(percent, shifted)
    values = pc.cast(pc.if_else(valid, cells, "nan"), pa.float64()).to_numpy()
    return np.where(percent.to_numpy(zero_copy_only=False), values / 100, values)


def marks_shown(cells: pa.Array) -> set[str]:
    """The decimal marks that some cell needs, because it is no number with the other."""
    point, comma = (np.isfinite(parse_numbers(cells, mark)) for mark in ".,")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def _separator(decimal: str) -> str:
    return f"[{',' if decimal == '.' else '.'}'\u2019{_SPACES}]"


def _unsigned(decimal: str) -> str:
    mark, gap = re.escape(decimal), _separator(decimal)
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(\d+|[1-9]\d{{0,2}}({gap}\d{{3}})+{lakhs})"
    return rf"({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?"


def _undecorated(cells: pa.Array) -> pa.Array:
    """Without currency and percent signs, and with any accountant's minus put in front."""
    for pattern, replacement in [
        (_MINUS, "-"),
        (f"^([-+(]?){_CURRENCY}[{_SPACES}]*", r"\1"),
        (f"[{_SPACES}]*({_CURRENCY}|%)(\\)?)$", r"\2"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
    ]:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells
