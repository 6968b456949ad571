"""A series of losses from one column of losses, returns or prices."""

import re
from dataclasses import dataclass

import numpy as np

from condrisk._checks import check_choice
from condrisk.cli.tabular._columns import Columns, words
from condrisk.errors import InputError

_WORDS = {
    "losses": {"loss", "losses", "claim", "claims", "severity"},
    "returns": {"return", "returns", "ret", "logreturn", "pnl", "pl", "profit", "gain", "gains"},
    "prices": {"price", "prices", "close", "adjclose", "nav", "spot"},
}
_MEANING = {
    "losses": "a larger number is worse",
    "returns": "the loss is minus the return",
    "prices": "the loss is the fall from the previous price, as a fraction of it",
}
# Independent losses are far below this; a random walk of 100 steps is nearly always above it.
_WANDERING = 0.8


@dataclass(frozen=True)
class LossSeries:
    """Losses in date order, the columns they came from, and why they were read as `kind`."""

    losses: np.ndarray
    column: str
    kind: str
    reason: str
    date: str | None


def read_series(columns: Columns, column: str | None, date: str | None, kind: str) -> LossSeries:
    """Losses in date order. Every assumption goes to the notes of `columns`."""
    check_choice(kind, "--kind", ("auto", *_WORDS))
    given = columns.take_given({"--column": column, "--date": date})
    date = given.get("--date") or columns.infer_date()
    column = given.get("--column") or columns.require(_candidates(columns), "--column")
    values = columns.numbers(column)
    if date is not None:
        values = values[columns.time_order(date)]
    kind, reason = _guess_kind(column, values) if kind == "auto" else (kind, "--kind says so")
    change = "" if reason.startswith("--kind") else " Use --kind to change that."
    columns.notes.append(f"Read {column!r} as {kind}, because {reason}: {_MEANING[kind]}.{change}")
    if kind == "prices":
        _check_prices(columns, column, date)
        values = 1 - values[1:] / values[:-1]
    return LossSeries(-values if kind == "returns" else values, column, kind, reason, date)


def _candidates(columns: Columns) -> list[str]:
    """A telling name comes first, so that a bad cell there is reported and not stepped round."""
    free = columns.free()
    return [name for name in free if _kinds_in(name)] or columns.free("number") or free


def _kinds_in(name: str) -> list[str]:
    plain = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name).casefold()
    plain = re.sub(r"\bp\s*[&/]\s*l\b|profit\W*(and)?\W*loss", "pnl", plain)
    return [kind for kind, known in _WORDS.items() if known & set(words(plain))]


def _guess_kind(name: str, values: np.ndarray) -> tuple[str, str]:
    if len(kinds := _kinds_in(name)) == 1:
        return kinds[0], "its name says so"
    if values.min() < 0:
        # The sign picks which tail is measured, and the values cannot tell.
        raise InputError(
            f"column {name!r} has negative values, and its name does not say whether they are good "
            "or bad; add --kind losses (larger is worse) or --kind returns (larger is better)"
        )
    steps, spread = np.diff(values), values.var()
    if values.min() > 0 and steps.size and np.mean(steps**2) < 2 * (1 - _WANDERING) * spread:
        if (steps >= 0).all() or (steps <= 0).all():
            return "losses", "it is positive and sorted by size"
        return "prices", "it is positive and each value is close to the one before"
    return "losses", "it is never negative and does not move like a price"


def _check_prices(columns: Columns, column: str, date: str | None) -> None:
    prices = columns.numbers(column)
    if (prices <= 0).any():
        row = int(np.argmax(prices <= 0))
        raise InputError(
            f"prices must be positive, but {column!r} is {prices[row]:g} in data row {row + 1}; "
            "if these are not prices, use --kind losses or --kind returns"
        )
    if len(prices) < 2:
        raise InputError(f"{column!r} has one price, and a loss takes two")
    if date is None:
        columns.notes.append("With no date column, the first row is taken as the oldest.")
        return
    dates, counts = np.unique(columns.times(date), return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{date!r} has {dates[counts.argmax()]} {counts.max()} times, so the prices are not "
            "one series; keep one price for each date"
        )
