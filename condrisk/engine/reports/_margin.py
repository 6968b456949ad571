"""The report of a margin study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from condrisk.engine.margin._study import MarginStudy
from condrisk.engine.reports import _charts as charts
from condrisk.engine.reports._page import Picture, Section, Table, cell, render

_COLOURS = {"learned": charts.BLUE, "polynomial": charts.ORANGE}


def margin_report(study: MarginStudy, settings: Mapping[str, Any]) -> str:
    return render("Dynamic initial margin", [margin_section(study)], settings)


def margin_section(study: MarginStudy) -> Section:
    model, cube = study.settings, study.cube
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


def _scores(study: MarginStudy) -> Table:
    width = 4 if study.settings.measure == "var" else 3
    headings = ["Method", "Breach rate", "Standard error", "Pinball loss"]
    rows = []
    for method in study.margins:
        score = study.score(method)
        rates = f"{score.breach_rate:.2%}", f"{score.breach_error:.2%}"
        rows.append([method, *rates, cell(score.pinball)][:width])
    return Table(headings[:width], rows, [False, True, True, True])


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
    model = study.settings
    charts.as_breach_rates(axes, model.level if model.measure == "var" else None)
    return charts.picture(axes, "Breach rate, with exact 95% bands")
