"""Fit a tail to one column of a table, and report its VaR and ES."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_level
from condrisk._progress import report
from condrisk._registry import TAILS
from condrisk.cli.tabular._columns import Columns, Outcome, check_output, report_settings
from condrisk.cli.tabular._models import named_tail, parse_levels
from condrisk.cli.tabular._series import read_series
from condrisk.engine.reports._tail import tail_report
from condrisk.engine.reports._warnings import recorded_warnings
from condrisk.errors import InputError
from condrisk.io._atomic import text_writer, write_all

_LEVELS = (0.975, 0.99, 0.999)
_MEASURES = {"var": "value_at_risk", "es": "expected_shortfall"}


@dataclass(frozen=True)
class TailJob:
    """The flags of `condrisk tail`."""

    column: str | None
    date: str | None
    kind: str
    tail: str | None
    threshold: dict[str, float | None]
    levels: Sequence[str]
    confidence: float
    seed: int

    def run(self, data: Path, reading: dict[str, Any], out: Path) -> Outcome:
        levels = parse_levels(self.levels) or _LEVELS
        check_level(self.confidence, "--confidence")
        has_threshold = any(value is not None for value in self.threshold.values())
        name = self.tail or ("gpd" if has_threshold else "auto")
        model = named_tail(name, self.seed, **self.threshold)
        file = out / "tail.html"
        check_output(file, data)
        columns = Columns(data, reading)
        in_time = name in TAILS and TAILS.entries[name].series
        with recorded_warnings() as doubts:
            series = read_series(columns, self.column, self.date, self.kind, in_time)
        report(f"Fitting a tail to {len(series.losses):,} losses")
        with recorded_warnings() as raised:
            model.fit(series.losses)
            estimates = self._estimates(model, levels, columns.notes)
        facts = {
            "column": series.column,
            "kind": series.kind,
            "reason": series.reason,
            "date": series.date,
            "losses": len(series.losses),
            "skipped_rows": series.skipped,
            "tail": name,
            "threshold": getattr(model, "threshold_", None),
            "exceedances": getattr(model, "n_exceedances_", None),
            "shape": getattr(model, "shape_", None),
            "confidence": self.confidence if "var_lower" in estimates else None,
            "seed": self.seed,
        }
        report("Drawing the report")
        notes = columns.remarks()
        page = tail_report(
            series.losses, model, estimates, report_settings(data, facts, notes, [*doubts, *raised])
        )
        write_all(out, {file.name: text_writer(page)})
        return Outcome(facts, {"estimates": estimates}, notes, [file])

    def _estimates(self, model: Any, levels: Sequence[float], notes: list[str]) -> pd.DataFrame:
        table: dict[str, Any] = {"level": levels}
        for short, measure in _MEASURES.items():
            table[short] = getattr(model, measure)(np.array(levels))
            if interval := getattr(model, f"{measure}_interval", None):
                bounds = [self._bounds(interval, level, notes) for level in levels]
                table[f"{short}_lower"], table[f"{short}_upper"] = zip(*bounds, strict=True)
        if self.tail and TAILS.entries[self.tail].series:
            notes.append("The figures are for the step after the last row.")
        if "var_lower" not in table:
            notes.append("This tail has no intervals; --tail gpd has.")
        frame = pd.DataFrame(table)
        if infinite := [name for name in table if np.isinf(frame[name]).any()]:
            notes.append(f"Infinite at some level, and so null in JSON: {', '.join(infinite)}.")
        return frame

    def _bounds(self, interval: Any, level: float, notes: list[str]) -> tuple[float, float]:
        try:
            return interval(level, self.confidence)
        except InputError as error:
            notes.append(f"No interval at {level:g}: {error}")
            return math.nan, math.nan
