"""The report of a backtest, on one series or on a grid of dates and paths."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from scipy import stats

from condrisk.engine.backtesting._sample import read_aligned, read_losses
from condrisk.engine.reports import _charts as charts
from condrisk.engine.reports._page import Picture, ReportTable, Section, cell, render

_TESTS = {
    "kupiec": "Kupiec",
    "christoffersen": "Christoffersen",
    "independence": "Independence",
    "dynamic_quantile": "Dynamic quantile",
    "acerbi_szekely": "Acerbi-Szekely",
    "mcneil_frey": "McNeil-Frey",
}


def backtest_report(
    result: Any,
    losses: Any,
    var: Any,
    es: Any,
    settings: Mapping[str, Any],
    dates: Any = None,
    comparison: Any = None,
) -> str:
    """A page of the tests in `result`, the losses against their forecasts, and breach rates."""
    losses = read_losses(losses)
    forecasts = {
        name: read_aligned(given, name, losses.shape, losses)
        for name, given in (("VaR", var), ("ES", es))
        if given is not None
    }
    when = _positions(dates, len(losses))
    notes = [
        f"{result.breaches:,} of {result.n:,} losses ({result.breach_rate:.2%}) exceeded the "
        f"{100 * result.level:g}% VaR; the target is {100 * (1 - result.level):.3g}%.",
        f"Basel traffic light: {result.traffic_light}.",
        *_sample_notes(result),
        "A small p-value is evidence against the forecasts.",
    ]
    pictures = [_history(when, losses, forecasts), _by_date(result, when, losses, forecasts["VaR"])]
    sections = [Section("Tests", notes, _tables(result), pictures)]
    if by_factor := _by_factor(result):
        sections.append(Section("Breach rate by factor", pictures=by_factor))
    if comparison is not None:
        sections.append(_comparison(comparison))
    return render("Backtest", sections, settings)


def _sample_notes(result: Any) -> list[str]:
    notes = []
    if result.traffic_light.plus_factor is not None:
        notes.append(f"The plus factor is {result.traffic_light.plus_factor:.2f}.")
    if result.paths is not None:
        worth = f"{result.effective_n:,.0f} independent draws"
        notes.append(f"Errors are clustered by path: {result.paths:,} paths are worth {worth}.")
    if result.excluded:
        notes.append(f"{result.excluded:,} observations with no risk are left out.")
    return notes


def _tables(result: Any) -> list[ReportTable]:
    tests = result.to_frame().rename(index=_TESTS, columns={"stat": "statistic"})
    given = {"Pinball": result.pinball, "FZ": result.fz}
    scores = pd.DataFrame([{"score": name, **vars(s)} for name, s in given.items() if s])
    if not scores["note"].any():
        scores = scores.drop(columns="note")
    return [ReportTable.of(tests), ReportTable.of(scores, "Mean scores; lower is better")]


def _comparison(comparison: Any) -> Section:
    verdict = {"a": "The first model is better", "b": "The second model is better"}.get(
        comparison.better, "Neither model is shown to be better"
    )
    note = (
        f"{verdict} at the 5% level (Diebold-Mariano; {comparison.note}). The difference is the "
        "first model's mean score less the second's."
    )
    frame = comparison.to_frame()[["score", "difference", "stderr", "pvalue"]]
    return Section(
        "Comparison of two models", [note], [ReportTable.of(frame.reset_index(drop=True))]
    )


def _positions(dates: Any, n_dates: int) -> np.ndarray:
    """Dates or times for an axis; any other label gives way to its place in the order."""
    if dates is not None:
        given = np.asarray(dates)
        if given.dtype.kind in "fiuM":
            return given
        with suppress(ValueError, TypeError):
            return pd.to_datetime(given, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    return np.arange(1, n_dates + 1)


def _dated_axes(when: np.ndarray, ylabel: str) -> Axes:
    axes = charts.new_axes("Date" if when.dtype.kind == "M" else "Time", ylabel)
    if when.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return axes


def _history(when: np.ndarray, losses: np.ndarray, forecasts: Mapping[str, np.ndarray]) -> Picture:
    axes = _dated_axes(when, "Loss")
    if losses.ndim == 2:
        charts.fan(axes, when, losses)
    else:
        breached = losses > forecasts["VaR"]
        axes.plot(when, losses, ".", color=charts.BLUE, ms=2, alpha=0.6, label="loss")
        axes.plot(when[breached], losses[breached], "x", color=charts.RED, label="breach", zorder=3)
    for (name, forecast), colour in zip(forecasts.items(), (charts.ORANGE, "black"), strict=False):
        mean = forecast.reshape(len(when), -1).mean(axis=1)
        axes.plot(when, mean, color=colour, lw=0.9, label=name + ", mean" * (losses.ndim == 2))
    return charts.picture(axes, "Losses and forecasts")


def _by_date(result: Any, when: np.ndarray, losses: np.ndarray, var: np.ndarray) -> Picture:
    if losses.ndim == 1:
        live = (losses != 0) | (var != 0)
        return _running_count(when, losses > var, live, result.level)
    table = result.by_date()
    if len(table) != len(when):  # rows that share a label are pooled
        when = _positions(table.index, len(table))
    axes = _dated_axes(when, "Paths breached")
    charts.band(axes, when, table["rate"], (table["lower"], table["upper"]), "rate, with 95% band")
    charts.as_breach_rates(axes, result.level)
    return charts.picture(axes, "Breach rate by date")


def _running_count(
    when: np.ndarray, breached: np.ndarray, live: np.ndarray, level: float
) -> Picture:
    axes = _dated_axes(when, "Breaches so far")
    law = stats.binom(live.cumsum(), 1 - level)
    label = "95% band of a correct VaR"
    axes.fill_between(when, *law.interval(0.95), color=charts.GREY, alpha=0.18, lw=0, label=label)
    axes.plot(when, law.mean(), "--", color="black", lw=1, label="target")
    axes.step(when, breached.cumsum(), where="post", color=charts.BLUE, label="observed")
    return charts.picture(axes, "Breaches over time")


def _by_factor(result: Any) -> list[Picture]:
    table = result.by_factor()
    pictures = []
    for name, rows in table.groupby("factor", sort=False):
        axes = charts.new_axes("Bucket, by its highest value", "Breach rate")
        buckets = np.arange(1, len(rows) + 1)
        ends = rows["lower"], rows["upper"]
        charts.band(axes, buckets, rows["rate"], ends, "rate, with 95% band")
        axes.set_xticks(buckets, [cell(high) for high in rows["high"]])
        charts.as_breach_rates(axes, result.level)
        pictures.append(charts.picture(axes, str(name)))
    return pictures
