"""A series of losses from one column of losses, returns or prices."""

from dataclasses import dataclass

import numpy as np

from condrisk._checks import check_choice
from condrisk.cli.tabular._columns import Columns, warn, words
from condrisk.cli.tabular._gaps import skip_unobserved
from condrisk.cli.tabular._kinds import KINDS, hints_at_prices, infer_kind, kinds_in
from condrisk.cli.tabular._row_labels import row_labels
from condrisk.cli.tabular._timeline import Timeline, find_timeline, take_dates, time_columns
from condrisk.errors import InputError

_MEANING = {
    "losses": "a larger number is worse",
    "returns": "the loss is minus the return, in the column's own unit",
    "prices": "the loss is the fall from the previous price, as a fraction of it",
}
# No run of holidays is this many of the series' usual steps.
_LONGEST_STEP = 10


@dataclass(frozen=True)
class LossSeries:
    """Losses in date order, the columns they came from, and why they were read as `kind`."""

    losses: np.ndarray
    column: str
    kind: str
    reason: str
    date: str | None
    skipped: int


def read_series(
    columns: Columns, column: str | None, date: str | None, kind: str, in_time: bool
) -> LossSeries:
    """Losses in date order, which must be known for prices or if the model is `in_time`.

    Every assumption goes to the notes of `columns`.
    """
    check_choice(kind, "--kind", ("auto", *KINDS))
    column = None if column is None else columns.take(column, "--column")
    dated = take_dates(columns, date)
    column = column or columns.require(_candidates(columns), "--column")
    skipped = skip_unobserved(columns, [column])
    values = columns.numbers(column)
    timeline = find_timeline(columns, dated)
    order = timeline.order()
    values, reason = values[order], "--kind says so"
    if kind == "auto":
        kind, reason = infer_kind(column, values, timeline.times is not None)
    change = "" if reason.startswith("--kind") else " Use --kind to change that."
    columns.notes.append(f"Read {column!r} as {kind}, because {reason}: {_MEANING[kind]}.{change}")
    if kind == "prices":
        _check_prices(columns, column, timeline)
        values = _falls(columns, values, skipped.places[order], columns.table.lines[order])
    elif in_time:
        timeline.require_order()
    losses = -values if kind == "returns" else values
    return LossSeries(losses, column, kind, reason, timeline.name, skipped.count)


def _candidates(columns: Columns) -> list[str]:
    """A telling name comes first, so that a bad cell there is reported and not stepped round."""
    labels = {*time_columns(columns), *row_labels(columns)}
    free = [name for name in columns.free() if name not in labels] or columns.free()
    named = [name for name in free if kinds_in(name) and "time" not in words(name)]
    numeric = [name for name in free if columns.table.kind(name) == "number"]
    hinted = [name for name in numeric if hints_at_prices(name)]
    # "SPX Index" beside "EURUSD" is no likelier for its name.
    hinted = [] if any("index" in words(name) for name in hinted) else hinted
    return named or hinted or numeric or free


def _check_prices(columns: Columns, column: str, timeline: Timeline) -> None:
    prices = columns.numbers(column)
    if (prices <= 0).any():
        raise columns.table.cell_fault(
            column,
            int(np.argmax(prices <= 0)),
            "is no price, as prices must be positive; blank it if it means no value, or if these "
            "are not prices, use --kind losses or --kind returns",
        )
    if len(prices) < 2:
        raise InputError(f"{column!r} has one price, and a loss takes two")
    timeline.check_distinct("the prices are not one series; keep one price for each date")
    timeline.require_order()


def _falls(
    columns: Columns, prices: np.ndarray, places: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """Each fall from the last price seen, but none across a long run of skipped rows."""
    falls = 1 - prices[1:] / prices[:-1]
    steps = np.diff(places)
    steps = steps if (steps > 0).all() else -steps
    if (steps < 0).any():
        # Rows in no order do not show where the skipped ones fall.
        if np.ptp(places) >= len(places):
            columns.notes.append("A loss across skipped rows runs from the last price before them.")
        return falls
    long = steps > _LONGEST_STEP * np.median(steps)
    if bridged := int(((steps > 1) & ~long).sum()):
        columns.notes.append(
            f"{bridged:,} loss(es) run across skipped rows, from the last price before them; the "
            f"longest spans {steps[~long].max() - 1}."
        )
    if long.any():
        k = int(steps.argmax())
        warn(
            f"left out {long.sum():,} change(s) of price across a long gap, as no loss of one "
            f"step; the longest spans {steps[k] - 1:,} rows, between {columns.table.unit}s "
            f"{lines[k]} and {lines[k + 1]}"
        )
    return falls[~long]
