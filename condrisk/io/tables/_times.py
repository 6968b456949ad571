"""Labels of time, in any spelling, as values that sort oldest first."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from condrisk.io.tables import _dates

TIME_WORDS = frozenset(
    {"date", "dates", "datum", "data", "fecha", "day", "time", "datetime", "timestamp", "ts"}
    | {"asof", "cob", "dt", "unix", "epoch", "period", "week", "month", "quarter", "year", "yr"}
)
_DAY = np.timedelta64(1, "D")
_CENTURY = 36525 * _DAY
_STAMPS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MONTH_DOT_YEAR = r"^(0?[1-9]|1[0-2])\.(19|20)\d\d$"


class UnclearTime(Exception):
    """A label that cannot be placed in time: its row, and the words to follow its value."""

    def __init__(self, row: int | np.integer, cause: str) -> None:
        super().__init__(cause)
        self.row, self.cause = int(row), cause


def is_monotonic(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def oldest_first(times: np.ndarray) -> np.ndarray:
    """The order of the rows. A series that runs newest first is reversed whole, ties too."""
    if (times[1:] <= times[:-1]).all() and times[0] > times[-1]:
        return np.arange(len(times))[::-1]
    return np.argsort(times, kind="stable")


def spelled_times(cells: pa.Array, date_order: str | None) -> np.ndarray:
    """Days, periods' first days, instants in UTC, or for times of day the time since midnight."""
    coded = pc.dictionary_encode(cells)
    labels, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    if re.match(r"\d{4}-\d\d-\d\d", labels[0]):
        with suppress(pa.ArrowInvalid):
            plain = coded.dictionary.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
            return _days_if_enough(plain, plain)[codes]
    if _dates.parse_clock(labels[0]) is not None:
        clocks = np.array([_dates.parse_clock(label) for label in labels], "timedelta64[us]")[codes]
        if (bad := np.isnat(clocks)).any():
            raise UnclearTime(bad.argmax(), "is not a time of day such as 09:30")
        return unwrapped(clocks, _DAY)
    texts, since, ahead = zip(*map(_dates.split_clock, labels), strict=True)
    parts, part = np.unique(texts, return_inverse=True)
    days = _days(parts.tolist(), part[codes], date_order)
    first = np.unique(codes, return_index=True)[1]
    local = days[first] + np.array(since, "timedelta64[us]")
    return _days_if_enough(local, local - np.array(ahead, "timedelta64[m]"))[codes]


def respelled(cells: pa.Array) -> pa.Array | None:
    """As dates or times, the numbers that do not sort by size: 01.2024, 31012024, 991231, 0930."""

    def all_match(pattern: str) -> bool:
        return pc.all(pc.match_substring_regex(cells, pattern)).as_py()

    day = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    if all_match(_MONTH_DOT_YEAR):
        return pc.replace_substring(cells, ".", "/")
    year_last = r"^([0-3]?\d)([0-3]\d)((?:19|20)\d\d)$"
    if all_match(year_last) and not all_match(rf"^\d{{4}}{day}$"):
        return pc.replace_substring_regex(cells, year_last, r"\1/\2/\3")
    if all_match(rf"^\d\d{day}$") and not all_match(r"^(1[789]|20)\d\d(0[1-9]|1[0-2])$"):
        dashed = pc.replace_substring_regex(cells, r"^(..)(..)(..)$", r"\1-\2-\3")
        return pc.replace_substring_regex(
            pc.replace_substring_regex(dashed, "^([5-9])", r"19\1"), r"^(\d\d-)", r"20\1"
        )
    if all_match(r"^([01]\d|2[0-3])([0-5]\d){1,2}$") and not all_match("^[12]"):
        clocks = pc.replace_substring_regex(cells, r"^(..)(..)", r"\1:\2:")
        return pc.utf8_rtrim(clocks, ":")
    return None


