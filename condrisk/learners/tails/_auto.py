"""The default tail: Bayesian fits averaged over thresholds, with nothing to set."""

import math
import warnings

import numpy as np

from condrisk._checks import check_flag
from condrisk._schema import BOOL, FLOAT, nested, saved_as
from condrisk.errors import TailWarning
from condrisk.learners.tails._base import try_out
from condrisk.learners.tails._spliced import SplicedTail
from condrisk.learners.tails.numerics._drifting_index import fit_drifting_index
from condrisk.learners.tails.numerics._pareto_posterior import (
    Exceedances,
    averaged,
    candidate_thresholds,
)
from condrisk.learners.tails.numerics._piecewise_pareto import DEPTHS, PiecewisePareto
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK, Sample

# The largest loss is a cap if it occurs this many times as often as its neighbours do.
_CAP_RATIO = 5


@saved_as(
    "AutoTail",
    check=try_out,
    curve_=nested("tail.curve").optional(),
    shape_=FLOAT,
    origin_weight_=FLOAT,
    extrapolates_=BOOL,
    mean_in_doubt_=BOOL,
)
class AutoTail(SplicedTail):
    """A tail for light, bounded or heavy losses, with the sample itself below a threshold.

    Generalised Pareto laws are fitted above several thresholds, under a weak prior on the shape,
    and averaged by how well each explains the losses above it. If every loss is positive, the
    result is blended with a drifting power law, by the evidence for each. A sample that is too
    small, too tied or capped gets its own empirical law.

    Parameters
    ----------
    use_origin : bool, default True
        Whether a positive sample may draw on the place of zero. That is more accurate for claim
        sizes and the like, but adding a constant to such a sample then does more than shift the
        results. With False, or with any loss <= 0, a y + b gives a VaR + b and a ES + b.

    Attributes
    ----------
    shape_ : float
        The shape of the far tail; ES is infinite from 1 on. NaN unless `extrapolates_`.
    threshold_ : float
        The loss at which the model takes over from the sample.
    n_exceedances_ : int
        The number of losses above it.
    exceedance_rate_ : float
        Their share of the sample.
    extrapolates_ : bool
        False if the empirical law is used throughout.
    origin_weight_ : float
        The power law's share of the blend, from 0 to 1.
    """

    def __init__(self, *, use_origin: bool = True) -> None:
        self.use_origin = use_origin

    def _fit(self, sample: Sample) -> None:
        check_flag(self.use_origin, "use_origin")
        candidates = candidate_thresholds(sample)
        if not candidates or _is_capped(candidates[-1]):
            self._fit_empirical(sample)
            return
        shape, shape_sd, scale = averaged(candidates)
        log_scales, weight = math.log(scale) + shape * DEPTHS, 0.0
        if self.use_origin and sample.values[0] > 0:
            power = fit_drifting_index(sample, candidates[-1])
            weight = power.weight
            log_scales += weight * (power.log_scales - log_scales)
        self.curve_ = PiecewisePareto.of(log_scales)
        self._splice(sample, candidates[-1].threshold)
        self.shape_, self.origin_weight_ = float(self.curve_.shapes[-1]), weight
        self.extrapolates_ = True
        self.mean_in_doubt_ = self.shape_ < 1 < shape + shape_sd

    def _fit_empirical(self, sample: Sample) -> None:
        self._splice(sample, float(sample.values[-1]))
        self.__dict__.pop("curve_", None)
        self.shape_, self.origin_weight_ = math.nan, 0.0
        self.extrapolates_ = self.mean_in_doubt_ = False

    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray:
        if self.extrapolates_:
            return super()._value_at_risk(levels)
        self._warn_beyond_sample(levels)
        return self.body_.quantile(levels)

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        if not self.extrapolates_:
            self._warn_beyond_sample(levels)
            return self.body_.shortfall(levels)
        if self.mean_in_doubt_:
            warnings.warn(
                "expected shortfall may be far too low: the largest losses do not rule out a "
                "shape of 1, at which it is infinite. Use VaR, or more losses.",
                TailWarning,
                stacklevel=3,
            )
        return super()._expected_shortfall(levels)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        if self.extrapolates_:
            return super()._tail_probability(losses)
        return self.body_.survival(losses)

    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        return self.curve_.quantile(survival)

    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        return self.curve_.shortfall(survival)

    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        return self.curve_.survival(excess)

    def _warn_beyond_sample(self, levels: np.ndarray) -> None:
        if np.any(levels > 1 - 1 / self.n_samples_ + LEVEL_SLACK):
            warnings.warn(
                f"level {levels.max():.12g} is beyond the sample, and these {self.n_samples_} "
                "losses are too few, too tied or too unevenly weighted to extrapolate from. The "
                "result is at most the largest loss, which understates the risk unless that is a "
                "cap.",
                TailWarning,
                stacklevel=4,
            )


def _is_capped(candidate: Exceedances) -> bool:
    """Whether the losses pile up on their largest value."""
    repeats = candidate.excesses.multiplicities()
    return bool(repeats[-1] >= _CAP_RATIO * np.median(repeats))
