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
from condrisk.learners.tails._robust_measures import Measure, ParetoLaw
from condrisk.learners.tails._sample import Sample
from condrisk.learners.tails._spliced import _BODY_ENTRIES
from condrisk.learners.tails._threshold import MIN_EXCEEDANCES, checked_excesses, given_threshold
from condrisk.learners.tails._worst_case import Ambiguity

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
    """A robust `value`, beside the `plug_in` at the fitted exponent and the worst `exponent`.

    Unless it is `regular`, the value is infinite or set by the truncation and not by the data.
    """

    measure: str
    at: float
    value: float
    plug_in: float
    exponent: float
    regular: bool

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([asdict(self)])


@saved_as(
    "RobustParetoTail",
    n_samples_=INT,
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
    threshold : u, or "auto" for the largest 2 sqrt(n) losses, at most a tenth of them.
    threshold_level, n_exceedances : other ways to give u, as for `GPDTail`.
    location : the origin of the power law. "auto" is 0 if `threshold` is a positive number, as in
        the paper, and otherwise the median, so that results follow a shift of the losses.
    aversion : above 0; the larger, the more cautious.
    curvature : at least 1. Infinity gives the upper end of a likelihood interval.
    truncation : at least 0. Infinity is no truncation, which makes most measures infinite.

    Attributes
    ----------
    exponent_, least_exponent_ : the likeliest exponent, and the least that is admitted.
    threshold_, location_, n_exceedances_, exceedance_rate_ : u, the origin, N, and N's share.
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
        """The measure named as its method is, at one level, loss or power. It never warns."""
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
        """The robust E[(L - loss)+], the price of a stop-loss cover."""
        return self._judged("integrated_tail", self._point("integrated_tail", loss), 3).item()

    def cramer_lundberg(self, loss: float) -> float:
        """The robust E[(L - loss)+] / E[L+]. Over the safety loading, it approximates ruin."""
        return self._judged("cramer_lundberg", self._point("cramer_lundberg", loss), 3).item()

    def minmaxvar(self, power: float) -> float:
        """The robust mean of L with P(L > x) distorted to P(L > x)^power, for power in (0, 1]."""
        return self._judged("minmaxvar", self._point("minmaxvar", power), 3).item()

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
        self.ambiguity_ = Ambiguity.of(exponent, size, aversion, curvature, truncation)
        self.law_ = ParetoLaw(sample.capped(u).thinned(_BODY_ENTRIES), u, u - location, rate)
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
        return self._judged("value_at_risk", levels)

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        return self._judged("expected_shortfall", levels)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        return self._judged("tail_probability", losses)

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

    def _judged(self, measure: str, points: np.ndarray, stacklevel: int = 4) -> np.ndarray:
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
