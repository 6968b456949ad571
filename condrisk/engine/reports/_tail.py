"""The report of a tail fitted to one sample."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_vector
from condrisk.engine.reports._charts import BLUE, ORANGE, band, new_axes, picture
from condrisk.engine.reports._page import Picture, ReportTable, Section, cell, render
from condrisk.errors import CondriskWarning, InputError
from condrisk.learners.tails import GARCHTail, tail_diagnostics

_TAIL_SHARE = 0.2
_MOST_POINTS = 400


def tail_report(
    losses: Any, model: Any, estimates: pd.DataFrame, settings: Mapping[str, Any]
) -> str:
    """A page of `estimates`, the fitted `model` against `losses`, and threshold diagnostics."""
    sample = np.sort(check_vector(losses, "losses"))
    note = (
        f"{type(model).__name__} on {sample.size:,} losses, from {cell(sample[0])} to "
        f"{cell(sample[-1])}. A loss is positive and a gain negative."
    )
    if isinstance(model, GARCHTail):
        note += " The fit is for the next step, so it need not follow the whole sample."
    pictures = [_against_sample(sample, model, estimates), _histogram(sample)]
    sections = [Section("Estimates", [note], [ReportTable.of(estimates)], pictures)]
    return render("Tail of the losses", [*sections, _diagnostics(sample, model)], settings)


def _against_sample(sample: np.ndarray, model: Any, estimates: pd.DataFrame) -> Picture:
    count = max(round(_TAIL_SHARE * sample.size), min(sample.size, 10))
    ranks = np.unique(np.rint(np.geomspace(1, count, _MOST_POINTS)).astype(int))
    chances = ranks / (sample.size + 1)
    axes = new_axes("Chance of a larger loss", "Loss")
    axes.plot(chances, sample[-ranks], ".", color=BLUE, ms=4, label="sample")
    levels = estimates.get("level", estimates.index if estimates.index.name == "level" else [])
    rarest = min([chances[0], *(1 - level for level in levels)])
    grid = np.geomspace(rarest, chances[-1], 60)
    axes.plot(grid, _quantiles(model, 1 - grid), color=ORANGE, label="fitted VaR")
    axes.set_xscale("log")
    axes.invert_xaxis()
    return picture(axes, "The fitted tail against the sample")


def _quantiles(model: Any, levels: np.ndarray) -> np.ndarray:
    """NaN where the model gives none. Nobody asked for these levels, so they raise no warning."""
    quantiles = np.full(levels.size, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CondriskWarning)
        for index, level in enumerate(levels):
            with suppress(InputError):
                quantiles[index] = model.value_at_risk(float(level))
    return quantiles


def _histogram(sample: np.ndarray) -> Picture:
    axes = new_axes("Loss", "Count")
    low, high = sample[[0, -1]]
    spare = max(high - low, 1e-6 * abs(high)) / 100 or 0.5
    axes.hist(sample, bins=60, range=(low - spare, high + spare), color=BLUE, log=True)
    axes.locator_params(axis="x", nbins=5)
    return picture(axes, "The whole sample")


def _diagnostics(sample: np.ndarray, model: Any) -> Section:
    heading = "Threshold diagnostics"
    try:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", CondriskWarning)
            found = tail_diagnostics(sample)
    except InputError as error:
        return Section(heading, [f"This sample allows no diagnostics: {error}."])
    note = (
        f"As a check on the {type(model).__name__} above, a generalised Pareto tail is fitted at "
        f"an automatic threshold: {found.n_exceedances:,} losses above {cell(found.threshold)} "
        f"give shape {cell(found.shape)} and scale {cell(found.scale)}. Where such a tail holds, "
        "the mean excess is straight and the shape is flat. Bands are pointwise, at "
        f"{found.confidence:.0%}, and take the losses as independent."
    )
    cautions = dict.fromkeys(f"In this check, {warning.message}." for warning in raised)
    return Section(heading, [note, *cautions], pictures=_diagnostic_pictures(found))


def _diagnostic_pictures(found: Any) -> list[Picture]:
    pictures = []
    for table, x, labels, caption in (
        (found.mean_excess, "threshold", ("Threshold", "Mean excess"), "Mean excess"),
        (found.shape_stability, "n_exceedances", ("Exceedances", "Shape"), "Shape stability"),
        (found.hill, "n_exceedances", ("Exceedances", "Shape"), "Hill estimate"),
    ):
        if table["estimate"].isna().all():
            continue
        axes = new_axes(*labels)
        band(axes, table[x], table["estimate"], (table["lower"], table["upper"]), "sample")
        axes.axvline(getattr(found, x), color="black", ls=":", lw=1, label="threshold")
        if x == "n_exceedances":
            axes.axhline(found.shape, color=ORANGE, lw=1, label="fitted shape")
            axes.set_xscale("log")
        pictures.append(picture(axes, caption))
    axes = new_axes("Fitted loss", "Observed loss")
    axes.plot(found.qq["fitted"], found.qq["observed"], ".", color=BLUE, label="sample")
    axes.plot(found.qq["fitted"], found.qq["fitted"], color=ORANGE, lw=1, label="perfect fit")
    return [*pictures, picture(axes, "Quantiles above the threshold")]
