"""The picture of a margin study."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from condrisk.engine.margin._study import MarginStudy

_COLOURS = {"learned": "#1f5fa8", "polynomial": "#d1701c"}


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
    if study.settings.measure == "var":
        bottom.axhline(1 - study.settings.level, color="black", ls="--", lw=1, label="target")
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
