"""The report of an XVA run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk.engine._spool import in_turn
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import FIGURES
from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports import _charts as charts
from condrisk.engine.reports._margin import margin_section
from condrisk.engine.reports._page import (
    Picture,
    ReportTable,
    Section,
    cell,
    label,
    render,
    setting,
)
from condrisk.scenarios._curves import Curve

_MOST_DRAWN = 20
_MOST_RATES = 24
_OPTIONAL = "scenario", "trade", "cause"
_AMOUNTS = "condrisk", "ore", "difference"
_NOTE = (
    "Errors are standard errors, and include those of the fitted margin and regressions. DVA and "
    "FBA are benefits and the other adjustments are costs. Each netting set is valued alone."
)
_CAPTIONS = {
    "changes": "Change from the base, with its paired error",
    "sensitivities": "the change ± its paired error",
    "by_trade": "Each trade's share",
    "alone": "Each trade alone",
    "whole_book": "With funding netted across the sets, and capital held against their joint loss",
    "book_shares": "Each netting set's share",
    "reconciliation": "Beside ORE's xva.csv, whose COLVA is shown as a cost",
}


def xva_report(
    results: Mapping[str, XVAResult],
    tables: Mapping[str, pd.DataFrame],
    study: MarginStudy | None,
    settings: Mapping[str, Any],
    origins: Mapping[str, Mapping[str, str]] | None = None,
) -> str:
    """The page: an overview, a section to each netting set, and any margin study.

    `tables` are the run's further ones, with their labels as columns. `origins` say, by netting
    set, where each term came from.
    """
    notes = [_NOTE]
    if len(results) > _MOST_DRAWN:
        notes.append(f"The {_MOST_DRAWN} netting sets with the highest peak EPE have charts.")
    brief = {name: (result.epe.max(), _today(result)["value"]) for name, result in results.items()}
    drawn = sorted(brief, key=lambda name: -brief[name][0])[:_MOST_DRAWN]
    summary = pd.DataFrame([values for _, values in brief.values()]).fillna(0.0)
    summary.index = pd.Index(list(results), name="netting_set")
    sections = [Section("Overview", notes, [ReportTable.of(summary)] if len(results) > 1 else [])]
    if "whole_book" in tables:
        whole = [_table(tables[kind], kind) for kind in ("whole_book", "book_shares")]
        sections.append(Section("The whole book", [], whole))
    for name, result in in_turn(results):
        own = [
            table
            for kind in ("reconciliation", "changes", "sensitivities", "by_trade")
            if kind in tables and len(rows := tables[kind][tables[kind].netting_set == name])
            for table in _narrow_tables(rows.drop(columns="netting_set"), kind)
        ]
        sections.append(_netting_set(name, result, own, name in drawn, (origins or {}).get(name)))
    if study is not None:
        sections.append(margin_section(study))
    return render("Valuation adjustments", sections, settings)


def _narrow_tables(frame: pd.DataFrame, kind: str) -> list[ReportTable]:
    """One to each risk, and the trades' shares apart from their figures alone."""
    if kind == "by_trade":
        alone = frame.filter(like="stand_alone_")
        shares = frame.drop(columns=alone.columns)
        alone = alone.rename(columns=lambda name: name.removeprefix("stand_alone_"))
        return [_table(shares, kind), _table(frame[["trade"]].join(alone), "alone")]
    if kind == "reconciliation":
        frame = frame.drop(columns=[name for name in _OPTIONAL if not frame[name].any()])
        amounts = {name: frame[name].map("{:z,.2f}".format) for name in _AMOUNTS}
        table = _table(frame.assign(**amounts), kind)
        return [replace(table, numeric=[name in amounts for name in frame])]
    if kind != "sensitivities":
        return [_table(frame, kind)]
    tables = []
    for (risk, unit), rows in frame.groupby(["risk", "unit"], sort=False):
        idle = [name for name in ("bucket", *FIGURES) if name in rows and not rows[name].any()]
        idle += [f"{name}_error" for name in idle] + ["held"] * bool(rows.held.all())
        table = _table(rows.drop(columns=["risk", "unit", *idle], errors="ignore"), kind)
        title = label(risk) + (f", for a rise of {unit}" if unit else "")
        tables.append(replace(table, caption=f"{title}: {table.caption}"))
    return tables


