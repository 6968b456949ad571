"""The report of an XVA run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports import _charts as charts
from condrisk.engine.reports._margin import margin_section
from condrisk.engine.reports._page import Picture, ReportTable, Section, render

_MOST_DRAWN = 20
_NOTE = (
    "Errors are Monte Carlo standard errors, and leave out any bias of the regressions. DVA is a "
    "benefit and the other adjustments are costs. Each netting set is valued alone."
)


def xva_report(
    results: Mapping[str, XVAResult], study: MarginStudy | None, settings: Mapping[str, Any]
) -> str:
    """The page: an overview, a section to each netting set, and any margin study."""
    notes = [_NOTE]
    if len(results) > _MOST_DRAWN:
        notes.append(f"The {_MOST_DRAWN} netting sets with the highest peak EPE have charts.")
    drawn = sorted(results, key=lambda name: -results[name].epe.max())[:_MOST_DRAWN]
    summary = pd.DataFrame([_today(result)["value"] for result in results.values()])
    summary.index = pd.Index(list(results), name="netting_set")
    sections = [Section("Overview", notes, [ReportTable.of(summary)] if len(results) > 1 else [])]
    sections += [_netting_set(name, result, name in drawn) for name, result in results.items()]
    if study is not None:
        sections.append(margin_section(study))
    return render("Valuation adjustments", sections, settings)


def _today(result: XVAResult) -> pd.DataFrame:
    frame = result.to_frame().rename(columns={"error": "standard_error"})
    return frame.rename(index=lambda name: "Capital" if name == "capital" else name.upper())


def _netting_set(name: str, result: XVAResult, drawn: bool) -> Section:
    n_dates, n_paths = result.paths["exposure"].shape
    margin = " and ".join(result.margins) or "none"
    note = f"{n_dates:,} dates and {n_paths:,} paths. Initial margin: {margin}."
    pictures = [_profiles(result), *_fans(result)] if drawn else []
    terms = vars(result.terms)
    return Section(f"Netting set {name}", [note], [ReportTable.of(_today(result))], pictures, terms)


def _profiles(result: XVAResult) -> Picture:
    axes = charts.new_axes(charts.YEARS, "Exposure, deflated")
    for name, mean, error, colour in (
        ("EPE", result.epe, result.epe_error, charts.BLUE),
        ("ENE", result.ene, result.ene_error, charts.ORANGE),
    ):
        ends = mean + 1.96 * np.outer([-1, 1], error)
        charts.band(axes, result.times, mean, ends, f"{name}, with 95% band", colour)
    label = f"{100 * result.terms.pfe_level:g}% PFE"
    axes.plot(result.times, result.pfe, "--", color=charts.GREY, label=label)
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
    pictures = []
    for name, caption in captions.items():
        if name in result.paths and result.paths[name].any():
            axes = charts.new_axes(charts.YEARS, "Amount, not deflated")
            charts.fan(axes, result.times, result.paths[name])
            if name.startswith("margin"):
                charts.from_zero(axes)
            pictures.append(charts.picture(axes, caption))
    return pictures
