"""Data-robust risk measures under a Pareto tail, with a verdict on whether the data supports them.

Source: Cohen, Data and uncertainty in extreme risks: a nonlinear expectations approach.
"""

import math
import warnings
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_choice, check_level, check_number
from condrisk._schema import FLOAT, INT, nested, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import BaseTail
from condrisk.learners.tails._spliced import BODY_ENTRIES
from condrisk.learners.tails.numerics._order_statistics import warn_if_overstated
from condrisk.learners.tails.numerics._robust_measures import Measure, ParetoLaw
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import (
    MIN_EXCEEDANCES,
    checked_excesses,
    given_threshold,
)
from condrisk.learners.tails.numerics._worst_case import AmbiguitySet

if TYPE_CHECKING:
    import pandas as pd

# Each measure, and what it is asked at.
_ARGUMENTS = {
    "value_at_risk": "level",
    "expected_shortfall": "level",
    "tail_probability": "loss",
    "integrated_tail": "loss",
    "cramer_lundberg": "loss",
    "minmaxvar": "power",
}


@dataclass(frozen=True)
class RobustEstimate:
    """One robust measure, and whether the data supports it.

    Attributes
    ----------
    measure : str
        The name of the measure.
    at : float
        The level, loss or power at which it was asked.
    value : float
        The robust value.
    plug_in : float
        The value at the fitted exponent.
    exponent : float
        The exponent of the worst case.
    regular : bool
        If False, the value is infinite, or set by the truncation and not by the data.
    """

    measure: str
    at: float
    value: float
    plug_in: float
    exponent: float
    regular: bool

    def to_frame(self) -> "pd.DataFrame":
        """Lay the estimate out as a table.

        Returns
        -------
        DataFrame
            One row, with a column to each attribute.
        """
        import pandas as pd

        return pd.DataFrame([asdict(self)])


