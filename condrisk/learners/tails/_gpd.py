"""Peaks over a threshold: a generalised Pareto tail fitted by maximum likelihood."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_level
from condrisk._schema import BOOL, FLOAT, nested, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import check_levels, shaped_like
from condrisk.learners.tails._spliced import ParetoSplicedTail
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._pareto_intervals import likelihood_region
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._threshold import (
    MIN_EXCEEDANCES,
    automatic_threshold,
    checked_excesses,
    given_threshold,
)

_TIED_SHARE = 0.2


@saved_as(
    "GPDTail",
    excesses_=nested("tail.sample"),
    shape_=FLOAT,
    scale_=FLOAT,
    regular_=BOOL,
)
class GPDTail(ParetoSplicedTail):
    """A generalised Pareto law above a threshold u, and the sample itself below it.

    With r the share of losses above u, and for levels above 1 - r (McNeil, Frey and Embrechts,
    Quantitative Risk Management, section 5.2):

        VaR = u + scale (((1 - level) / r)^-shape - 1) / shape
        ES = (VaR + scale - shape u) / (1 - shape), or infinity if shape >= 1

    Parameters
    ----------
    threshold : float or "auto", default "auto"
        u, in the units of the losses. "auto" is the lowest of several whose fit also explains the
        losses above each higher one.
    threshold_level : float, optional
        Take the sample's quantile at this level as the threshold instead.
    n_exceedances : int, optional
        Take the threshold that leaves this many losses above it (fewer on ties) instead.

    Attributes
    ----------
    shape_, scale_ : float
        The estimates. A positive shape is a heavy tail; the least is -1, the uniform law.
    shape_se_, scale_se_ : float
        Their standard errors; NaN unless `regular_`.
    threshold_ : float
        The loss at which the model takes over from the sample.
    n_exceedances_ : int
        The number of losses above it.
    exceedance_rate_ : float
        Their share of the sample.
    endpoint_ : float
        The largest loss that the fit allows; infinite unless the shape is negative.
    regular_ : bool
        False if shape_ <= -0.5, where likelihood theory fails; the fit then warns.
    """

    def __init__(
        self,
        threshold: float | str = "auto",
        *,
        threshold_level: float | None = None,
        n_exceedances: int | None = None,
    ) -> None:
        self.threshold = threshold
        self.threshold_level = threshold_level
        self.n_exceedances = n_exceedances

    @property
    def shape_se_(self) -> float:
        return _pareto.standard_errors(self.excesses_, self.shape_, self.scale_)[0]

    @property
    def scale_se_(self) -> float:
        return _pareto.standard_errors(self.excesses_, self.shape_, self.scale_)[1]

    @property
    def endpoint_(self) -> float:
        return self.threshold_ - self.scale_ / self.shape_ if self.shape_ < 0 else math.inf

    def value_at_risk_interval(self, level: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """Compute a profile-likelihood interval for VaR.

        It allows for error in the shape, the scale and the exceedance rate, and takes the threshold
        as given.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels above that of the threshold.
        confidence : float, default 0.95
            The probability that the interval holds the true value.

        Returns
        -------
        lower, upper : float or ndarray
            Each shaped as `level` is.
        """
        return self._interval(_pareto.quantile, level, confidence)

    def expected_shortfall_interval(self, level: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """Compute a profile-likelihood interval for ES, as for VaR.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels above that of the threshold.
        confidence : float, default 0.95
            The probability that the interval holds the true value.

        Returns
        -------
        lower, upper : float or ndarray
            Each shaped as `level` is. The upper is infinite if shape 1 is not ruled out.
        """
        return self._interval(_pareto.shortfall, level, confidence)

    def _fit(self, sample: Sample) -> None:
        threshold = given_threshold(
            sample, self.threshold, self.threshold_level, self.n_exceedances
        )
        if threshold is None:
            threshold = automatic_threshold(sample)
        excesses = checked_excesses(sample, threshold)
        fit = _pareto.maximum_likelihood(excesses)
        for doubt in _doubts(excesses, fit):
            warnings.warn(doubt, TailWarning, stacklevel=3)
        self._splice(sample, threshold)
        self.excesses_ = excesses
        self.shape_, self.scale_ = fit.shape, fit.scale
        self.regular_ = fit.shape > _pareto.REGULAR_SHAPE

    def _interval(
        self, measure: Callable[..., np.ndarray], level: Any, confidence: float
    ) -> tuple[Any, Any]:
        check_is_fitted(self)
        levels, confidence = check_levels(level), check_level(confidence, "confidence")
        if not self._in_tail(levels).all():
            raise InputError(
                f"level must be above {1 - self.exceedance_rate_:.6g}, the threshold's level, for "
                f"an interval; got {levels.min():g}. Lower the threshold to cover it."
            )
        if not self.regular_:
            warnings.warn(
                f"the interval may not cover at its stated rate: shape {self.shape_:.3g} is not "
                f"above {_pareto.REGULAR_SHAPE}, as likelihood theory requires.",
                TailWarning,
                stacklevel=3,
            )
        fit = _pareto.maximum_likelihood(self.excesses_)
        region = likelihood_region(self.excesses_, fit, self.exceedance_rate_, confidence)
        bounds = np.reshape([region.bounds(measure, one) for one in levels.ravel()], (-1, 2))
        lower, upper = self.threshold_ + bounds.T
        return shaped_like(levels, lower), shaped_like(levels, upper)


def _doubts(excesses: Sample, fit: _pareto.ParetoFit) -> list[str]:
    """What a user should know before trusting this fit."""
    doubts = []
    if fit.shape <= _pareto.REGULAR_SHAPE:
        doubts.append(
            f"the fitted tail is sharply bounded (shape {fit.shape:.3g}): it allows no loss much "
            f"past the largest seen, and has no standard errors. If the losses have no upper "
            f"bound, use more than these {excesses.size} exceedances."
        )
    tied = int(excesses.multiplicities().max())
    if tied >= max(MIN_EXCEEDANCES, _TIED_SHARE * excesses.size):
        doubts.append(
            f"{tied} of the {excesses.size} exceedances share one value, which a continuous tail "
            "cannot describe. For discrete or capped losses, use EmpiricalTail."
        )
    if excesses.effective_size < MIN_EXCEEDANCES - 1:
        doubts.append(
            f"sample_weight is so uneven that the {excesses.size} exceedances count as only "
            f"{excesses.effective_size:.1f}. Lower the threshold, or use more losses."
        )
    return doubts
