"""Power-law tails from Hill's estimate of the index, plain and corrected for bias."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._checks import check_choice, check_random_state
from condrisk._schema import FLOAT, INT, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._spliced import SplicedTail
from condrisk.learners.tails.numerics._order_statistics import (
    OrderStatistics,
    second_order,
    steadiest,
    warn_if_overstated,
)
from condrisk.learners.tails.numerics._sample import Sample

ESTIMATORS = (
    "hill",
    "direct",
    "direct_corrected_hill",
    "indirect",
    "indirect_corrected_hill",
    "indirect_corrected_weissman",
)
# A larger correction would bring the index near zero, or make VaR fall as the level rises.
_LARGEST_CORRECTION = 0.9
_DRIFT_ERRORS = 2.0
_DRIFT_START = 20
_BISECTIONS = 60


@dataclass(frozen=True, eq=False)
class _Estimates:
    """One estimator at each of several anchors, in the units of the heights.

    Attributes
    ----------
    index : ndarray
        The tail index.
    base : ndarray
        The height from which the power law runs.
    bend : ndarray
        The second-order term of the extrapolation; zero unless Weissman's estimator is corrected.
    top_mean : ndarray
        The mean of the heights above the anchor.
    capped : ndarray of bool
        Whether the bias correction had to be limited.
    """

    index: np.ndarray
    base: np.ndarray
    bend: np.ndarray
    top_mean: np.ndarray
    capped: np.ndarray


@saved_as(
    "HillTail",
    anchor_=INT,
    origin_=FLOAT,
    rho_=FLOAT,
    beta_=FLOAT,
    shape_=FLOAT,
    bend_=FLOAT,
    shortfall_ratio_=FLOAT,
)
class HillTail(SplicedTail):
    """A power law above the k-th largest of n losses, and the sample itself below it.

    With X(1) >= X(2) >= ... the heights of the losses over an origin, g the tail index and
    r = k / (n (1 - level)), the plain estimator is (McNeil, Frey and Embrechts, Quantitative Risk
    Management, section 5.2.4):

        g = mean of log(X(i) / X(k)) over i <= k
        VaR = origin + X(k) r^g
        ES = origin + X(k) r^g / (1 - g), or infinity if g >= 1

    Parameters
    ----------
    anchor : int, "bisection" or "auto", default "auto"
        k. "bisection" is the k between 3% and 75% of the heights at which ES is steadiest. "auto"
        is the same search, ended where the index starts to drift.
    estimator : str, default "hill"
        "hill", or one of the five in Allouche, Girard and Gobet, Learning extreme Expected
        Shortfall and Conditional Tail Moments with neural networks, which measure from X(k+1):
        "indirect" (as above), "direct" (ES is the mean of the k largest times r^g),
        "indirect_corrected_hill" and "direct_corrected_hill" (g less its bias), and
        "indirect_corrected_weissman" (r^g less its bias too).
    origin : float, "median" or "auto", default "auto"
        The loss from which heights are measured. "auto" is zero for non-negative losses that are
        not far from it, and otherwise the median.
    random_state : int, Generator or None, default 0
        Seeds the search for the anchor.

    Attributes
    ----------
    shape_ : float
        The tail index g.
    anchor_ : int
        k.
    threshold_, origin_ : float
        The loss at which the power law starts, and the origin.
    rho_, beta_ : float
        The second-order parameters; -1 and 0 unless the estimator is corrected.
    """

    def __init__(
        self,
        anchor: int | str = "auto",
        *,
        estimator: str = "hill",
        origin: float | str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.anchor = anchor
        self.estimator = estimator
        self.origin = origin
        self.random_state = random_state

    def _fit(self, sample: Sample) -> None:
        estimator = check_choice(self.estimator, "estimator", ESTIMATORS)
        rng = check_random_state(self.random_state)
        heights = OrderStatistics.of(sample, self.origin)
        rho, beta = second_order(heights) if "corrected" in estimator else (-1.0, 0.0)
        anchor = self._anchor(heights, rho, beta, rng)
        threshold = heights.threshold(anchor)
        fit = _estimates_at(heights, np.array([anchor]), estimator, rho, beta)
        if fit.capped[0]:
            warnings.warn(
                f"the bias correction (rho {rho:.3g}, beta {beta:.3g}) was capped: the largest "
                f"{anchor} losses are far from a power law. Lower the anchor, or use GPDTail.",
                TailWarning,
                stacklevel=3,
            )
        if estimator == "hill":
            threshold = heights.sample.below_top(anchor - 1)
        self._splice(heights.sample, threshold)
        self.exceedance_rate_ = anchor / heights.sample.size  # losses tied at the threshold count
        self.anchor_, self.origin_, self.rho_, self.beta_ = anchor, heights.origin, rho, beta
        self.shape_, self.bend_ = float(fit.index[0]), float(fit.bend[0])
        self.shortfall_ratio_ = np.inf
        if self.shape_ < 1:
            self.shortfall_ratio_ = float(_shortfall_ratio(fit, estimator)[0])
        largest = heights.sample.values[-1:]
        warn_if_overstated(anchor * self._excess_survival(largest - threshold)[0], largest[0])

    def _anchor(
        self, heights: OrderStatistics, rho: float, beta: float, rng: np.random.Generator
    ) -> int:
        if not isinstance(self.anchor, str):
            return heights.given_anchor(self.anchor)
        if self.anchor not in ("auto", "bisection"):
            raise InputError(
                f"anchor must be 'auto', 'bisection' or a whole number; got {self.anchor!r}"
            )
        most = np.inf
        if self.anchor == "auto":
            every = np.arange(1, heights.values.size)
            most = _drift_rank(_estimates_at(heights, every, self.estimator, rho, beta).index)
        anchors = heights.anchors(most)
        fits = _estimates_at(heights, anchors, self.estimator, rho, beta)
        growth = _log_growth(np.log(2 * anchors), fits.index, fits.bend, rho)  # to level 1 - 1/2n
        with np.errstate(divide="ignore"):
            ratio = _shortfall_ratio(fits, self.estimator)
        return int(anchors[steadiest(fits.base * np.exp(np.minimum(growth, 300)) * ratio, rng)])

    def _growth(self, survival: np.ndarray) -> np.ndarray:
        """The height of VaR over that of the threshold, less one."""
        with np.errstate(over="ignore"):
            return np.expm1(_log_growth(-np.log(survival), self.shape_, self.bend_, self.rho_))

    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        return (self.threshold_ - self.origin_) * self._growth(survival)

    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        base, excess = self.threshold_ - self.origin_, self._excess_quantile(survival)
        return excess + (self.shortfall_ratio_ - 1) * (base + excess)

    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        growth = np.log1p(excess / (self.threshold_ - self.origin_))
        if self.bend_ == 0:
            return np.exp(-growth / self.shape_)
        # The slope of the log-growth lies between shape and shape (1 + bend).
        low, high = (growth / self.shape_ / f(1.0, 1 + self.bend_) for f in (max, min))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = _log_growth(middle, self.shape_, self.bend_, self.rho_) < growth
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.exp(-high)


def _estimates_at(
    heights: OrderStatistics, anchors: np.ndarray, estimator: str, rho: float, beta: float
) -> _Estimates:
    values = heights.values
    top_mean = np.cumsum(values)[anchors - 1] / anchors
    wanted = beta * (values.size / anchors) ** rho
    bias = np.clip(wanted, -_LARGEST_CORRECTION, _LARGEST_CORRECTION * (1 - rho))
    index, base = heights.hill(anchors) * (1 - bias / (1 - rho)), values[anchors]
    if estimator == "hill":
        index = heights.hill(np.maximum(anchors - 1, 1)) * (anchors - 1) / anchors
        base = values[anchors - 1]
    bend = bias if estimator.endswith("weissman") else np.zeros(anchors.size)
    return _Estimates(index, base, bend, top_mean, bias != wanted)


def _log_growth(log_ratio: np.ndarray, index: Any, bend: Any, rho: float) -> np.ndarray:
    """log(VaR / base) = index (log r + bend (r^rho - 1) / rho)."""
    return index * (log_ratio + bend * np.expm1(rho * log_ratio) / rho)


def _shortfall_ratio(fits: _Estimates, estimator: str) -> np.ndarray:
    """ES over VaR, both as heights."""
    return fits.top_mean / fits.base if estimator.startswith("direct") else 1 / (1 - fits.index)


def _drift_rank(index: np.ndarray) -> float:
    """The first anchor whose index leaves the confidence band of a smaller one (Lepski's rule)."""
    index = index[_DRIFT_START - 1 :]
    # The estimate at k has standard error index / sqrt(k).
    margin = _DRIFT_ERRORS / np.sqrt(np.arange(index.size) + _DRIFT_START)
    upper = np.minimum.accumulate(np.where(index > 0, index / (1 - margin), np.inf))
    drifted = (index > upper) | (index < np.maximum.accumulate(index / (1 + margin)))
    return float(drifted.argmax() + _DRIFT_START) if drifted.any() else np.inf
