"""Which columns say when each row was observed, and the order that they give."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from condrisk.cli.tabular._columns import Columns, listed, warn, words
from condrisk.cli.tabular._time_columns import (
    STATE_ORDER,
    clocks_beside,
    from_parts,
    is_spelled,
    is_stamped,
    read_times,
    sample_cells,
    time_parts,
    with_clocks,
)
from condrisk.errors import InputError
from condrisk.io.tables import _dates, _times

_DATE_WORDS = ("date", "day", "datum", "time", "timestamp", "asof", "cob")
_COUNT = re.compile(r"[^\d-]*(-?\d+(?:\.\d+)?)\D*")


@dataclass(frozen=True)
class Timeline:
    """Each row's time, or else the `doubt` about their order, if there is one.

    The times are `certain` if they are dates or were asked for, and not only a likely label.
    With no times, the order may be `stated` as "none" or "reversed".
    """

    columns: Columns
    names: Sequence[str] = ()
    times: np.ndarray | None = None
    certain: bool = True
    doubt: str | None = None
    stated: str | None = None

    @property
    def name(self) -> str | None:
        return ", ".join(self.names) or None

    def order(self) -> np.ndarray:
        """The rows, oldest first."""
        if self.times is None:
            return np.arange(self.columns.table.n_rows)[:: -1 if self.stated == "reversed" else 1]
        if (self.times[1:] < self.times[:-1]).any():
            self.columns.notes.append(f"Sorted the rows by {self.name!r}, oldest first.")
        return _times.oldest_first(self.times)

    def require_order(self) -> None:
        """For work that depends on the order: refuse a doubt, and tell what is assumed."""
        if self.doubt:
            raise InputError(self.doubt)
        if self.times is None:
            end = "last" if self.stated == "reversed" else "first"
            self.columns.notes.append(f"With no date column, the {end} row is taken as the oldest.")
        elif (self.times[1:] < self.times[:-1]).any() and _repeats(self.times):
            warn(f"{self.name!r} has repeats, so the order of those rows is not known; see --date")

    def check_distinct(self, advice: str) -> None:
        if self.times is not None and _repeats(self.times):
            _, first, counts = np.unique(self.times, return_index=True, return_counts=True)
            row = first[counts.argmax()]
            label = " ".join(self.columns.table.text(name)[row] for name in self.names)
            raise InputError(
                f"{self.name!r} has {label} {counts.max()} times; {advice}, or give {STATE_ORDER}"
            )


def take_dates(columns: Columns, flag: str | None) -> list[str] | str | None:
    """The columns in --date, or the order that it states; None if they are left to be found."""
    if flag in ("none", "reversed") and not columns.table.matching(flag):
        return flag
    return None if flag is None else columns.take_all([flag], "--date")


def time_columns(columns: Columns) -> list[str]:
    """The free columns that could say when, by their names or by their values."""
    return [*_plain_dates(columns), *_likely_times(columns), *time_parts(columns).values()]


def find_timeline(columns: Columns, given: list[str] | str | None) -> Timeline:
    """The times in the `given` columns, or else in those that look like times."""
    if isinstance(given, str):
        return Timeline(columns, stated=given)
    if given is not None:
        return _timeline(columns, given, certain=True)
    parts, plain = time_parts(columns), _plain_dates(columns)
    in_parts = "year" in parts and len(parts) > 1
    if plain and not (in_parts and plain[0] in parts.values()):
        return _timeline(columns, [_one_of(columns, plain)], certain=True)
    likely = [name for name in _likely_times(columns) if name not in parts.values()]
    likely = likely or list(parts.values())[:1]
    try:
        if in_parts or likely:
            names = list(parts.values()) if in_parts else [_one_of(columns, likely)]
            return _timeline(columns, names, certain=False)
    except InputError as error:
        # A few labels that recur, such as "train" and "test", are groups and not times.
        labels = columns.table.text(likely[0])
        if in_parts or _dates.looks_timed(labels[0]) or 2 * len(set(labels)) > len(labels):
            return Timeline(columns, doubt=str(error))
    return Timeline(columns, doubt=_countdown(columns))


def _timeline(columns: Columns, names: list[str], certain: bool) -> Timeline:
    parts = time_parts(columns, names)
    if "year" in parts and len(parts) == len(names) > 1:
        times = from_parts(columns, parts)
    else:
        times = read_times(columns, names[0])
        if len(names) == 1 and times.dtype.kind != "m" and _repeats(times):
            names = names + clocks_beside(columns, times)
        if names[1:]:
            times = with_clocks(columns, times, names)
    name = ", ".join(names)
    if not certain and times.dtype.kind != "M" and _repeats(times) and not columns.named(["path"]):
        doubt = f"{name!r} counts down with repeats, so the order is not clear; give {STATE_ORDER}"
        return Timeline(columns, doubt=doubt if mostly_falls(times) else _countdown(columns))
    if found := [own for own in names if own in columns.free()]:
        columns.notes.append(f"Took column {listed(found)} for --date.")
    for own in found:
        columns.take(own, "--date")
    return Timeline(columns, names, times, certain)


def _plain_dates(columns: Columns) -> list[str]:
    """A column called Date counts even if it will not parse, so that the fault is told."""
    dated = columns.free("date")
    likely = [name for name in dated if set(words(name)) & set(_DATE_WORDS)]
    called = columns.named(("date", "dates", "datum")) or likely or dated
    if called:
        return called
    named = columns.named(_DATE_WORDS)
    # A time of day is only the lesser half of a label such as 20240131.
    whole = [name for name in _likely_times(columns) if is_stamped(columns, name)]
    return whole if named and whole else named


def _likely_times(columns: Columns) -> list[str]:
    free = columns.free()
    found = [name for name in free if is_stamped(columns, name) or is_spelled(columns, name)]
    return found or columns.named(_times.TIME_WORDS - {"data", "dt", "ts"})


def _one_of(columns: Columns, names: list[str]) -> str:
    """The first column, if the others order the rows alike or only give its time of day."""
    if len(names) > 1:
        try:
            read = {name: read_times(columns, name) for name in names}
        except InputError:
            read = {}
        whole = {name: times for name, times in read.items() if times.dtype.kind != "m"} or read
        if whole:
            finest = max(whole, key=lambda name: len(np.unique(whole[name])))
            order = _times.oldest_first(whole[finest])
            if all((own[order][1:] >= own[order][:-1]).all() for own in whole.values()):
                return finest
        raise InputError(
            f"{columns.path}: any of {listed(names)} could be meant; choose one with --date"
        )
    return names[0]


def _countdown(columns: Columns) -> str | None:
    """The doubt raised by a first column or an index that counts down, as if newest first."""
    for name in columns.free():
        if name != columns.table.names[0] and not name.startswith("__index"):
            continue
        cells = sample_cells(columns, name)
        counts = [_COUNT.fullmatch(cell) for cell in cells]
        numbers = [float(count[1]) for count in counts if count]
        falls = len(numbers) == len(cells) and (np.diff(numbers) < 0).all()
        if len(cells) >= 10 and (falls or _times.falling_years(cells) is not None):
            return f"column {name!r} counts down, so the order is not clear; give {STATE_ORDER}"
    return None


def mostly_falls(times: np.ndarray) -> bool:
    return bool((times[1:] < times[:-1]).sum() > 2 * (times[1:] > times[:-1]).sum())


def _repeats(times: np.ndarray) -> bool:
    return len(np.unique(times)) < len(times)