def falling_years(labels: Sequence[str]) -> np.ndarray | None:
    """The years in labels that are not understood, if they show the rows to run newest first."""
    years = [re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", label) for label in labels]
    found = np.array([int(year[0]) for year in years if year])
    falls = len(found) == len(labels) and (np.diff(found) <= 0).all() and found[0] > found[-1]
    return found if falls else None


def calendar_stamps(numbers: np.ndarray) -> np.ndarray | None:
    """The times, if all the numbers are spelled YYYYMM, YYYYMMDD and so on to the second."""
    low, high = (f"{end:.0f}" for end in (numbers.min(), numbers.max()))
    layout = _STAMPS.get(len(low)) if len(low) == len(high) else None
    if not layout or not "1700" <= low[:4] <= high[:4] <= "2200" or (numbers % 1).any():
        return None
    texts = numbers.astype(np.int64).astype(str)
    times = pd.to_datetime(texts, format=layout, errors="coerce").to_numpy()
    return None if np.isnat(times).any() else times.astype("M8[D]" if len(low) <= 8 else "M8[s]")


def epoch_times(numbers: np.ndarray) -> np.ndarray | None:
    """The times, if all are seconds since 1970 or a thousandth part; one column may mix units."""
    if numbers.min() < 1e8:
        return None
    seconds = numbers / 1000.0 ** np.floor(np.log10(numbers / 1e7) / 3)
    if seconds.min() < 1e8 or seconds.max() > 4.2e9:
        return None
    return np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def numbered_times(numbers: np.ndarray) -> np.ndarray:
    """Numbers known to be times. Years, steps and Excel serials already sort, and stay numbers."""
    times = calendar_stamps(numbers)
    times = epoch_times(numbers) if times is None else times
    return numbers if times is None else times


def look_like_times(numbers: np.ndarray) -> bool:
    """Whether numbers with no telling name are times. A count of rows is not."""
    if len(numbers) < 3:
        return False
    if calendar_stamps(numbers) is not None:
        return True
    steps = np.abs(np.diff(numbers))
    if not is_monotonic(numbers) or not steps.all():
        return False
    if epoch_times(numbers) is not None:
        return bool(steps.max() > 1)
    # Excel's days run by weekdays, weeks or months, unlike what is left of filtered row numbers.
    serials = numbers.min() > 10_000 and numbers.max() < 75_000 and not (numbers % 1).any()
    weekdays = len(numbers) > 20 and np.mean(numbers % 7 > 1) > 0.98
    return bool(serials and (weekdays or 4 <= steps.min() <= steps.max() < 3 * steps.min()))


def unwrapped(times: np.ndarray, cycle: np.timedelta64 | int) -> np.ndarray:
    """Labels that come round again, such as hours, counted on through each midnight."""
    later, earlier = times[1:] > times[:-1], times[1:] < times[:-1]
    for onward, back, sign in ((later, earlier, 1), (earlier, later, -1)):
        if onward.sum() >= 4 * back.sum():
            return times + sign * np.append(0, np.cumsum(back)) * cycle
    return times


def _days_if_enough(local: np.ndarray, utc: np.ndarray) -> np.ndarray:
    """Of distinct labels: their own calendar days, if no day has two times."""
    days = local.astype("datetime64[D]")
    return days if len(np.unique(days)) == len(np.unique(utc)) else utc


def _days(labels: list[str], codes: np.ndarray, date_order: str | None) -> np.ndarray:
    """The day of each row, where `codes` gives the row's label."""
    days = _dates.read_days(labels, codes, date_order, _dates.parse_period, UnclearTime)
    if not _dates.has_short_year(labels[0]):
        return days
    # Two-digit years that pass from 68 to 69 have not jumped a century.
    steps = np.diff(days)
    if len(jumps := np.flatnonzero(np.abs(steps) > 0.9 * _CENTURY)) == 1:
        early = (np.arange(len(days)) <= jumps[0]) == (days[jumps[0]] > days[jumps[0] + 1])
        if is_monotonic(mended := days - early * _CENTURY):
            return mended
    if not _dates.looks_dated(labels[0]) and not is_monotonic(days):
        raise UnclearTime(0, "could end in a year or a day; write the years in full")
    return days
