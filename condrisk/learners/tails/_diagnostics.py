"""Tables for choosing a threshold and judging the Pareto tail fitted above it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from condrisk._checks import check_count, check_level, check_vector
from condrisk.learners.tails._gpd import GPDTail
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import MIN_EXCEEDANCES, shows_a_tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_AVERAGED = 5
_MOST_FITS = 30
_FIT_ENTRIES = 4_000
_DATA, _FIT = "#1f5fa8", "#d1701c"  # colours


@dataclass(frozen=True, eq=False, repr=False)
class TailDiagnostics:
    """Four tables, and the generalised Pareto fit that they put in context.

    Attributes
    ----------
    mean_excess, shape_stability, hill : DataFrame
        A row to a threshold, with the columns threshold, n_exceedances, estimate, lower and upper.
    qq : DataFrame
        A row to an exceedance, with its level among the exceedances, and the fitted and observed
        loss.
    threshold : float
        That of the fit.
    n_exceedances : int
        The number of losses above it.
    shape, scale : float
        The fitted law.
    confidence : float
        That of the bands from lower to upper.
    """

    mean_excess: pd.DataFrame
    shape_stability: pd.DataFrame
    hill: pd.DataFrame
    qq: pd.DataFrame
    threshold: float
    n_exceedances: int
    shape: float
    scale: float
    confidence: float

    def __repr__(self) -> str:
        return (
            f"TailDiagnostics(threshold={self.threshold:.6g}, n_exceedances={self.n_exceedances}, "
            f"shape={self.shape:.4g}, scale={self.scale:.4g}; "
            "tables: mean_excess, shape_stability, hill, qq)"
        )

    def to_frame(self) -> pd.DataFrame:
        """Stack the three tables by threshold.

        Returns
        -------
        DataFrame
            Their rows, with the name of each table in the column `diagnostic`.
        """
        names = ("mean_excess", "shape_stability", "hill")
        tables = [getattr(self, name).assign(diagnostic=name) for name in names]
        return pd.concat(tables, ignore_index=True)

    def plot(self) -> "Figure":
        """Draw the four tables.

        Returns
        -------
        matplotlib.figure.Figure
            A figure that pyplot does not know of; call its `savefig`.
        """
        return _plot(self)


def tail_diagnostics(
    losses: Any,
    threshold: float | str = "auto",
    *,
    threshold_level: float | None = None,
    n_exceedances: int | None = None,
    confidence: float = 0.95,
    max_points: int = 200,
) -> TailDiagnostics:
    """Tabulate the mean excess, shape stability, Hill estimate and QQ plot of a sample.

    Source: McNeil, Frey and Embrechts, Quantitative Risk Management, section 5.2.

    Parameters
    ----------
    losses : array of shape (n,)
        Of any sign and location; larger is worse.
    threshold : float or "auto", default "auto"
        That of the `GPDTail` to judge.
    threshold_level : float, optional
        Take the sample's quantile at this level as the threshold instead.
    n_exceedances : int, optional
        Take the threshold that leaves this many losses above it (fewer on ties) instead.
    confidence : float, default 0.95
        That of the bands, which are pointwise normal ones for independent losses.
    max_points : int, default 200
        The most rows in a table.

    Returns
    -------
    TailDiagnostics
        The tables, and their `plot`.
    """
    width = float(special.ndtri((1 + check_level(confidence, "confidence")) / 2))
    points = check_count(max_points, "max_points", 2)
    sample = Sample.of(check_vector(losses, "losses"))
    tail = GPDTail(threshold, threshold_level=threshold_level, n_exceedances=n_exceedances)
    tail.fit(sample.values)
    most = min(max(sample.size // 2, tail.n_exceedances_), sample.size - 1)
    fine = _thresholds(sample, most, _FEWEST_AVERAGED, points)
    coarse = _thresholds(sample, most, 2 * MIN_EXCEEDANCES, min(points, _MOST_FITS))
    return TailDiagnostics(
        mean_excess=_table(sample, fine, _mean_excess, width),
        shape_stability=_table(sample, coarse, _shape, width),
        hill=_table(sample, fine[fine > 0], _hill, width),
        qq=_qq(tail, points),
        threshold=tail.threshold_,
        n_exceedances=tail.n_exceedances_,
        shape=tail.shape_,
        scale=tail.scale_,
        confidence=float(confidence),
    )


def _counts(most: int, fewest: int, points: int) -> np.ndarray:
    """Falling counts: all of them, or a geometric run, which keeps the far tail in detail."""
    if most - fewest < points:
        return np.arange(most, min(fewest, most) - 1, -1)
    return np.unique(np.rint(np.geomspace(fewest, most, points)).astype(np.intp))[::-1]


def _thresholds(sample: Sample, most: int, fewest: int, points: int) -> np.ndarray:
    return np.unique(sample.values[-_counts(most, fewest, points) - 1])


def _table(sample: Sample, thresholds: np.ndarray, estimator: Any, width: float) -> pd.DataFrame:
    rows = []
    for threshold in thresholds:
        excesses = sample.excesses(threshold)
        if excesses.size >= _FEWEST_AVERAGED:
            value, error = estimator(excesses, threshold)
            band = value - width * error, value + width * error
            rows.append((threshold, excesses.size, value, *band))
    columns = ["threshold", "n_exceedances", "estimate", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns, dtype=float).astype({"n_exceedances": int})


def _mean_excess(excesses: Sample, _threshold: float) -> tuple[float, float]:
    mean = excesses.values.mean()
    return mean, mean * (excesses.values / mean).std(ddof=1) / math.sqrt(excesses.size)


def _shape(excesses: Sample, _threshold: float) -> tuple[float, float]:
    if not shows_a_tail(excesses):
        return math.nan, math.nan
    pooled = excesses.thinned(_FIT_ENTRIES)
    fit = _pareto.maximum_likelihood(pooled)
    return fit.shape, _pareto.standard_errors(pooled, fit.shape, fit.scale)[0]


def _hill(excesses: Sample, threshold: float) -> tuple[float, float]:
    """The mean of log(L / u) over the losses above u, which estimates a positive shape."""
    shape = np.log1p(excesses.values / threshold).mean()
    return shape, shape / math.sqrt(excesses.size)


def _qq(tail: GPDTail, points: int) -> pd.DataFrame:
    ranks = _counts(tail.n_exceedances_, 1, points)
    survival = ranks / (tail.n_exceedances_ + 1)
    fitted = tail.threshold_ + _pareto.quantile(survival, tail.shape_, tail.scale_)
    observed = tail.threshold_ + tail.excesses_.values[-ranks]
    return pd.DataFrame({"level": 1 - survival, "fitted": fitted, "observed": observed})


def _plot(result: TailDiagnostics) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    (excess, stability), (hill, qq) = figure.subplots(2, 2)
    figure.suptitle(
        f"Generalised Pareto tail of {result.n_exceedances:,} losses above {result.threshold:.6g}: "
        f"shape {result.shape:.3g}, scale {result.scale:.3g}"
    )
    _plot_mean_excess(excess, result)
    for axes, table, title in (
        (stability, result.shape_stability, "Shape stability"),
        (hill, result.hill, "Hill estimate"),
    ):
        axes.set(title=title, xlabel="Exceedances", ylabel="Shape")
        if table.empty:
            axes.text(0.5, 0.5, "No usable threshold", ha="center", transform=axes.transAxes)
            continue
        _plot_band(axes, table, "n_exceedances", result.confidence)
        axes.axvline(result.n_exceedances, color="black", ls=":", lw=1)
        axes.axhline(result.shape, color=_FIT, lw=1)
        axes.set_xscale("log")
    qq.plot(result.qq["fitted"], result.qq["fitted"], color=_FIT, lw=1)
    qq.plot(result.qq["fitted"], result.qq["observed"], ".", color=_DATA)
    qq.set(title="Quantiles above the threshold", xlabel="Fitted loss", ylabel="Observed loss")
    return figure


def _plot_mean_excess(axes: "Axes", result: TailDiagnostics) -> None:
    _plot_band(axes, result.mean_excess, "threshold", result.confidence)
    axes.axvline(result.threshold, color="black", ls=":", lw=1, label="threshold")
    if result.shape < 1:
        ends = np.array([result.threshold, result.mean_excess["threshold"].max()])
        line = (result.scale + result.shape * (ends - result.threshold)) / (1 - result.shape)
        axes.plot(ends, line, color=_FIT, lw=1, label="fit")
    axes.set(title="Mean excess", xlabel="Threshold", ylabel="Mean excess")
    axes.legend(frameon=False)


def _plot_band(axes: "Axes", table: pd.DataFrame, x: str, confidence: float) -> None:
    label = f"{100 * confidence:g}% band"
    axes.fill_between(table[x], table["lower"], table["upper"], fc=_DATA, alpha=0.15, label=label)
    axes.plot(table[x], table["estimate"], ".-", color=_DATA, lw=1, ms=3, label="sample")
