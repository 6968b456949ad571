"""The times in a table's columns: one column of labels, or their parts in several."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from condrisk.cli.tabular._columns import Columns, words
from condrisk.errors import InputError
from condrisk.io.tables import _dates, _times
from condrisk.io.tables._missing import is_missing, unobserved
from condrisk.io.tables._numbers import looks_numeric

_STAMP_WORDS = frozenset({"date", "time", "datetime", "timestamp", "unix", "epoch", "ts"})
_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mm"),
    "week": ("week",),
    "day": ("day", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec"),
}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
STATE_ORDER = "--date none if the rows run oldest first, or --date reversed if newest first"


def sample_cells(columns: Columns, name: str) -> list[str]:
    cells = columns.cells(name)
    cells = cells.cast(pa.int64()) if pa.types.is_duration(cells.type) else cells
    rows = np.linspace(0, len(cells) - 1, min(len(cells), 40)).astype(int)
    texts = (str(cell) for cell in cells.take(rows).to_pylist())
    return [text for text in texts if not is_missing(text)]


def is_spelled(columns: Columns, name: str) -> bool:
    cells = sample_cells(columns, name)
    return 2 * sum(not looks_numeric(c) and _dates.looks_timed(c) for c in cells) > len(cells)


def is_stamped(columns: Columns, name: str) -> bool:
    """Whether a column's numbers are times: YYYYMMDD anywhere, others if placed or named so."""
    cells = sample_cells(columns, name)
    if not cells or not all(cell.replace(".", "", 1).isdecimal() for cell in cells):
        return False
    if _times.calendar_stamps(np.array(cells, float)) is not None and len(set(cells)) > 2:
        return True
    named = bool(_STAMP_WORDS & set(words(name)))
    leads = name == columns.table.names[0] and len(columns.table.names) > 1
    is_long = min(map(float, cells)) >= 1e8
    if not (named or leads or is_long or name.startswith("__index")):
        return False
    try:
        numbers = columns.table.rows(~unobserved(columns.cells(name))).numbers(name)
    except InputError:
        return False
    if named and _times.epoch_times(numbers) is not None:
        return True
    years = numbers.min() > 1700 and numbers.max() < 2200 and _times.is_monotonic(numbers)
    return _times.look_like_times(numbers) or bool(years and columns.is_unnamed(name))


def time_parts(columns: Columns, among: Sequence[str] | None = None) -> dict[str, str]:
    """The columns called year, month and so on, largest unit first."""
    names = {"".join(words(name)): name for name in among or columns.free()}
    found = {unit: names[own] for unit, known in _PARTS.items() for own in known if own in names}
    if "month" in found:
        found = {unit: name for unit, name in found.items() if unit not in ("quarter", "week")}
    found = {unit: name for unit, name in found.items() if not is_spelled(columns, name)}
    return {
        unit: name
        for unit, name in found.items()
        if not is_stamped(columns, name) and (unit not in ("minute", "second") or "hour" in found)
    }


def read_times(columns: Columns, name: str) -> np.ndarray:
    table = columns.table
    cells = pa.array(table.text(name), pa.large_string())
    sample = sample_cells(columns, name)
    if sample and all(cell.isalpha() and _dates.month_number(cell) for cell in sample):
        return _times.unwrapped(_counts(columns, name), 12)
    if 2 * sum(looks_numeric(c) and (c.isdigit() or not _dates.looks_dated(c)) for c in sample) > (
        len(sample)
    ):
        if (dashed := _times.respelled(cells)) is None:
            if table.kind(name) == "date" and all(len(cell) == 8 for cell in sample):
                return table.dates(name)
            return _times.numbered_times(table.numbers(name))
        cells = dashed
    try:
        times = _times.spelled_times(cells, table.date_order)
    except _times.UnclearTime as error:
        escape = "" if "--date-order" in error.cause else f"; or give {STATE_ORDER}"
        raise table.cell_fault(name, error.row, error.cause + escape) from None
    if times.dtype.kind == "M" and _dates.has_short_year(cells[0].as_py()):
        first, last = (end.astype("datetime64[Y]") for end in (times.min(), times.max()))
        table.note(f"two-digit years in column {name!r} are taken as {first} to {last}")
    return times


