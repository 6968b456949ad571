"""Small charts, one to a picture, so that they stack on a narrow screen.

Users' names go in the captions, where the browser has the fonts for them and nothing is parsed.
"""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, PercentFormatter, ScalarFormatter

from condrisk.engine.reports._page import Picture

BLUE, ORANGE, RED, GREY = "#1f5fa8", "#d1701c", "#b3202c", "#566074"
YEARS = "Years from today"


def new_axes(xlabel: str, ylabel: str) -> Axes:
    axes = Figure(figsize=(5, 3.5), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def picture(axes: Axes, caption: str) -> Picture:
    figure = axes.figure
    assert isinstance(figure, Figure)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        _shorten_ticks(axis)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160, metadata={"Software": None})
    return Picture(caption, base64.b64encode(png.getvalue()).decode())


def _shorten_ticks(axis: Axis) -> None:
    ends = np.abs(axis.get_view_interval())
    if axis.get_scale() == "log":
        steps = (1, 2, 5) if ends.max() < 200 * ends.min() else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    elif isinstance(axis.get_major_formatter(), ScalarFormatter) and 1e4 <= ends.max() < 1e15:
        axis.set_major_formatter(EngFormatter(sep=""))


def band(axes: Axes, x: Any, middle: Any, ends: Any, label: str, colour: str = BLUE) -> None:
    """A line inside the band between `ends`, a lower and an upper series."""
    axes.fill_between(x, *ends, color=colour, alpha=0.18, lw=0)
    axes.plot(x, middle, ".-", color=colour, lw=1.2, ms=3, label=label)


def fan(axes: Axes, x: Any, grid: np.ndarray) -> None:
    """The spread over the paths of a grid (dates, paths), and its mean."""
    for share, alpha in ((0.05, 0.15), (0.25, 0.3)):
        ends = np.quantile(grid, [share, 1 - share], axis=1)
        label = f"{share:.0%} to {1 - share:.0%} of paths"
        axes.fill_between(x, *ends, color=BLUE, alpha=alpha, lw=0, label=label)
    axes.plot(x, grid.mean(axis=1), ".-", color=BLUE, ms=3, label="mean")


def from_zero(axes: Axes) -> None:
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view()
    axes.set_ylim(bottom=0)


def as_breach_rates(axes: Axes, level: float | None) -> None:
    """Percentages from zero, with the rate that a VaR at `level` should have."""
    if level is not None:
        axes.axhline(1 - level, color="black", ls="--", lw=1, label="target")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    from_zero(axes)
