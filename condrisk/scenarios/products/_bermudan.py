"""A Bermudan option, valued by backward regression."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from condrisk._backend import Array, like, to_host
from condrisk._checks import check_vector
from condrisk.errors import InputError
from condrisk.scenarios._curves import check_times
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._market import instant
from condrisk.scenarios.products._base import Flows, Product, check_date, is_past, nothing
from condrisk.scenarios.products._european import EuropeanOption
from condrisk.scenarios.products._spline import SplineRegression


@dataclass(frozen=True)
class BermudanOption(Product):
    """A cash-settled call or put that its holder may exercise on any of several dates.

    It is valued by Longstaff and Schwartz's method with the European option as a control: only the
    premium for early exercise is regressed, which takes away most of the noise. Its value is zero
    from exercise on.

    Parameters
    ----------
    underlying : str
        An asset, or a foreign currency.
    strike : float
        In the asset's own currency, or in the base for a foreign currency.
    exercise_dates : sequence of float
        Years from today, increasing.
    kind : {"put", "call"}
        The right to sell or to buy.
    quantity : float, default 1
        Units of the underlying; negative if the option is sold.
    regressor : estimator, optional
        Anything with `fit` and `predict`, cloned for each date; by default a linear spline. Its
        columns are the underlying, the European price and the short rates that bear on them.
    name : str, optional
        For messages, and for `Cube.trades`.

    References
    ----------
    Longstaff and Schwartz, "Valuing American Options by Simulation".

    Examples
    --------
    >>> trade = BermudanOption("USD", 0.85, [1, 2, 3], "call")
    """

    underlying: str
    strike: float
    exercise_dates: tuple[float, ...]
    kind: str = "put"
    quantity: float = 1.0
    _: KW_ONLY
    regressor: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        dates = check_times(self.exercise_dates, "exercise_dates")
        vars(self)["exercise_dates"] = tuple(check_date(t, "exercise_dates") for t in dates)
        if self.regressor is not None and (
            isinstance(self.regressor, type)
            or not all(hasattr(self.regressor, method) for method in ("fit", "predict"))
        ):
            raise InputError(
                f"regressor must be an object with fit and predict; got {self.regressor!r}"
            )
        _ = self.european  # Building it checks the other terms.

    @cached_property
    def european(self) -> EuropeanOption:
        """The same option, with only its last exercise date."""
        expiry = self.exercise_dates[-1]
        return EuropeanOption(self.underlying, self.strike, expiry, self.kind, self.quantity)

    def check(self, market: Market) -> None:
        self.european.check(market)

    def event_times(self, horizon: float) -> list[float]:
        return list(self.exercise_dates)

    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        dates = [t for t in self.exercise_dates if not is_past(t, paths.times[0])]
        currency, zero = self.european.quotation(paths.market)[1], nothing(paths)
        stop, gains = self._exercise(paths, dates)

        def in_base(amount: np.ndarray, t: float) -> Array:
            return float(self.quantity) * like(amount, zero) * paths.exchange_rate(currency, t)

        def value(t: float) -> Array:
            ahead = sum(is_past(date, t) for date in dates)
            if ahead == len(dates):
                return zero
            return in_base(self._held(paths, t, gains[ahead]) * (stop >= ahead), t)

        payments = (
            (t, in_base(self._payoff(paths, t) * (stop == k), t)) for k, t in enumerate(dates)
        )
        return value, payments

    def _exercise(self, paths: Paths, dates: list[float]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Find when each path exercises.

        Returns
        -------
        stop : ndarray of shape (paths,)
            Each path's exercise date, as an index.
        gains : list of ndarray
            By date, what an option still alive then goes on to gain over the European, deflated.
        """
        stop = np.full(paths.states[0].shape[0], len(dates) - 1)
        gains = [np.zeros(len(stop))]
        for k in reversed(range(len(dates) - 1)):
            t, payoff = dates[k], self._payoff(paths, dates[k])
            exercise = payoff > self._held(paths, t, gains[0])
            gain = (payoff - to_host(self.european.unit_price(paths, t))) * self._deflator(paths, t)
            gains.insert(0, np.where(exercise, gain, gains[0]))
            stop[exercise] = k
        return stop, gains

    def _held(self, paths: Paths, t: float, gain: np.ndarray) -> np.ndarray:
        """The price of an option that is not exercised at `t`, in its own currency."""
        european = to_host(self.european.unit_price(paths, t))
        factor, currency = self.european.quotation(paths.market)
        rates = [
            to_host(paths.factor(f"rate {name}", t))
            for name, model in paths.market.rates.items()
            if name in (currency, self.underlying) and model.volatility > 0
        ]
        features = np.column_stack([to_host(paths.factor(factor, t)), european, *rates])
        premium = gain / self._deflator(paths, t)
        if not premium.any() or (features == features[0]).all():
            return european + premium.mean()
        model = SplineRegression() if self.regressor is None else clone(self.regressor, safe=False)
        model.fit(features, premium)
        name = f"the regressor's prediction at time {instant(t):g}"
        fitted = check_vector(model.predict(features), name)
        if len(fitted) != len(premium):
            raise InputError(f"{name} has {len(fitted)} entries for {len(premium)} paths")
        return european + np.maximum(fitted, 0)

    def _payoff(self, paths: Paths, t: float) -> np.ndarray:
        spot = to_host(paths.factor(self.european.quotation(paths.market)[0], t))
        return np.maximum(spot - self.strike if self.kind == "call" else self.strike - spot, 0)

    def _deflator(self, paths: Paths, t: float) -> np.ndarray:
        currency = self.european.quotation(paths.market)[1]
        return to_host(paths.exchange_rate(currency, t) / paths.factor("numeraire", t))
