"""Backtest the forecasts in a table's columns, and write the report."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from condrisk._checks import check_choice, check_level
from condrisk._progress import report
from condrisk.cli.tabular._columns import Columns, Outcome, check_output, report_settings, words
from condrisk.cli.tabular._gaps import skip_unobserved
from condrisk.cli.tabular._kinds import check_outcomes, signs_in
from condrisk.cli.tabular._layout import arrange
from condrisk.cli.tabular._timeline import find_timeline, take_dates
from condrisk.engine.backtesting._backtest import backtest
from condrisk.engine.backtesting._compare import Comparison, compare_models
from condrisk.engine.backtesting._result import BacktestResult
from condrisk.engine.reports._backtest import backtest_report
from condrisk.engine.reports._warnings import recorded_warnings
from condrisk.errors import InputError
from condrisk.io._atomic import text_writer, write_all

_FORECAST = re.compile(r"\s*(var|es)[\s_(]*(?:(0?[.,]\d+|[5-9]\d(?:[.,]\d+)?)\s*%?\)?)?\s*", re.I)
_NUMERIC = ("--loss", "--pnl", "--var", "--es", "--compare-var", "--compare-es")


@dataclass(frozen=True)
class BacktestJob:
    """`names` maps each flag that names a column to what it was given."""

    names: dict[str, str | None]
    factors: Sequence[str]
    level: float | None
    seed: int = 0
    kind: str = "auto"

    def run(self, data: Path, reading: dict[str, Any], out: Path) -> Outcome:
        self._check_flags()
        file = out / "backtest.html"
        check_output(file, data)
        columns = Columns(data, reading)
        given = columns.take_given(self.names | {"--date": None})
        factors = columns.take_all(self.factors, "--factors")
        dated = take_dates(columns, self.names["--date"])
        names, level = self._complete(columns, given)
        with recorded_warnings() as doubts:
            numeric = {flag: names[flag] for flag in _NUMERIC if flag in names}
            skipped = skip_unobserved(columns, [*numeric.values(), *factors]).count
            timeline = find_timeline(columns, dated)
            rows, dates = arrange(columns, timeline, names.get("--path"))
            values = {flag: columns.numbers(name)[rows] for flag, name in numeric.items()}
            losses = self._losses(columns, names, values, given)
        names |= {"--date": timeline.name} if timeline.name else {}
        var, es = values["--var"], values.get("--es")
        known = {name: columns.numbers(name)[rows] for name in factors}
        report(f"Testing {losses.size:,} forecasts")
        with recorded_warnings() as raised:
            result = backtest(
                losses, var, es, level, factors=known or None, dates=dates, random_state=self.seed
            )
            comparison = _compare(losses, values, level)
        tables = _tables(result)
        if comparison is not None:
            better = {"a": names["--var"], "b": names["--compare-var"]}.get(comparison.better or "")
            shown = comparison.to_frame()[["score", "difference", "stderr", "stat", "pvalue"]]
            tables["comparison"] = shown.assign(better=better or "neither")
        used: dict[str, Any] = {
            flag[2:].replace("-", "_") + "_column": name for flag, name in names.items()
        }
        used |= {"factors": ", ".join(factors)} if factors else {}
        used |= {"skipped_rows": skipped}
        report("Drawing the report")
        notes = columns.remarks()
        chosen = used | {"level": level, "seed": self.seed}
        settings = report_settings(data, chosen, notes, [*doubts, *raised])
        page = backtest_report(result, losses, var, es, settings, dates, comparison)
        write_all(out, {file.name: text_writer(page)})
        facts = used | result.to_dict() | {"zone": result.traffic_light.zone}
        return Outcome(facts, tables, notes, [file])

    def _losses(
        self, columns: Columns, names: dict[str, str], values: dict[str, Any], given: dict[str, str]
    ) -> Any:
        """The outcomes as losses. `--loss` and `--pnl` state a sign, and `--kind` confirms it."""
        flag = "--loss" if "--loss" in names else "--pnl"
        kind = "losses" if flag == "--loss" else "returns"
        if self.kind == "auto":
            check_outcomes(names[flag], values[flag], kind, stated=flag in given)
        elif self.kind != kind:
            kind = self.kind
            columns.notes.append(f"Read {names[flag]!r} as {kind}, because --kind says so.")
        return values[flag] if kind == "losses" else -values[flag]

    def _check_flags(self) -> None:
        check_choice(self.kind, "--kind", ("auto", "losses", "returns"))
        if self.names["--pnl"] and self.kind == "losses":
            raise InputError("--pnl says that larger is better, and --kind losses that it is worse")
        if self.level is not None:
            check_level(self.level, "--level")
        if self.names["--loss"] and self.names["--pnl"]:
            raise InputError("give --loss or --pnl, not both")
        if self.names["--compare-es"] and not self.names["--compare-var"]:
            raise InputError("--compare-es needs --compare-var, the same model's VaR")

    def _complete(self, columns: Columns, given: dict[str, str]) -> tuple[dict[str, str], float]:
        """The column for each flag, with those not given found by name; and the level."""
        names = dict(given)
        if not {"--loss", "--pnl"} & names.keys():
            losses, gains = columns.named(("loss", "losses")), columns.named(("pnl", "pl"))
            if not losses and not gains:
                signs = {name: signs_in(name) for name in columns.free()}
                signs = {n: s for n, s in signs.items() if not {"var", "es"} & set(words(n))}
                losses = [name for name, own in signs.items() if "losses" in own]
                gains = [name for name, own in signs.items() if own == {"returns"}]
                losses += gains if losses else []
            flag = "--pnl" if gains and not losses else "--loss"
            names[flag] = columns.require(losses or gains, flag)
        if "--var" not in names:
            candidates = _forecasts(columns, "var", self.level) or columns.named(("margin",))
            names["--var"] = columns.require(candidates, "--var")
        level = self.level or _level_in(names["--var"])
        if level is None:
            raise InputError(f"give the level of {names['--var']!r}, such as --level 0.99")
        if self.level is None:
            columns.notes.append(f"Took level {level:g} from the name {names['--var']!r}.")
        found = {
            "--es": names.get("--es") or columns.infer(_forecasts(columns, "es", level), "--es"),
            "--path": names.get("--path") or columns.infer(columns.named(("path",)), "--path"),
        }
        names |= {flag: name for flag, name in found.items() if name is not None}
        if "--compare-es" in names and "--es" not in names:
            raise InputError("--compare-es needs --es, the first model's ES")
        for name in names.values():
            if not _fits(name, level):
                raise InputError(f"column {name!r} is named for another level than {level:g}")
        return names, level


def _compare(losses: Any, values: dict[str, Any], level: float) -> Comparison | None:
    if "--compare-var" not in values:
        return None
    es, rival_es = (
        (values["--es"], values["--compare-es"]) if "--compare-es" in values else (None, None)
    )
    return compare_models(losses, values["--var"], values["--compare-var"], es, rival_es, level)


def _level_in(name: str) -> float | None:
    """The level in a name such as var_0.99 or VaR 97.5%. Below a half, it is a tail's size."""
    match = _FORECAST.fullmatch(name)
    if match is None or match[2] is None:
        return None
    number = float(match[2].replace(",", "."))
    return round(number / 100, 12) if number > 1 else number if number >= 0.5 else None


def _fits(name: str, level: float | None) -> bool:
    named = _level_in(name)
    return level is None or named is None or math.isclose(named, level)


def _forecasts(columns: Columns, measure: str, level: float | None) -> list[str]:
    matches = filter(None, map(_FORECAST.fullmatch, columns.free()))
    return [m[0] for m in matches if m[1].lower() == measure and _fits(m[0], level)]


def _tables(result: BacktestResult) -> dict[str, pd.DataFrame]:
    parts = {"tests": result.to_frame(), "by_factor": result.by_factor()}
    if result.paths is not None:
        parts["by_date"] = result.by_date()
    return {
        name: frame.reset_index(drop=not any(frame.index.names)) for name, frame in parts.items()
    }