@saved_as(
    "RobustParetoTail",
    n_exceedances_=INT,
    ambiguity_=nested("tail.ambiguity"),
    law_=nested("tail.pareto_law"),
    exponent_=FLOAT,
    least_exponent_=FLOAT,
    threshold_=FLOAT,
    location_=FLOAT,
    exceedance_rate_=FLOAT,
)
class RobustParetoTail(BaseTail):
    """Risk measures raised for the error in a fitted Pareto exponent.

    Above a threshold u, X = (L - location) / (u - location) is taken to be Pareto. From N such
    values, a measure R of X becomes the supremum over exponents t of

        R(t) - (divergence(t) / aversion)^curvature,  while divergence(t) <= N^truncation

    where the divergence is the log-likelihood lost against the best t. Below u the sample itself is
    used. A result that is not regular comes with a `TailWarning`; `assess` returns the verdict.

    Parameters
    ----------
    threshold : float or "auto", default "auto"
        u. "auto" leaves the largest 2 sqrt(n) losses above it, and at most a tenth of them.
    threshold_level : float, optional
        Take the sample's quantile at this level as the threshold instead.
    n_exceedances : int, optional
        Take the threshold that leaves this many losses above it (fewer on ties) instead.
    location : float or "auto", default "auto"
        The origin of the power law. "auto" is 0 if `threshold` is a positive number, as in the
        paper, and otherwise the median, so that results follow a shift of the losses.
    aversion : float, default 1
        Above 0; the larger, the more cautious.
    curvature : float, default 1
        At least 1. Infinity gives the upper end of a likelihood interval.
    truncation : float, default 0.5
        At least 0. Infinity is no truncation, which makes most measures infinite.

    Attributes
    ----------
    exponent_, least_exponent_ : float
        The likeliest exponent, and the least that is admitted.
    location_ : float
        The origin.
    threshold_ : float
        The loss at which the model takes over from the sample.
    n_exceedances_ : int
        The number of losses above it.
    exceedance_rate_ : float
        Their share of the sample.
    """

    def __init__(
        self,
        threshold: float | str = "auto",
        *,
        threshold_level: float | None = None,
        n_exceedances: int | None = None,
        location: float | str = "auto",
        aversion: float = 1.0,
        curvature: float = 1.0,
        truncation: float = 0.5,
    ) -> None:
        self.threshold = threshold
        self.threshold_level = threshold_level
        self.n_exceedances = n_exceedances
        self.location = location
        self.aversion = aversion
        self.curvature = curvature
        self.truncation = truncation

    def assess(self, measure: str, at: float) -> RobustEstimate:
        """Compute one measure with its verdict. It never warns.

        Parameters
        ----------
        measure : str
            The name of its method, such as "expected_shortfall".
        at : float
            The level, loss or power that the method takes.

        Returns
        -------
        RobustEstimate
            The robust value, the plain one, and whether the first is regular.
        """
        point = self._point(check_choice(measure, "measure", _ARGUMENTS), at)
        problem = getattr(self.law_, measure)(point)
        value, exponent, regular = self._worst(problem)
        with np.errstate(over="ignore", divide="ignore"):
            risk = problem.risk(problem.arguments, np.array([max(self.exponent_, problem.floor)]))
            plug_in = problem.offset + problem.factor * risk
        return RobustEstimate(
            measure, point.item(), value.item(), plug_in.item(), exponent.item(), regular.item()
        )

    def integrated_tail(self, loss: float) -> float:
        """Compute the robust E[(L - loss)+], the price of a stop-loss cover.

        Parameters
        ----------
        loss : float
            The retention, above which the cover pays.

        Returns
        -------
        float
            In the units of the losses.
        """
        return self._robust_values(
            "integrated_tail", self._point("integrated_tail", loss), 3
        ).item()

    def cramer_lundberg(self, loss: float) -> float:
        """Compute the robust E[(L - loss)+] / E[L+].

        Parameters
        ----------
        loss : float
            The initial reserve, at least 0.

        Returns
        -------
        float
            Over the safety loading, it approximates the probability of ruin.
        """
        return self._robust_values(
            "cramer_lundberg", self._point("cramer_lundberg", loss), 3
        ).item()

    def minmaxvar(self, power: float) -> float:
        """Compute the robust mean of L with P(L > x) distorted to P(L > x)^power.

        Parameters
        ----------
        power : float
            In (0, 1]; the smaller, the more weight on large losses.

        Returns
        -------
        float
            In the units of the losses.
        """
        return self._robust_values("minmaxvar", self._point("minmaxvar", power), 3).item()

    def _fit(self, sample: Sample) -> None:
        aversion = check_number(self.aversion, "aversion", above=0)
        curvature = _number_or_infinity(self.curvature, "curvature", 1)
        truncation = _number_or_infinity(self.truncation, "truncation", 0)
        u = given_threshold(sample, self.threshold, self.threshold_level, self.n_exceedances)
        if u is None:
            # An inexact origin biases the exponent, and the verdict cannot see bias: stay far out.
            count = max(int(min(2 * math.sqrt(sample.size), sample.size / 10)), MIN_EXCEEDANCES)
            u = sample.below_top(min(count, sample.size - 1))
        excesses = checked_excesses(sample, u)
        location = self._location(sample, u)
        exponent = 1 / excesses.mean_of(np.log1p(excesses.values / (u - location)))
        rate, size = excesses.total / sample.total, excesses.effective_size
        largest = float(sample.values[-1])
        warn_if_overstated(size * ((largest - location) / (u - location)) ** -exponent, largest)
        self.ambiguity_ = AmbiguitySet.of(exponent, size, aversion, curvature, truncation)
        self.law_ = ParetoLaw(sample.capped(u).thinned(BODY_ENTRIES), u, u - location, rate)
        self.exponent_, self.least_exponent_ = exponent, self.ambiguity_.least
        self.threshold_, self.location_ = u, location
        self.n_exceedances_, self.exceedance_rate_ = excesses.size, rate

    def _location(self, sample: Sample, threshold: float) -> float:
        if not isinstance(self.location, str):
            return check_number(self.location, "location", below=threshold)
        check_choice(self.location, "location", ["auto"])
        if not isinstance(self.threshold, str) and threshold > 0:
            return 0.0
        median = float(sample.quantile(np.array([0.5]))[0])
        if median >= threshold:
            raise InputError(
                f"the threshold {threshold:g} must be above the median, {median:g}, from which the "
                "power law is measured. Raise the threshold, or give a location below it."
            )
        return median

    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray:
        return self._robust_values("value_at_risk", levels)

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        return self._robust_values("expected_shortfall", levels)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        return self._robust_values("tail_probability", losses)

    def _point(self, measure: str, at: Any) -> np.ndarray:
        check_is_fitted(self)
        name = _ARGUMENTS[measure]
        return np.array([check_level(at) if name == "level" else check_number(at, name)])

    def _worst(self, problem: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        risk, exponent, regular = self.ambiguity_.worst(
            problem.risk, problem.arguments, problem.floor
        )
        with np.errstate(over="ignore"):
            return problem.offset + problem.factor * risk, exponent, regular

    def _robust_values(self, measure: str, points: np.ndarray, stacklevel: int = 4) -> np.ndarray:
        """The robust values, with one warning if any of them is not regular."""
        value, exponent, regular = self._worst(getattr(self.law_, measure)(points))
        if not regular.all():
            first = np.flatnonzero(~regular)[points[~regular].argmin()]
            fault = "is infinite" if math.isinf(value[first]) else "is not regular"
            warnings.warn(
                f"{measure} at {_ARGUMENTS[measure]} {points[first]:.12g} {fault}: it is more than "
                f"{self.n_exceedances_} exceedances can support. Their Pareto exponent is "
                f"{self.exponent_:.3g}, but the worst case is {exponent[first]:.3g}, at the edge "
                "of those admitted. Use more losses, or ask for something less extreme.",
                TailWarning,
                stacklevel=stacklevel,
            )
        return value


def _number_or_infinity(value: Any, name: str, least: float) -> float:
    if isinstance(value, float) and value == math.inf:
        return value
    return check_number(value, name, at_least=least)
