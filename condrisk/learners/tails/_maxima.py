"""Block maxima: a generalised extreme value law fitted by maximum likelihood."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_count, check_level
from condrisk._schema import BOOL, FLOAT, INT, nested, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import numeric_array, shaped_like, try_out
from condrisk.learners.tails._series import check_series
from condrisk.learners.tails._spliced import ParetoSplicedTail
from condrisk.learners.tails.numerics import _gev_likelihood as likelihood
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._gev import GEV
from condrisk.learners.tails.numerics._sample import Sample

_MIN_BLOCKS = 10
_TIED_SHARE = 0.2


@saved_as(
    "BlockMaxima",
    check=try_out,
    # A fit to maxima alone splices nothing.
    threshold_=FLOAT.optional(),
    n_exceedances_=INT.optional(),
    exceedance_rate_=FLOAT.optional(),
    body_=nested("tail.sample").optional(),
    shape_=FLOAT,
    location_=FLOAT,
    scale_=FLOAT,
    shape_se_=FLOAT,
    location_se_=FLOAT,
    scale_se_=FLOAT,
    tilt_=FLOAT,
    maxima_=nested("tail.maxima"),
    n_blocks_=INT,
    regular_=BOOL,
    of_maxima_=BOOL,
)
class BlockMaxima(ParetoSplicedTail):
    """A GEV law H for the largest loss in a block, such as a year.

    The return level of k blocks is the 1 - 1/k quantile of H, and the return period of a loss x
    is 1 / (1 - H(x)) (McNeil, Frey and Embrechts, Quantitative Risk Management, section 5.1).

    VaR, ES and tail probabilities are of one entry of what `fit` was given: one maximum, or with
    `block_size` one loss. In that case H implies that excesses over its location are generalised
    Pareto with its shape and scale, and the sample gives the rest. Counting the losses above the
    location, instead of taking one to a block, keeps the result right when they cluster.

    Parameters
    ----------
    block_size : int, optional
        The number of consecutive losses in a block, or None if `fit` is given maxima. A remainder
        joins the last block, and the likelihood allows for its greater length.

    Attributes
    ----------
    shape_, location_, scale_ : float
        The estimates. A positive shape is a heavy tail; the least is -1.
    shape_se_, location_se_, scale_se_ : float
        Their standard errors; NaN unless `regular_`.
    n_blocks_ : int
        The number of maxima.
    regular_ : bool
        False if shape_ <= -0.5, where likelihood theory fails; the fit then warns.
    """

    def __init__(self, block_size: int | None = None) -> None:
        self.block_size = block_size

    def fit(self, losses: Any, sample_weight: Any = None) -> Self:
        """Fit the law by maximum likelihood.

        Parameters
        ----------
        losses : array of shape (n,)
            Maxima, or with `block_size` single losses, oldest first.
        sample_weight : array of shape (n,), optional
            For maxima only. With `block_size`, unequal weights are refused.

        Returns
        -------
        self
            The fitted tail.
        """
        if self.block_size is None:
            return super().fit(losses, sample_weight)
        size = check_count(self.block_size, "block_size", 2)
        values = check_series(losses, "losses", sample_weight)
        blocks, remainder = divmod(values.size, size)
        if blocks < _MIN_BLOCKS:
            raise InputError(
                f"block_size {size} makes {blocks} blocks of {values.size} losses, and at least "
                f"{_MIN_BLOCKS} are needed. Use shorter blocks or more losses."
            )
        maxima = np.maximum.reduceat(values, size * np.arange(blocks))
        self._fit(Sample.of(maxima), maxima[-1], remainder / size)
        self._splice(Sample.of(values), self.location_)
        self.of_maxima_, self.n_samples_ = False, values.size
        return self

    def return_level(self, period: Any) -> Any:
        """Compute the loss that is exceeded in one block out of `period`.

        Parameters
        ----------
        period : float or array of floats
            Numbers of blocks, above 1.

        Returns
        -------
        float or ndarray
            A float for one period, and otherwise an array of the same shape.
        """
        law, periods = self._law(), _check_periods(period)
        return shaped_like(periods, _return_level(law, periods.ravel()))

    def return_period(self, loss: Any) -> Any:
        """Compute the mean number of blocks to one that exceeds `loss`.

        Parameters
        ----------
        loss : float or array of floats
            In the units of the sample.

        Returns
        -------
        float or ndarray
            Shaped as `loss` is; infinite past the end of a bounded law.
        """
        law, losses = self._law(), _check_losses(loss)
        return shaped_like(losses, _return_period(law, losses.ravel()))

    def return_level_interval(self, period: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """Compute a profile-likelihood interval for a return level.

        Parameters
        ----------
        period : float or array of floats
            Numbers of blocks, above 1.
        confidence : float, default 0.95
            The probability that the interval holds the true value.

        Returns
        -------
        lower, upper : float or ndarray
            Each shaped as `period` is.
        """
        return self._interval(_return_level, _check_periods(period), confidence)

    def return_period_interval(self, loss: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """Compute a profile-likelihood interval for a return period.

        Parameters
        ----------
        loss : float or array of floats
            In the units of the sample.
        confidence : float, default 0.95
            The probability that the interval holds the true value.

        Returns
        -------
        lower, upper : float or ndarray
            Each shaped as `loss` is. The upper is infinite if the loss may be out of reach.
        """
        return self._interval(_return_period, _check_losses(loss), confidence)

    def _fit(self, sample: Sample, last: float = 0.0, overrun: float = 0.0) -> None:
        distinct = sample.merged()
        if sample.size < _MIN_BLOCKS or distinct.values.size < 3:
            raise InputError(
                f"a GEV fit needs at least {_MIN_BLOCKS} maxima, with 3 or more distinct values; "
                f"got {sample.size}, with {distinct.values.size}"
            )
        maxima = likelihood.ScaledMaxima.of(sample, last, overrun)
        tilt = likelihood.best_tilt(maxima)
        law = likelihood.fitted_law(maxima, tilt)
        regular = law.shape > _pareto.REGULAR_SHAPE
        errors = likelihood.standard_errors(maxima, tilt) if regular else [math.nan] * 3
        for doubt in _doubts(distinct, law):
            warnings.warn(doubt, TailWarning, stacklevel=3)
        self.shape_, self.location_, self.scale_ = law.shape, law.location, law.scale
        self.shape_se_, self.location_se_, self.scale_se_ = errors
        self.maxima_, self.tilt_, self.n_blocks_ = maxima, tilt, sample.size
        self.regular_, self.of_maxima_ = regular, True

    def _law(self) -> GEV:
        check_is_fitted(self)
        return GEV(self.shape_, self.location_, self.scale_)

    def _interval(
        self, measure: Callable[[GEV, Any], np.ndarray], points: np.ndarray, confidence: float
    ) -> tuple[Any, Any]:
        check_is_fitted(self)
        confidence = check_level(confidence, "confidence")
        laws, closed = likelihood.confidence_region(self.maxima_, self.tilt_, confidence)
        if not (closed and self.regular_):
            warnings.warn(
                f"the interval may be too narrow: the likelihood of these {self.n_blocks_} maxima "
                f"is not regular around shape {self.shape_:.3g}. Use more blocks.",
                TailWarning,
                stacklevel=3,
            )
        values = (measure(laws, point) for point in points.ravel())
        lower, upper = np.reshape([(one.min(), one.max()) for one in values], (-1, 2)).T
        return shaped_like(points, lower), shaped_like(points, upper)

    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray:
        if self.of_maxima_:
            return self._law().quantile(-np.log(levels))
        return super()._value_at_risk(levels)

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        if not self.of_maxima_:
            return super()._expected_shortfall(levels)
        if self.shape_ >= 1:
            warnings.warn(
                f"expected shortfall is infinite: the law fitted to {self.n_blocks_} maxima has no "
                f"mean (its shape, {self.shape_:.3g}, is 1 or more). Use VaR or return levels.",
                TailWarning,
                stacklevel=3,
            )
        return self._law().shortfall(levels)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        if self.of_maxima_:
            return self._law().survival(losses)
        return super()._tail_probability(losses)


def _return_level(law: GEV, period: Any) -> np.ndarray:
    return law.quantile(-np.log1p(-1 / period))


def _return_period(law: GEV, loss: Any) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.abs(law.survival(loss))


def _check_periods(period: Any) -> np.ndarray:
    periods = numeric_array(period, "period").astype(np.float64)
    if not np.all(np.isfinite(periods) & (periods > 1)):
        raise InputError(f"period must be a finite number of blocks above 1; got {period!r}")
    return periods


def _check_losses(loss: Any) -> np.ndarray:
    losses = numeric_array(loss, "loss").astype(np.float64)
    if not np.isfinite(losses).all():
        raise InputError(f"loss must be finite; got {loss!r}")
    return losses


def _doubts(distinct: Sample, law: GEV) -> list[str]:
    doubts = []
    if law.shape <= _pareto.REGULAR_SHAPE:
        doubts.append(
            f"the fitted law is sharply bounded (shape {law.shape:.3g}): it allows no maximum much "
            "past the largest seen, and has no standard errors. If there is no such bound, use "
            "more blocks."
        )
    tied = distinct.weights.max() if distinct.counted and distinct.weights is not None else 0
    if tied >= max(_MIN_BLOCKS, _TIED_SHARE * distinct.size):
        doubts.append(
            f"{tied:.0f} of the {distinct.size} maxima share one value, which a continuous law "
            "cannot describe. For discrete or capped losses, use EmpiricalTail."
        )
    return doubts
