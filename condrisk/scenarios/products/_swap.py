"""A fixed-for-floating interest-rate swap."""

import math
from bisect import bisect_right
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise

from condrisk._backend import Array
from condrisk._checks import check_choice, check_number
from condrisk.errors import InputError
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._market import instant
from condrisk.scenarios.products._base import (
    ClosedForm,
    Flows,
    check_date,
    is_past,
    is_within,
    nothing,
)


@dataclass(frozen=True)
class Swap(ClosedForm):
    """A fixed-for-floating interest-rate swap.

    The floating rate is the simple rate on the discount curve, fixed when a period begins and paid
    when it ends.

    Parameters
    ----------
    currency : str
        That of both legs.
    fixed_rate : float
        Annual; 0.02 is 2%.
    maturity : float
        Years from today. The last period is cut short there.
    kind : {"payer", "receiver"}
        A payer pays the fixed rate and receives the floating one.
    notional : float, default 1
        In `currency`.
    start : float, default 0
        When the first period begins.
    fixed_period, floating_period : float, default 1 and 0.5
        The years between the payments of each leg.
    name : str, optional
        For messages, and for `Cube.trades`.

    Examples
    --------
    >>> trade = Swap("USD", 0.03, 4)
    """

    currency: str
    fixed_rate: float
    maturity: float
    kind: str = "payer"
    notional: float = 1.0
    _: KW_ONLY
    start: float = 0.0
    fixed_period: float = 1.0
    floating_period: float = 0.5
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.fixed_rate, "fixed_rate", above=-0.5, at_most=1)
        check_choice(self.kind, "kind", ("payer", "receiver"))
        check_number(self.notional, "notional")
        check_number(self.fixed_period, "fixed_period", at_least=1 / 366)
        check_number(self.floating_period, "floating_period", at_least=1 / 366)
        start = check_number(self.start, "start", at_least=0)
        if is_past(check_date(self.maturity, "maturity"), start):
            raise InputError(f"maturity must be later than {start:g}; got {self.maturity!r}")

    @property
    def signed_notional(self) -> float:
        """Positive when floating is received."""
        return float(self.notional if self.kind == "payer" else -self.notional)

    def check(self, market: Market) -> None:
        check_choice(self.currency, "currency", market.rates)

    def event_times(self, horizon: float) -> list[float]:
        dates = self._schedule(self.fixed_period) + self._schedule(self.floating_period)
        return [date for date in dates if is_past(date, horizon)]

    def coupons(self) -> list[tuple[float, float]]:
        """The (time, amount per unit notional) of each fixed payment."""
        periods = pairwise(self._schedule(self.fixed_period))
        return [(end, float(self.fixed_rate) * (end - begin)) for begin, end in periods]

    def value(self, paths: Paths, t: float) -> Array:
        self.check(paths.market)
        if is_past(self.maturity, t):
            return nothing(paths)
        end, begin = _still_due(self._floating_periods, t)[0]
        if is_past(t, begin):
            worth = paths.bond(self.currency, t, begin)
        else:
            worth = paths.bond(self.currency, t, end) / paths.bond(self.currency, begin, end)
        for date, amount in _still_due(self._payments, t):
            worth = worth - amount * paths.bond(self.currency, t, date)
        return self._in_base(worth, paths, t)

    def cash_flows(self, paths: Paths) -> Flows:
        for date, amount in self.coupons():
            if is_within(date, paths):
                yield date, self._in_base(-amount, paths, date)
        for end, begin in self._floating_periods:
            if is_within(end, paths):
                yield end, self._in_base(1 / paths.bond(self.currency, begin, end) - 1, paths, end)

    @cached_property
    def _payments(self) -> tuple[tuple[float, float], ...]:
        """The coupons, with the unit at maturity that makes the floating leg worth par."""
        *earlier, (maturity, last) = self.coupons()
        return (*earlier, (maturity, last + 1.0))

    @cached_property
    def _floating_periods(self) -> tuple[tuple[float, float], ...]:
        """When each is paid, and when it is fixed."""
        return tuple((end, begin) for begin, end in pairwise(self._schedule(self.floating_period)))

    def _in_base(self, amount: Array, paths: Paths, t: float) -> Array:
        return self.signed_notional * amount * paths.exchange_rate(self.currency, t)

    def _schedule(self, period: float) -> list[float]:
        count = max(1, math.ceil((self.maturity - self.start) / period - 1e-6))
        return [float(self.start + k * period) for k in range(count)] + [float(self.maturity)]


def _still_due(
    schedule: tuple[tuple[float, float], ...], t: float
) -> tuple[tuple[float, float], ...]:
    """The entries, each led by its time and in that order, that are later than `t`."""
    return schedule[bisect_right(schedule, instant(t), key=lambda entry: instant(entry[0])) :]
