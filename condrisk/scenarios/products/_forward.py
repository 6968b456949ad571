"""A foreign-exchange forward."""

from dataclasses import dataclass

from condrisk._backend import Array
from condrisk._checks import check_choice, check_number
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.products._base import (
    ClosedForm,
    Flows,
    check_date,
    is_past,
    is_within,
    nothing,
)


@dataclass(frozen=True)
class FXForward(ClosedForm):
    """An agreement to buy a foreign currency at a fixed price.

    Parameters
    ----------
    currency : str
        The currency bought.
    strike : float
        The base-currency price of each unit.
    maturity : float
        When the two are exchanged, in years from today.
    notional : float, default 1
        The units bought; negative if sold.
    name : str, optional
        For messages, and for `Cube.trades`.

    Examples
    --------
    >>> trade = FXForward("USD", 0.85, 2.5)
    """

    currency: str
    strike: float
    maturity: float
    notional: float = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.strike, "strike", above=0)
        check_date(self.maturity, "maturity")
        check_number(self.notional, "notional")

    def check(self, market: Market) -> None:
        check_choice(self.currency, "currency", market.fx)

    def event_times(self, horizon: float) -> list[float]:
        return [self.maturity] if is_past(self.maturity, horizon) else []

    def value(self, paths: Paths, t: float) -> Array:
        self.check(paths.market)
        return nothing(paths) if is_past(self.maturity, t) else self._worth(paths, t)

    def cash_flows(self, paths: Paths) -> Flows:
        if is_within(self.maturity, paths):
            yield self.maturity, self._worth(paths, self.maturity)

    def _worth(self, paths: Paths, t: float) -> Array:
        bought = paths.exchange_rate(self.currency, t) * paths.bond(self.currency, t, self.maturity)
        sold = float(self.strike) * paths.bond(paths.market.base, t, self.maturity)
        return float(self.notional) * (bought - sold)
