"""Conditional extreme value theory: a tail on the residuals of a GARCH filter."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_choice, check_flag, check_level
from condrisk._schema import BOOL, FLOAT, INT, floats, nested, saved_as, tuple_of
from condrisk.errors import DataWarning, InputError
from condrisk.learners.tails._base import BaseTail, Tail, check_levels, shaped_like
from condrisk.learners.tails._gpd import GPDTail
from condrisk.learners.tails._series import check_series, index_of
from condrisk.learners.tails.numerics._garch_filter import estimate

_MIN_LOSSES = 100
_PRICE_CORRELATION = 0.95


@saved_as(
    "GARCHTail",
    n_samples_=INT,
    filter_=nested("tail.filter"),
    start_=tuple_of(FLOAT),
    converged_=BOOL,
    tail_=nested(Tail),
    residuals_=floats("*"),
    losses_=floats("*"),
    next_mean_=FLOAT,
    next_volatility_=FLOAT,
)
class GARCHTail(BaseEstimator):
    """Next-step VaR and ES of a series of losses, which are negative returns.

    With L[t] = mean[t] + volatility[t] Z[t], each measure is mean + volatility times that of Z
    (McNeil, Frey and Embrechts, Quantitative Risk Management, section 5.2.6). Needs the `garch`
    extra to fit, and not afterwards.

    Parameters
    ----------
    tail : Tail, optional
        A copy of it is fitted to the standardised residuals. By default `GPDTail()`.
    mean : {"constant", "zero", "ar"}, default "constant"
        The conditional mean; "ar" is a first-order autoregression.
    asymmetric : bool, default False
        Let a loss move the volatility by more or less than an equal gain (GJR-GARCH).

    Attributes
    ----------
    filter_ : object
        The GARCH(1, 1) coefficients, in the units of the losses.
    residuals_ : ndarray of shape (n,)
        The standardised residuals Z.
    tail_ : Tail
        The tail fitted to them.
    next_mean_, next_volatility_ : float
        The forecasts for the step after the last loss.
    converged_ : bool
        False if the optimiser stopped short; the fit then warns.
    """

    def __init__(
        self, tail: Tail | None = None, *, mean: str = "constant", asymmetric: bool = False
    ) -> None:
        self.tail = tail
        self.mean = mean
        self.asymmetric = asymmetric

    def fit(self, losses: Any, sample_weight: Any = None) -> Self:
        """Fit the filter, and then the tail of its residuals.

        Parameters
        ----------
        losses : array of shape (n,)
            At least 100, oldest first.
        sample_weight : array of shape (n,), optional
            Unequal weights are refused.

        Returns
        -------
        self
            The fitted tail.
        """
        check_choice(self.mean, "mean", ("constant", "zero", "ar"))
        check_flag(self.asymmetric, "asymmetric")
        tail = GPDTail() if self.tail is None else copy.deepcopy(self.tail)
        if isinstance(tail, type) or not isinstance(tail, Tail):
            raise InputError(f"tail must be None or a tail, such as GPDTail(); got {tail!r}")
        values = check_series(losses, "losses", sample_weight)
        _check_returns(values)
        fitted, mean, volatility, converged = estimate(values, self.mean, self.asymmetric)
        means, volatilities = fitted.run(values, mean, volatility)
        residuals = (values - means[:-1]) / volatilities[:-1]
        tail.fit(residuals.copy())
        self.filter_, self.start_, self.converged_ = fitted, (mean, volatility), converged
        self.tail_, self.residuals_ = tail, residuals
        self.next_mean_, self.next_volatility_ = float(means[-1]), float(volatilities[-1])
        self.losses_, self.n_samples_ = values.copy(), values.size
        return self

    def value_at_risk(self, level: Any, *, after: Any = None) -> Any:
        """Forecast the VaR of the next loss.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.
        after : array of shape (m,), optional
            Losses that followed the fitted series. The forecast is then for the step after them.

        Returns
        -------
        float or ndarray
            A float for one level, and otherwise an array of the same shape.
        """
        return self._next("value_at_risk", level, after)

    def expected_shortfall(self, level: Any, *, after: Any = None) -> Any:
        """Forecast the ES of the next loss.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.
        after : array of shape (m,), optional
            Losses that followed the fitted series. The forecast is then for the step after them.

        Returns
        -------
        float or ndarray
            A float for one level, and otherwise an array of the same shape.
        """
        return self._next("expected_shortfall", level, after)

    def risk_frame(self, losses: Any = None, level: float = 0.99) -> pd.DataFrame:
        """Set each loss beside the forecasts made for it one step before.

        Parameters
        ----------
        losses : array of shape (m,), optional
            They continue the fitted series, and no row's forecast depends on that row or a later
            one. By default the fitted series, where the coefficients and tail have seen every row.
        level : float, default 0.99
            The confidence level.

        Returns
        -------
        DataFrame
            A row to a loss, with the columns loss, mean, volatility, var and es.
        """
        check_is_fitted(self)
        level = check_level(level)
        if losses is None:
            values = self.losses_
            means, volatilities = self.filter_.run(values, *self.start_)
        else:
            values = self._check_newer(losses, "losses")
            means, volatilities = self.filter_.run(values, self.next_mean_, self.next_volatility_)
        mean, volatility = means[:-1], volatilities[:-1]
        var = mean + volatility * self._standard("value_at_risk", level)
        es = mean + volatility * self._standard("expected_shortfall", level)
        columns = {"loss": values, "mean": mean, "volatility": volatility, "var": var, "es": es}
        return pd.DataFrame(columns, index=index_of(losses))

    def _next(self, measure: str, level: Any, after: Any) -> Any:
        check_is_fitted(self)
        levels = check_levels(level)
        values = np.empty(0) if after is None else self._check_newer(after, "after")
        means, volatilities = self.filter_.run(values, self.next_mean_, self.next_volatility_)
        if isinstance(self.tail_, BaseTail):
            standard = getattr(self.tail_, measure)(levels.ravel())
        else:  # the caller's own tail need take only one level at a time
            standard = np.array([self._standard(measure, one) for one in levels.ravel().tolist()])
        return shaped_like(levels, means[-1] + volatilities[-1] * standard)

    def _standard(self, measure: str, level: float) -> float:
        value = float(getattr(self.tail_, measure)(level))
        if np.isnan(value):
            raise InputError(f"tail {type(self.tail_).__name__} gave NaN for {measure}({level})")
        return value

    def _check_newer(self, losses: Any, name: str) -> np.ndarray:
        values = check_series(losses, name)
        if np.array_equal(values[: self.n_samples_], self.losses_):
            raise InputError(
                f"{name} must hold only what follows the fitted series; it starts with those "
                f"{self.n_samples_} losses. For their own forecasts, call risk_frame() with none."
            )
        return values


def _check_returns(values: np.ndarray) -> None:
    if values.size < _MIN_LOSSES:
        raise InputError(f"losses must have at least {_MIN_LOSSES} entries; got {values.size}")
    if np.ptp(values) == 0:
        raise InputError(f"losses must vary to have a volatility; all are {values[0]:g}")
    centred = values - values.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    if correlation > _PRICE_CORRELATION:
        warnings.warn(
            f"losses look like prices: each has correlation {correlation:.3f} with the one before. "
            "Pass negative returns, such as -np.diff(np.log(prices)).",
            DataWarning,
            stacklevel=3,
        )
