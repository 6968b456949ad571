"""Running a table command: progress while it works, then its outcome as text or JSON."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from condrisk._progress import printable, shown
from condrisk.cli._printing import amount, new_table, show, show_json, tell

if TYPE_CHECKING:
    import pandas as pd

    from condrisk.cli.tabular._columns import Outcome


def run(work: Callable[[], "Outcome"], as_json: bool) -> "Outcome":
    """Do the work and tell its warnings and notes. With `as_json`, print the whole outcome."""
    with warnings.catch_warnings(record=True) as caught, shown(outermost=False):
        outcome = work()
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    for label, lines in (("note", outcome.notes), ("warning", doubts)):
        for line in lines:
            tell(f"{label}: {line}")
    if as_json:
        tables = {name: frame.to_dict("records") for name, frame in outcome.tables.items()}
        rest = {"notes": outcome.notes, "warnings": doubts, "files": outcome.files}
        show_json(outcome.facts | tables | rest)
    return outcome


def show_outcome(outcome: "Outcome", *tables: str) -> None:
    """The facts, the named tables where there are any, and the files."""
    for name, value in outcome.facts.items():
        if value is not None and not isinstance(value, dict):
            print(f"{_heading(name)}: {_cell(value)}")
    for name in tables:
        if name in outcome.tables:
            _show_frame(outcome.tables[name])
    for path in outcome.files:
        print(printable(f"Wrote {path}"))


def _show_frame(frame: "pd.DataFrame") -> None:
    table = new_table(*map(_heading, frame.columns))
    for row in frame.to_dict("records"):
        table.add_row(*(repr(v) if name == "level" else _cell(v) for name, v in row.items()))
    show(table)


def _heading(name: str) -> str:
    spelled = {"var": "VaR", "es": "ES", "pvalue": "p-value", "pnl": "P&L"}
    text = " ".join(spelled.get(word, word) for word in name.split("_"))
    return printable(text[:1].upper() + text[1:])


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return printable(", ".join(map(str, value)))
    if isinstance(value, float):
        return "" if math.isnan(value) else amount(value)
    return "" if value is None else printable(str(value))
