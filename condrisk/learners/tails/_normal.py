"""The tail-based normal approximation, plain and adjusted for skewness.

Source: Pan, Pang and Zhao, A Simple and Robust Approach for Expected Shortfall Estimation.
"""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_flag, check_level, check_number
from condrisk._schema import FLOAT, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import check_levels, shaped_like
from condrisk.learners.tails._spliced import SplicedTail
from condrisk.learners.tails.numerics import _pareto, _student
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK, Sample
from condrisk.learners.tails.numerics._threshold import checked_excesses

# Table 2: b0 to b4 of b0 + b1 exp(-b2 g) + b3 / g + b4 / g^2, by threshold level and level.
PUBLISHED = {
    (0.95, 0.99): (0.8611, 0.5191, 0.9747, 0.6099, -0.9413),
    (0.95, 0.995): (0.9919, 0.6681, 0.9607, 0.6022, -1.4623),
}
# The authors do not vouch for the method past this skewness.
_MOST_SKEWNESS = 12.0


@saved_as(
    "NormalTail",
    skewness_=FLOAT,
    tail_weight_=FLOAT,
    std_=FLOAT,
    mean_=FLOAT,
    scale_=FLOAT,
)
class NormalTail(SplicedTail):
    """A tail matched to the moments of the excesses Y over a quantile A, for small samples.

    The plain form is the normal law with the same quantile A and the same E[Y^2]. The adjusted form
    multiplies its ES - A by the factor that is exact for the Student law with the same skewness
    E[Y^3] / E[Y^2]^1.5. The paper regresses that factor on the skewness at two levels. Solving for
    the Student law instead gives it at every threshold and level, with a VaR to match.

    Parameters
    ----------
    threshold_level : float, default 0.95
        The level of A, at least 0.5. Below it the sample itself is used.
    adjusted : bool, default True
        False for the plain normal.

    Attributes
    ----------
    threshold_ : float
        A.
    n_exceedances_ : int
        The number of losses above it.
    exceedance_rate_ : float
        1 - threshold_level, or the share above A if ties at A make that less.
    mean_, std_ : float
        Those of the matched normal law.
    skewness_ : float
        That of the excesses.
    tail_weight_, scale_ : float
        The law in use. The weight is 1 / degrees of freedom: 0 for the normal, and negative for a
        bounded law, down to -1 for the uniform.
    """

    def __init__(self, threshold_level: float = 0.95, *, adjusted: bool = True) -> None:
        self.threshold_level = threshold_level
        self.adjusted = adjusted

    def adjustment(self, level: Any) -> Any:
        """Compute the factor (ES - A) / (plain ES - A), which is constant below A's level.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.

        Returns
        -------
        float or ndarray
            A float for one level, and otherwise an array of the same shape.
        """
        check_is_fitted(self)
        levels = check_levels(level)
        survival = self._survival(levels.ravel())
        return shaped_like(levels, self._excess_shortfall(survival) / self._plain_excess(survival))

    def published_shortfall(self, level: float) -> float:
        """Compute ES with the paper's printed regression in place of the Student law.

        Parameters
        ----------
        level : {0.99, 0.995}
            The levels that the paper covers, for a threshold at level 0.95.

        Returns
        -------
        float
            The ES.
        """
        check_is_fitted(self)
        key = (round(1 - self.exceedance_rate_, 12), round(check_level(level), 12))
        if key not in PUBLISHED:
            raise InputError(
                "level must be 0.99 or 0.995, with a threshold at level 0.95, for the published "
                f"coefficients; got {level!r} with a threshold at {key[0]:g}. "
                "expected_shortfall serves every level."
            )
        b0, b1, b2, b3, b4 = PUBLISHED[key]
        g = self.skewness_
        factor = b0 + b1 * math.exp(-b2 * g) + b3 / g + b4 / g**2
        return float(self.threshold_ + factor * self._plain_excess(self._survival(np.array(level))))

    def _fit(self, sample: Sample) -> None:
        level = check_number(self.threshold_level, "threshold_level", at_least=0.5, below=1)
        check_flag(self.adjusted, "adjusted")
        threshold = _interpolated_quantile(sample, level)
        excesses = checked_excesses(sample, threshold)
        rate = min(1 - level, excesses.total / sample.total)
        relative = excesses.values / excesses.values[-1]  # so that cubes cannot overflow
        square = excesses.mean_of(relative**2)
        spread = float(excesses.values[-1]) * math.sqrt(square)
        skewness = excesses.mean_of(relative**3) / square**1.5
        normal_spread, normal_skewness = _student.excess_moments(rate, 0.0)
        if skewness > normal_skewness:
            _warn_if_too_heavy(excesses, skewness)
        weight = _student.matching_weight(rate, skewness) if self.adjusted else 0.0
        self._splice(sample, threshold)
        self.exceedance_rate_, self.skewness_, self.tail_weight_ = rate, skewness, weight
        self.std_ = spread / normal_spread
        self.mean_ = threshold - self.std_ * float(_student.quantile(rate, 0.0))
        self.scale_ = spread / _student.excess_moments(rate, weight)[0]

    def _start(self) -> np.ndarray:
        return _student.quantile(self.exceedance_rate_, self.tail_weight_)

    def _plain_excess(self, survival: np.ndarray) -> np.ndarray:
        rate = self.exceedance_rate_
        return self.std_ * (_student.shortfall(rate * survival, 0.0) - _student.quantile(rate, 0.0))

    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        beyond = self.exceedance_rate_ * survival
        if self.tail_weight_ < 0 and np.any(beyond < 1 / self.n_samples_ - LEVEL_SLACK):
            warnings.warn(
                f"level {1 - beyond.min():.12g} is beyond the {self.n_samples_} losses, and their "
                f"low skewness ({self.skewness_:.3g}) gave a bounded tail, which understates the "
                "risk unless the losses are bounded. Use more losses, or AutoTail.",
                TailWarning,
                stacklevel=5,
            )
        return self.scale_ * (_student.quantile(beyond, self.tail_weight_) - self._start())

    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        mean = _student.shortfall(self.exceedance_rate_ * survival, self.tail_weight_)
        # At the end of a bounded tail the two agree to rounding, which must not reverse them.
        return np.maximum(self.scale_ * (mean - self._start()), self._excess_quantile(survival))

    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        beyond = _student.survival(self._start() + excess / self.scale_, self.tail_weight_)
        return np.minimum(beyond / self.exceedance_rate_, 1.0)