def _counts(columns: Columns, name: str) -> np.ndarray:
    """Whole numbers, which may be spelled as months or as Q1."""
    cells = columns.table.text(name)
    if not cells[0][:1].isalpha():
        return columns.numbers(name).astype(int)
    counts = np.array([_dates.month_number(cell.lower().removeprefix("q")) for cell in cells])
    if not counts.all():
        cause = f"is not a month or a quarter; name others in --date, or give {STATE_ORDER}"
        raise columns.table.cell_fault(name, int(counts.argmin()), cause)
    return counts


def from_parts(columns: Columns, parts: dict[str, str]) -> np.ndarray:
    counts = {unit: _counts(columns, name) for unit, name in parts.items()}
    month = counts["month"] - 1 if "month" in counts else 3 * (counts.get("quarter", 1) - 1)
    times = np.asarray(12 * (counts["year"] - 1970) + month).astype("datetime64[M]")
    for unit in filter(counts.__contains__, _SECONDS):
        elapsed = counts[unit] - (unit in ("week", "day"))
        times = times + elapsed * np.timedelta64(_SECONDS[unit], "s")
    return times if "hour" in counts else times.astype("datetime64[D]")


def clocks_beside(columns: Columns, days: np.ndarray) -> list[str]:
    """The columns that tell apart the rows of one day."""
    named = columns.named(("time", "zeit", "uhrzeit", "czas"))
    parts = [
        name for unit, name in time_parts(columns).items() if unit in ("hour", "minute", "second")
    ]
    spelled = [
        name
        for name in columns.free()
        if any(_dates.parse_clock(cell) is not None for cell in sample_cells(columns, name)[:1])
    ]
    stamped = [name for name in columns.free() if is_stamped(columns, name)]
    found = (named or spelled)[:1] or parts or stamped[:1]
    if not found or any(unobserved(columns.cells(name)).any() for name in found):
        return []
    pairs = set(zip(days.tolist(), *map(columns.table.text, found), strict=True))
    return found if len(pairs) > len(np.unique(days)) else []


def with_clocks(columns: Columns, days: np.ndarray, names: list[str]) -> np.ndarray:
    units = {name: unit for unit, name in time_parts(columns, names[1:]).items()}
    times = days
    if days.dtype.kind == "f":  # Excel's serial days
        times = np.datetime64("1899-12-30") + days.astype("timedelta64[D]")
    for name in names[1:]:
        cells = columns.table.text(name)
        if _dates.parse_clock(cells[0]) is not None:
            since = np.array([_dates.parse_clock(cell) for cell in cells], "timedelta64[us]")
            if (bad := np.isnat(since)).any():
                raise columns.table.cell_fault(name, int(bad.argmax()), "is not a time of day")
        elif (own := read_times(columns, name)).dtype.kind == "M":
            return own
        else:
            since = np.round(1e6 * _seconds(own, units.get(name))).astype("timedelta64[us]")
        times = times + since
    return times


def _seconds(clock: np.ndarray, unit: str | None) -> np.ndarray:
    """A time of day given as a count of `unit`, a fraction of a day, HH, HHMM or HHMMSS."""
    if unit in _SECONDS:
        return clock * _SECONDS[unit]
    if clock.max() <= 24:
        return clock * (86_400 if clock.max() < 1 else 3600)
    packed = 100 * clock if clock.max() <= 2400 else clock
    hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
    if hours.max() > 24 or minutes.max() > 59 or seconds.max() > 60:
        return 86_399 * clock / clock.max()  # some other count: only its order is known
    return 3600 * hours + 60 * minutes + seconds
