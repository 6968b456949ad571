"""The report of a margin study, and its picture as a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter
from scipy import stats

from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports import _charts as charts
from condrisk.engine.reports._page import Picture, ReportTable, Section, cell, render

_COLOURS = {"learned": charts.BLUE, "polynomial": charts.ORANGE}


def margin_report(study: MarginStudy, settings: Mapping[str, Any]) -> str:
    return render("Dynamic initial margin", [margin_section(study)], settings)


def margin_section(study: MarginStudy) -> Section:
    """Both methods' scores and charts, for this report and that of an XVA run."""
    model, cube = study.model, study.cube
    aim = (
        f"The target breach rate is {100 * (1 - model.level):.3g}%; lower pinball loss is better."
        if model.measure == "var"
        else "An ES has no target breach rate."
    )
    note = (
        f"Both methods were fitted on {cube.n_paths:,} paths and are scored on "
        f"{study.tested.sum():,} test paths. {aim} Amounts are not deflated."
    )
    values = charts.new_axes(charts.YEARS, "Value")
    charts.fan(values, cube.times, cube.values)
    pictures = [
        _margin_fan(study),
        _breach_rates(study),
        charts.picture(values, "Value of the netting set, before collateral"),
    ]
    facts = {"factors": list(cube.factors)} | ({"trades": cube.trades} if cube.trades else {})
    return Section(study.title, [note], [_scores(study)], pictures, facts)


def _scores(study: MarginStudy) -> ReportTable:
    width = 4 if study.model.measure == "var" else 3
    headings = ["Method", "Breach rate", "Standard error", "Pinball loss"]
    rows = []
    for method in study.margins:
        score = study.score(method)
        rates = f"{score.breach_rate:.2%}", f"{score.breach_error:.2%}"
        rows.append([method, *rates, cell(score.pinball)][:width])
    return ReportTable(headings[:width], rows, [False, True, True, True])


def _margin_fan(study: MarginStudy) -> Picture:
    axes = charts.new_axes(charts.YEARS, "Initial margin")
    charts.fan(axes, study.times, study.margins["learned"])
    polynomial = study.margins["polynomial"].mean(axis=1)
    axes.plot(study.times, polynomial, color=charts.ORANGE, label="polynomial method, mean")
    charts.from_zero(axes)
    return charts.picture(axes, "Learned margin")


def _breach_rates(study: MarginStudy) -> Picture:
    axes = charts.new_axes(charts.YEARS, "Test paths breached")
    n_paths = int(study.tested.sum())
    for method, margin in study.margins.items():
        counts = (study.losses > margin)[:, study.tested].sum(axis=1)
        bands = [stats.binomtest(int(count), n_paths).proportion_ci() for count in counts]
        series = np.vstack([counts / n_paths, np.transpose(bands)])
        # A date with no P&L cannot be breached, so it is no evidence.
        series[:, ~study.losses.any(axis=1)] = np.nan
        charts.band(axes, study.times, series[0], series[1:], method, _COLOURS[method])
    model = study.model
    charts.as_breach_rates(axes, model.level if model.measure == "var" else None)
    return charts.picture(axes, "Breach rate, with exact 95% bands")


def plot_margin(study: MarginStudy, title: str, path: Path) -> None:
    """Write a PNG of the margin's spread over paths, above the breach rate by date."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    times, table = study.times, study.by_date()
    low, high = np.quantile(study.margins["learned"], [0.05, 0.95], axis=1)
    top.fill_between(
        times, low, high, color=_COLOURS["learned"], alpha=0.15, label="learned, 5% to 95% of paths"
    )
    for method, colour in _COLOURS.items():
        top.plot(times, table[f"{method}_margin"], color=colour, label=f"{method}, mean")
        label = f"{method}, {study.score(method).breach_rate:.2%} overall"
        bottom.plot(times, table[f"{method}_breach_rate"], ".-", color=colour, label=label)
    if study.model.measure == "var":
        bottom.axhline(1 - study.model.level, color="black", ls="--", lw=1, label="target")
    top.set_title(title, parse_math=False)
    top.set_ylabel("Initial margin")
    top.yaxis.set_major_formatter(EngFormatter())
    bottom.set(xlabel="Years from today", ylabel="Test paths breached")
    bottom.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (top, bottom):
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, format="png", dpi=130)
