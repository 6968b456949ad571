"""The one-factor Hull-White short rate, fitted to an initial curve."""

import math
from dataclasses import dataclass
from functools import lru_cache

from condrisk._checks import check_number
from condrisk.errors import InputError
from condrisk.scenarios._curves import Curve, as_curve


@dataclass(frozen=True, init=False)
class HullWhite:
    """A short rate r(t) = x(t) + shift(t), with dx = -mean_reversion x dt + volatility dW.

    x(0) = 0, and the shift is such that the model reprices today's curve.

    Parameters
    ----------
    curve : Curve or float
        Today's instantaneous forward rates.
    mean_reversion : float, default 0
        The speed at which x returns to zero, per year.
    volatility : float, default 0
        Absolute: 0.01 is 100 basis points a year, and 0 makes rates certain.
    """

    curve: Curve
    mean_reversion: float
    volatility: float

    def __init__(
        self, curve: Curve | float, mean_reversion: float = 0.0, volatility: float = 0.0
    ) -> None:
        curve = as_curve(curve, "curve")
        if abs(extreme := max(curve.rates, key=abs)) > 1:
            raise InputError(f"curve must lie between -1 and 1, as 0.02 is 2%; got {extreme:g}")
        vars(self).update(
            curve=curve,
            mean_reversion=check_number(mean_reversion, "mean_reversion", at_least=0, at_most=100),
            volatility=check_number(volatility, "volatility", at_least=0, at_most=0.2),
        )

    def duration(self, term: float) -> float:
        """Compute the fall in a zero-coupon bond's log price for a unit rise in r.

        Parameters
        ----------
        term : float
            Years to maturity.

        Returns
        -------
        float
            B = (1 - exp(-a term)) / a, where a is the mean reversion.
        """
        return term * _mean_decay(self.mean_reversion * term)

    def shift(self, t: float) -> float:
        """Compute the deterministic part of the short rate.

        Parameters
        ----------
        t : float
            Years from today.

        Returns
        -------
        float
            r(t) - x(t).
        """
        return _shift_and_integral(self, float(t))[0]

    def shift_integral(self, start: float, end: float) -> float:
        """Integrate the shift.

        Parameters
        ----------
        start, end : float
            Years from today.

        Returns
        -------
        float
            The integral from `start` to `end`.
        """
        return _shift_and_integral(self, float(end))[1] - _shift_and_integral(self, float(start))[1]

    def log_bond(self, t: float, maturity: float) -> tuple[float, float]:
        """Compute the coefficients of a zero-coupon bond's price.

        Parameters
        ----------
        t, maturity : float
            When it is priced and when it pays, in years from today.

        Returns
        -------
        A, B : float
            The bond is worth exp(A - B r(t)).
        """
        duration = self.duration(maturity - t)
        level = self._integral_variance(maturity - t) / 2 - self.shift_integral(t, maturity)
        return level + duration * self.shift(t), duration

    def deviation(self, term: float) -> float:
        """Compute the standard deviation of a later short rate, given the present one.

        Parameters
        ----------
        term : float
            Years ahead.

        Returns
        -------
        float
            In the units of the rate.
        """
        return self.volatility * math.sqrt(self.duration(2 * term) / 2)

    def _integral_variance(self, term: float) -> float:
        """The variance of the integral of x over `term` years."""
        u = self.mean_reversion * term
        if u < 0.01:  # The closed form cancels to nothing as u -> 0.
            shape = 1 / 3 - u / 4 + 7 * u**2 / 60 - u**3 / 24 + 31 * u**4 / 2520
        else:
            shape = (1 - 2 * _mean_decay(u) + _mean_decay(2 * u)) / u**2
        return self.volatility**2 * term**3 * shape


@lru_cache(maxsize=1 << 14)
def _shift_and_integral(model: HullWhite, t: float) -> tuple[float, float]:
    """The shift at `t`, and its integral from today. A book's bonds share a few dates."""
    shift = float(model.curve.rate(t)) + (model.volatility * model.duration(t)) ** 2 / 2
    return shift, float(model.curve.integral(t)) + model._integral_variance(t) / 2


def _mean_decay(u: float) -> float:
    """(1 - exp(-u)) / u."""
    return -math.expm1(-u) / u if u else 1.0
