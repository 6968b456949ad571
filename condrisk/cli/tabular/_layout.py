"""The order in which a table's rows form a series in time, or a grid of dates and paths."""

import numpy as np

from condrisk.cli.tabular._columns import Columns
from condrisk.cli.tabular._timeline import Timeline, mostly_falls
from condrisk.errors import InputError


def arrange(
    columns: Columns, timeline: Timeline, path: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Row numbers shaped (dates,) or (dates, paths), and the dates, oldest first."""
    when = timeline.times
    if when is None:
        timeline.require_order()
        if path is not None:
            raise InputError(f"paths in {path!r} need dates too; choose a column with --date")
        return timeline.order(), None
    if when.dtype.kind == "m":
        when = when / np.timedelta64(1, "h")
    dates, row = np.unique(when, return_inverse=True)
    if path is not None:
        return _grid(dates, row, np.asarray(columns.table.text(path), dtype=str)), dates
    if len(dates) < len(when) and not timeline.certain and not mostly_falls(when):
        columns.notes.append(f"{timeline.name!r} has repeats, so the rows keep the file's order.")
        return np.arange(len(when)), None
    timeline.check_distinct("keep one row for each date, or name the column of paths with --path")
    return timeline.order(), dates


def _grid(dates: np.ndarray, row: np.ndarray, labels: np.ndarray) -> np.ndarray:
    paths, column = np.unique(labels, return_inverse=True)
    cells = row * len(paths) + column
    order = np.argsort(cells)
    # Never allocate dates x paths: with the wrong column for paths, that is rows squared.
    wrong = np.flatnonzero(cells[order] != np.arange(len(cells)))
    if not wrong.size and len(cells) == len(dates) * len(paths):
        return order.reshape(len(dates), len(paths))
    first = int(wrong[0]) if wrong.size else len(cells)
    repeated = first < len(cells) and cells[order[first]] < first
    i, j = divmod(first - 1 if repeated else first, len(paths))
    raise InputError(
        f"path {str(paths[j])!r} has {'more than one' if repeated else 'no'} row at {dates[i]}; "
        "every path needs exactly one row for each date, with its loss and forecasts"
    )
