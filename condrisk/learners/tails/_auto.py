"""The default tail: Bayesian fits averaged over thresholds, with nothing to set."""

import math
import warnings

import numpy as np

from condrisk._schema import BOOL, FLOAT, INT, nested, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import try_out
from condrisk.learners.tails._curve import DEPTHS, Curve
from condrisk.learners.tails._posterior import Rung, averaged, ladder
from condrisk.learners.tails._power import fit_power
from condrisk.learners.tails._sample import LEVEL_SLACK, Sample
from condrisk.learners.tails._spliced import SPLICE_FIELDS, SplicedTail

# The largest loss is a cap if it occurs this many times as often as its neighbours do.
_CAP_RATIO = 5


@saved_as(
    "AutoTail",
    check=try_out,
    **SPLICE_FIELDS,
    n_samples_=INT,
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
    use_origin : whether a positive sample may draw on the place of zero. That is more accurate for
        claim sizes and the like, but adding a constant to such a sample then does more than shift
        the results. With False, or with any loss <= 0, a y + b gives a VaR + b and a ES + b.

    Attributes
    ----------
    shape_ : the shape of the far tail; ES is infinite from 1 on. NaN unless `extrapolates_`.
    threshold_, n_exceedances_, exceedance_rate_ : where the model takes over from the sample.
    extrapolates_ : False if the empirical law is used throughout.
    origin_weight_ : the power law's share of the blend, from 0 to 1.
    """

    def __init__(self, *, use_origin: bool = True) -> None:
        self.use_origin = use_origin

    def _fit(self, sample: Sample) -> None:
        if not isinstance(self.use_origin, bool | np.bool_):
            raise InputError(f"use_origin must be True or False; got {self.use_origin!r}")
        rungs = ladder(sample)
        if not rungs or _is_capped(rungs[-1]):
            self._fit_empirical(sample)
            return
        shape, shape_sd, scale = averaged(rungs)
        log_scales, weight = math.log(scale) + shape * DEPTHS, 0.0
        if self.use_origin and sample.values[0] > 0:
            power = fit_power(sample, rungs[-1])
            weight = power.weight
            log_scales += weight * (power.log_scales - log_scales)
        self.curve_ = Curve.of(log_scales)
        self._splice(sample, rungs[-1].threshold)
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


def _is_capped(rung: Rung) -> bool:
    """Whether the losses pile up on their largest value."""
    excesses = rung.excesses
    repeats = Sample(excesses.values, excesses.weights if excesses.counted else None).merged()
    assert repeats.weights is not None
    return bool(repeats.weights[-1] >= _CAP_RATIO * np.median(repeats.weights))
