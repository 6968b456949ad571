"""Dates, periods and times of day as they are spelled in cells."""

import datetime
import re
from collections.abc import Callable

import numpy as np

_MONTHS = [
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
]  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_HOURS_AHEAD = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "hkt": 8,
    "sgt": 8, "jst": 9, "aest": 10, "aedt": 11, "et": -5, "est": -5, "edt": -4, "cst": -6,
    "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_TIME = (
    r"(?:(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?P<packed>\d{6})"
    r"|(?P<hour>\d\d?)(?=\s*[ap]m|-[ap]m))[-\s]*?(?P<half>[ap]m)?"
    rf"\s*(?P<zone>{'|'.join(_HOURS_AHEAD)})?\s*(?:(?P<ahead>[-+]\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?:\s+(?:utc|[a-z]+/[a-z_]+))?$"
)
_CLOCK = re.compile(rf"(?:(?<=\d)[t_]|,?\s+){_TIME}")
_YEAR_AFTER_CLOCK = re.compile(r"( \d\d:\d\d:\d\d(?: [a-z]+| [-+]\d{4})?)( \d{4})$")
_CLOCK_ALONE = re.compile(_TIME)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)日?")
_COMPACT = re.compile(r"((?:19|2[012])\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_YEAR, _GAP = r"(?P<year>\d{4}|\d\d)", r"[-/.,\s]"
_NAMED = [
    re.compile(f"{_DAY}{_GAP}*{_MONTH}{_GAP}*{_YEAR}"),
    re.compile(f"{_MONTH}{_GAP}*{_DAY}{_GAP}+{_YEAR}"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}*{_MONTH}{_GAP}*{_DAY}"),
]
_FULL_YEAR = r"(?P<year>[12]\d{3})"
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"{_FULL_YEAR}(?:[-/年]|[-\s]?m)(?P<month>\d\d?)月?",
        rf"(?P<month>\d\d?)[-/]{_FULL_YEAR}",
        rf"{_MONTH}{_GAP}*'?{_YEAR}",
        rf"{_YEAR}{_GAP}*{_MONTH}",
        rf"{_YEAR}[-/.:\s]?(?P<unit>[qh])(?P<part>[1-4])",
        rf"(?P<unit>[qh])(?P<part>[1-4])[-/.'\s]*{_YEAR}",
        rf"(?P<part>[1-4])(?P<unit>[qh])[-/.'\s]*{_YEAR}",
        rf"{_FULL_YEAR}[-\s]?(?P<unit>w)(?P<part>\d\d?)",
    )
]


def parse_date(cell: str, order: str) -> datetime.date | None:
    """The day a cell names, with `order` ("dmy" or "mdy") settling 01/02/2024; else None."""
    text = _day_part(cell)
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _day(match[1], int(match[2]), int(match[3]))
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return _day(match[3], int(month), int(day))
    for pattern in _NAMED:
        if match := pattern.fullmatch(text):
            return _day(match["year"], month_number(match["month"]), int(match["day"]))
    return None


def parse_period(cell: str, order: str) -> datetime.date | None:
    """As `parse_date`, or the first day of a week, month, quarter or half year."""
    if day := parse_date(re.sub(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "", cell), order):
        return day
    match = next(filter(None, (pattern.fullmatch(cell.lower()) for pattern in _PERIODS)), None)
    if match is None:
        return None
    if "month" in match.groupdict():
        return _day(match["year"], month_number(match["month"]), 1)
    before = int(match["part"]) - 1
    if match["unit"] == "w":
        return datetime.date(int(match["year"]), 1, 1) + datetime.timedelta(min(7 * before, 364))
    return _day(match["year"], 1 + before * (3 if match["unit"] == "q" else 6), 1)


def month_number(text: str) -> int:
    """1 to 12 for a month's number or English name, and 0 for any other word."""
    if text.isdecimal():
        return int(text)
    months = (k for k, name in enumerate(_MONTHS, 1) if name.startswith(text.lower()))
    return next(months, 0) if len(text) >= 3 else 0


def read_days(
    labels: list[str],
    codes: np.ndarray,
    date_order: str | None,
    parse: Callable[[str, str], datetime.date | None],
    refusal: Callable[[int, str], Exception],
) -> np.ndarray:
    """The day of each row, where `codes` gives its label. Day and month are never guessed."""
    readings = [
        np.array([parse(label, order) for label in labels], "datetime64[D]")[codes]
        for order in ([date_order] if date_order else ["dmy", "mdy"])
    ]
    days = min(readings, key=lambda reading: np.isnat(reading).sum())
    if (bad := np.isnat(days)).any():
        wanted = "a date such as 2024-01-31"
        if looks_dated(labels[codes[bad.argmax()]]):
            wanted = "in the column's order of day and month (--date-order)"
        others = f" (and {bad.sum() - 1:,} more in this column)" if bad.sum() > 1 else ""
        raise refusal(int(bad.argmax()), f"is not {wanted}{others}")
    differ = readings[0] != readings[-1]
    if differ.any() and not any(np.isnat(reading).any() for reading in readings):
        advice = "could be day first or month first; give --date-order dmy or mdy"
        raise refusal(int(differ.argmax()), advice)
    return days


def split_clock(cell: str) -> tuple[str, int, int]:
    """The day as spelled, the microseconds since midnight, and the minutes ahead of UTC."""
    match = _CLOCK.search(text := _YEAR_AFTER_CLOCK.sub(r"\2\1", cell.lower()))
    return (text, 0, 0) if match is None else (text[: match.start()], *_clock(match))


def parse_clock(cell: str) -> int | None:
    """The microseconds since midnight, if the cell holds a time of day and no date."""
    match = _CLOCK_ALONE.match(cell.lower())
    if match is None or match["packed"]:
        return None
    since, ahead = _clock(match)
    return since - ahead * 60_000_000


def looks_timed(cell: str) -> bool:
    """Whether a cell is a date, a period or a time of day."""
    return bool(parse_period(cell, "dmy") or parse_date(cell, "mdy")) or (
        parse_clock(cell) is not None
    )


def _clock(match: re.Match[str]) -> tuple[int, int]:
    packed = match["packed"] or "000000"
    hour = int(match["h"] or match["hour"] or packed[:2])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    seconds = float((match["s"] or packed[4:]).replace(",", "."))
    seconds += 3600 * hour + 60 * int(match["m"] or packed[2:4])
    ahead = 60 * _HOURS_AHEAD.get(match["zone"], 0)
    if offset := match["ahead"]:
        ahead = 60 * int(offset) + int(offset[0] + (match["minutes"] or "0"))
    return round(1e6 * seconds), ahead


def looks_dated(cell: str) -> bool:
    return bool(parse_date(cell, "dmy") or parse_date(cell, "mdy"))


def has_short_year(cell: str) -> bool:
    return re.search(r"\d{4}", _day_part(cell)) is None


def _day_part(cell: str) -> str:
    return _CLOCK.sub("", _WEEKDAY.sub("", _YEAR_AFTER_CLOCK.sub(r"\2\1", cell.lower())))


def _day(year: str, month: int, day: int) -> datetime.date | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), month, day)
    except ValueError:
        return None