def _table(frame: pd.DataFrame, kind: str) -> ReportTable:
    frame = frame.dropna(axis="columns", how="all")
    if "measure" in frame:
        frame = frame.assign(measure=frame.measure.map(label))
    paired = [name for name in FIGURES if f"{name}_error" in frame]
    for name in paired:
        pairs = zip(frame[name], frame.pop(f"{name}_error"), strict=True)
        frame[name] = [_with_error(*pair) for pair in pairs]
    table = ReportTable.of(frame, _CAPTIONS[kind])
    return replace(
        table, numeric=[a or b in paired for a, b in zip(table.numeric, frame, strict=True)]
    )


def _with_error(value: float, error: float) -> str:
    return f"{cell(value)} ± {cell(float(f'{error:.2g}'))}" if value or error else "0"


def _today(result: XVAResult) -> pd.DataFrame:
    frame = result.to_frame().rename(columns={"error": "standard_error"})
    return frame.rename(index=label)


def _netting_set(
    name: str,
    result: XVAResult,
    tables: list[ReportTable],
    drawn: bool,
    origins: Mapping[str, str] | None,
) -> Section:
    n_dates, n_paths = result._exposure.shape
    margin = " and ".join(result.margins) or "none"
    note = f"{n_dates:,} dates and {n_paths:,} paths. Initial margin: {margin}."
    note += f" Basel EPE is {cell(result.basel_epe)}, and EEPE {cell(result.basel_eepe)}."
    pictures = [_profiles(result), *_fans(result)] if drawn else []
    terms = {
        term: _term(value, (origins or {}).get(term)) for term, value in vars(result.terms).items()
    }
    return Section(
        f"Netting set {name}", [note], [ReportTable.of(_today(result)), *tables], pictures, terms
    )


def _term(value: Any, origin: str | None) -> Any:
    if origin in (None, "default"):
        return value
    if isinstance(value, Curve) and len(value.rates) > _MOST_RATES:
        value = f"{len(value.rates)} rates, from {min(value.rates):.4g} to {max(value.rates):.4g}"
    return f"{setting(value)} ({origin})"


def _profiles(result: XVAResult) -> Picture:
    axes = charts.new_axes(charts.YEARS, "Exposure, deflated")
    for name, mean, error, colour in (
        ("EPE", result.epe, result.epe_error, charts.BLUE),
        ("ENE", result.ene, result.ene_error, charts.ORANGE),
    ):
        ends = mean + 1.96 * np.outer([-1, 1], error)
        charts.band(axes, result.times, mean, ends, f"{name}, with 95% band", colour)
    name = f"{100 * result.terms.pfe_level:g}% PFE"
    axes.plot(result.times, result.pfe, "--", color=charts.GREY, label=name)
    charts.from_zero(axes)
    return charts.picture(axes, "Exposure profiles")


def _fans(result: XVAResult) -> list[Picture]:
    captions = {
        "exposure": "Exposure",
        "margin_received": "Initial margin received",
        "margin_posted": "Initial margin posted",
        "cva": "CVA",
        "capital": "Economic capital",
    }
    pictures, paths = [], result._undeflated()
    for name, caption in captions.items():
        if name in paths and paths[name].any():
            axes = charts.new_axes(charts.YEARS, "Amount, not deflated")
            charts.fan(axes, result.times, paths[name])
            if name.startswith("margin"):
                charts.from_zero(axes)
            pictures.append(charts.picture(axes, caption))
    return pictures
