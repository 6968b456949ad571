"""Dates as they are spelled in cells."""

import datetime
import re

_MONTHS = [
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
]  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(r"(t|,?\s+)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[-+][\d:]+)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_COMPACT = re.compile(r"((?:19|2[012])\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_YEAR, _GAP = r"(?P<year>\d{4}|\d\d)", r"[-/.,\s]"
_NAMED = [
    re.compile(f"{_DAY}{_GAP}*{_MONTH}{_GAP}*{_YEAR}"),
    re.compile(f"{_MONTH}{_GAP}*{_DAY}{_GAP}+{_YEAR}"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}*{_MONTH}{_GAP}*{_DAY}"),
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
            months = (k for k, name in enumerate(_MONTHS, 1) if name.startswith(match["month"]))
            return _day(match["year"], next(months, 0), int(match["day"]))
    return None


def looks_dated(cell: str) -> bool:
    return bool(parse_date(cell, "dmy") or parse_date(cell, "mdy"))


def has_short_year(cell: str) -> bool:
    return re.search(r"\d{4}", _day_part(cell)) is None


def _day_part(cell: str) -> str:
    return _CLOCK.sub("", _WEEKDAY.sub("", cell.lower()))


def _day(year: str, month: int, day: int) -> datetime.date | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), month, day)
    except ValueError:
        return None
