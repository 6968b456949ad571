"""The picture of a sample's tail diagnostics."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from condrisk.learners.tails._diagnostics import TailDiagnostics

_DATA, _FIT = "#1f5fa8", "#d1701c"


def plot_diagnostics(result: "TailDiagnostics") -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    (excess, stability), (hill, qq) = figure.subplots(2, 2)
    figure.suptitle(
        f"Generalised Pareto tail of {result.n_exceedances:,} losses above {result.threshold:.6g}: "
        f"shape {result.shape:.3g}, scale {result.scale:.3g}"
    )
    _mean_excess(excess, result)
    for axes, table, title in (
        (stability, result.shape_stability, "Shape stability"),
        (hill, result.hill, "Hill estimate"),
    ):
        axes.set(title=title, xlabel="Exceedances", ylabel="Shape")
        if table.empty:
            axes.text(0.5, 0.5, "No usable threshold", ha="center", transform=axes.transAxes)
            continue
        _band(axes, table, "n_exceedances", result.confidence)
        axes.axvline(result.n_exceedances, color="black", ls=":", lw=1)
        axes.axhline(result.shape, color=_FIT, lw=1)
        axes.set_xscale("log")
    qq.plot(result.qq["fitted"], result.qq["fitted"], color=_FIT, lw=1)
    qq.plot(result.qq["fitted"], result.qq["observed"], ".", color=_DATA)
    qq.set(title="Quantiles above the threshold", xlabel="Fitted loss", ylabel="Observed loss")
    return figure


def _mean_excess(axes: Axes, result: "TailDiagnostics") -> None:
    _band(axes, result.mean_excess, "threshold", result.confidence)
    axes.axvline(result.threshold, color="black", ls=":", lw=1, label="threshold")
    if result.shape < 1:
        ends = np.array([result.threshold, result.mean_excess["threshold"].max()])
        line = (result.scale + result.shape * (ends - result.threshold)) / (1 - result.shape)
        axes.plot(ends, line, color=_FIT, lw=1, label="fit")
    axes.set(title="Mean excess", xlabel="Threshold", ylabel="Mean excess")
    axes.legend(frameon=False)


def _band(axes: Axes, table: pd.DataFrame, x: str, confidence: float) -> None:
    label = f"{100 * confidence:g}% band"
    axes.fill_between(table[x], table["lower"], table["upper"], fc=_DATA, alpha=0.15, label=label)
    axes.plot(table[x], table["estimate"], ".-", color=_DATA, lw=1, ms=3, label="sample")
