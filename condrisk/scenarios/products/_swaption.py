"""A European option on a swap."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from condrisk._backend import Array, namespace
from condrisk._checks import check_choice
from condrisk.scenarios._normal import normal_cdf
from condrisk.scenarios.models import HullWhite, Market, Paths
from condrisk.scenarios.products._base import (
    ClosedForm,
    Flows,
    Product,
    check_date,
    is_past,
    is_within,
    nothing,
)
from condrisk.scenarios.products._swap import Swap

_RATE_BOUND = 100.0
_RAMP = 0.1
"""Half the width over which exercise is smoothed, in deviations of the short rate at expiry."""


@dataclass(frozen=True)
class Swaption(ClosedForm):
    """The right to enter, at expiry, a swap that starts then.

    Parameters
    ----------
    currency : str
        That of the swap.
    fixed_rate : float
        The swap's fixed rate; 0.02 is 2%.
    expiry, maturity : float
        When the option expires and when the swap ends, in years from today.
    kind : {"payer", "receiver"}
        Whether the holder would pay or receive the fixed rate.
    notional : float, default 1
        In `currency`; negative if the option is sold.
    settlement : {"physical", "cash"}
        With "physical" the swap lives on where it was exercised; with "cash" its value is paid at
        expiry.
    fixed_period, floating_period : float, default 1 and 0.5
        The years between the payments of each leg.
    name : str, optional
        For messages, and for `Cube.trades`.

    References
    ----------
    Jamshidian, "An Exact Bond Option Formula".

    Examples
    --------
    >>> trade = Swaption("USD", 0.04, 1.5, 4.5)
    """

    currency: str
    fixed_rate: float
    expiry: float
    maturity: float
    kind: str = "payer"
    notional: float = 1.0
    _: KW_ONLY
    settlement: str = "physical"
    fixed_period: float = 1.0
    floating_period: float = 0.5
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_date(self.expiry, "expiry")
        check_choice(self.settlement, "settlement", ("physical", "cash"))
        _ = self.swap  # Building it checks the other terms.

    @cached_property
    def swap(self) -> Swap:
        return Swap(
            self.currency,
            self.fixed_rate,
            self.maturity,
            self.kind,
            self.notional,
            start=self.expiry,
            fixed_period=self.fixed_period,
            floating_period=self.floating_period,
        )

    def check(self, market: Market) -> None:
        self.swap.check(market)

    def event_times(self, horizon: float) -> list[float]:
        physical = self.settlement == "physical"
        return self.swap.event_times(horizon if physical else min(horizon, self.expiry))

    def value(self, paths: Paths, t: float) -> Array:
        return self.along(paths)[0](t)

    def cash_flows(self, paths: Paths) -> Flows:
        if self.settlement == "cash":
            if is_within(self.expiry, paths):
                worth = self.swap.value(paths, self.expiry)
                yield self.expiry, self._exercised(paths, self.expiry) * worth
        elif is_past(self.expiry, paths.times[-1]):
            exercised = self._exercised(paths, self.expiry)
            yield from ((date, exercised * amount) for date, amount in self.swap.cash_flows(paths))

    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        self.check(paths.market)
        exercised = cache(lambda: self._exercised(paths, self.expiry))

        def value(t: float) -> Array:
            if not is_past(self.expiry, t):
                return self._option_value(paths, t)
            if self.settlement == "cash":
                return nothing(paths)
            return exercised() * self.swap.value(paths, t)

        return value, self.cash_flows(paths)

    def _smoothing(self) -> Product | None:
        return _PartialExercise(self) if self.settlement == "physical" else None

    def _exercised(self, paths: Paths, t: float) -> Array:
        """1 where the swap is worth something to the option's holder at `t`, else 0."""
        worth = self.swap.value(paths, t) * float(self.notional)
        return namespace(worth).astype(worth > 0, worth.dtype)

    def _option_value(self, paths: Paths, t: float) -> Array:
        model = paths.market.rates[self.currency]
        deviation = model.deviation(self.expiry - t)
        if deviation == 0:
            return self._exercised(paths, t) * self.swap.value(paths, t)
        payments = self.swap._payments
        first, last = (paths.bond(self.currency, t, end) for end in (self.expiry, self.maturity))
        # The short rate's mean under the expiry's forward measure, read off a forward bond price.
        level, duration = model.log_bond(self.expiry, self.maturity)
        mean = (level - namespace(first).log(last / first)) / duration + duration * deviation**2 / 2
        d = (mean - _par_short_rate(model, float(self.expiry), payments)) / deviation
        sign = 1.0 if self.kind == "payer" else -1.0
        worth = first * normal_cdf(sign * d)
        for date, amount in payments:
            chance = normal_cdf(sign * (d - model.duration(date - self.expiry) * deviation))
            worth = worth - amount * paths.bond(self.currency, t, date) * chance
        return self.swap.signed_notional * worth * paths.exchange_rate(self.currency, t)


@dataclass(frozen=True)
class _PartialExercise(ClosedForm):
    """What a swaption gains if it is exercised in part where its swap is worth almost nothing.

    A bump moves a few paths across the boundary. Their jumps are part of every sensitivity, but a
    small bump misses them and a larger one is noisy.
    """

    swaption: Swaption

    def check(self, market: Market) -> None:
        self.swaption.check(market)

    def event_times(self, horizon: float) -> list[float]:
        return self.swaption.event_times(horizon)

    def value(self, paths: Paths, t: float) -> Array:
        if not is_past(self.swaption.expiry, t) or is_past(self.swaption.maturity, t):
            return nothing(paths)
        return self._share(paths) * self.swaption.swap.value(paths, t)

    def cash_flows(self, paths: Paths) -> Flows:
        if is_past(self.swaption.expiry, paths.times[-1]):
            share = self._share(paths)
            yield from ((t, share * amount) for t, amount in self.swaption.swap.cash_flows(paths))

    def _share(self, paths: Paths) -> Array:
        trade, model = self.swaption, paths.market.rates[self.swaption.currency]
        if model.volatility == 0:
            return nothing(paths)
        rate = paths.factor(f"rate {trade.currency}", trade.expiry)
        xp, par = namespace(rate), _par_short_rate(model, float(trade.expiry), trade.swap._payments)
        width = _RAMP * model.deviation(trade.expiry) * (1 if trade.kind == "payer" else -1)
        z = xp.clip((rate - par) / width, -1.0, 1.0)
        return 0.5 + z * (3 - z * z) / 4 - xp.astype(z > 0, z.dtype)


@lru_cache(maxsize=1 << 10)
def _par_short_rate(
    model: HullWhite, expiry: float, payments: tuple[tuple[float, float], ...]
) -> float:
    """The short rate at which the swap is worth nothing at expiry.

    The signs of the payments change once, even at a negative fixed rate, so there is one root.
    """
    levels, durations = np.array([model.log_bond(expiry, date) for date, _ in payments]).T
    weights = np.array([amount for _, amount in payments] + [-1.0])

    def gap(rate: float) -> float:
        logs = np.append(levels - durations * rate, 0.0)
        return float(weights @ np.exp(logs - logsumexp(logs)))

    if gap(-_RATE_BOUND) <= 0:
        return -_RATE_BOUND
    if gap(_RATE_BOUND) >= 0:
        return _RATE_BOUND
    return float(brentq(gap, -_RATE_BOUND, _RATE_BOUND, xtol=1e-14))