def _interpolated_quantile(sample: Sample, level: float) -> float:
    """The order statistic of rank n level, linear between whole ranks (equation 2.4)."""
    upper = float(sample.quantile(np.array([level]))[0])
    first = int(np.searchsorted(sample.values, upper))
    below = first if sample.weights is None else sample.weights[:first].sum()
    one = 1.0 if sample.weights is None or sample.counted else sample.weights[first]
    short = below + one - level * sample.total
    # A rank that is whole but for rounding must not make its own loss an exceedance.
    if first == 0 or short <= 16 * LEVEL_SLACK * sample.total:
        return upper
    lower = float(sample.values[first - 1])
    return max(float(upper - (upper - lower) * short / one), lower)


def _warn_if_too_heavy(excesses: Sample, skewness: float) -> None:
    """Moments of a sample are always finite, so they cannot say that the law's are not."""
    shape = _pareto.maximum_likelihood(excesses).shape
    # The variance ends at shape 0.5, where two standard errors are 3 / sqrt(k); the mean at 1.
    if skewness > _MOST_SKEWNESS or shape >= min(0.5 + 3 / math.sqrt(excesses.effective_size), 1):
        warnings.warn(
            f"the {excesses.size} exceedances look too heavy-tailed for NormalTail (skewness "
            f"{skewness:.3g}, Pareto shape {shape:.3g}): their variance, or even the true ES, may "
            "be infinite. Use GPDTail or AutoTail.",
            TailWarning,
            stacklevel=4,
        )
