"""A European option on an asset or a currency."""

import math
from dataclasses import dataclass

from condrisk._backend import Array, namespace
from condrisk._checks import check_choice, check_number
from condrisk.scenarios._normal import normal_cdf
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
class EuropeanOption(ClosedForm):
    """A cash-settled call or put on an asset or a currency.

    The value is Black's formula, with the variance that the rates add to the forward.

    Parameters
    ----------
    underlying : str
        An asset, or a foreign currency.
    strike : float
        In the asset's own currency, or in the base for a foreign currency.
    expiry : float
        Years from today.
    kind : {"call", "put"}
        The right to buy or to sell.
    quantity : float, default 1
        Units of the underlying; negative if the option is sold.
    name : str, optional
        For messages, and for `Cube.trades`.

    Examples
    --------
    >>> trade = EuropeanOption("USD", 0.85, 3.5, "put")
    """

    underlying: str
    strike: float
    expiry: float
    kind: str = "call"
    quantity: float = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.strike, "strike", above=0)
        check_date(self.expiry, "expiry")
        check_choice(self.kind, "kind", ("call", "put"))
        check_number(self.quantity, "quantity")

    def check(self, market: Market) -> None:
        check_choice(self.underlying, "underlying", [*market.assets, *market.fx])

    def event_times(self, horizon: float) -> list[float]:
        return [self.expiry] if is_past(self.expiry, horizon) else []

    def quotation(self, market: Market) -> tuple[str, str]:
        """Find how the underlying is quoted.

        Parameters
        ----------
        market : Market
            The market in which it is to be valued.

        Returns
        -------
        factor, currency : str
            The underlying's factor, and the currency that it is quoted in.
        """
        self.check(market)
        if self.underlying in market.fx:
            return f"FX {self.underlying}", market.base
        return self.underlying, market.assets[self.underlying].currency or market.base

    def value(self, paths: Paths, t: float) -> Array:
        return nothing(paths) if is_past(self.expiry, t) else self._worth(paths, t)

    def cash_flows(self, paths: Paths) -> Flows:
        if is_within(self.expiry, paths):
            yield self.expiry, self._worth(paths, self.expiry)

    def unit_price(self, paths: Paths, t: float) -> Array:
        """Price one option in its own currency.

        Parameters
        ----------
        paths : Paths
            They must visit the trade's `event_times`.
        t : float
            One of the paths' times, up to expiry.

        Returns
        -------
        array of shape (paths,)
            The price; at expiry, the payoff.
        """
        market, term = paths.market, max(0.0, self.expiry - t)
        factor, currency = self.quotation(market)
        if self.underlying in market.fx:
            carry = paths.bond(self.underlying, t, self.expiry)
        else:
            carry = math.exp(-market.assets[factor].dividend * term)
        asset = paths.factor(factor, t) * carry
        cash = float(self.strike) * paths.bond(currency, t, self.expiry)
        xp, sign = namespace(asset), 1.0 if self.kind == "call" else -1.0
        deviation = math.sqrt(market.log_variance(factor, term))
        if deviation == 0:
            return xp.clip(sign * (asset - cash), min=0.0)
        d = xp.log(asset / cash) / deviation + deviation / 2
        return sign * (asset * normal_cdf(sign * d) - cash * normal_cdf(sign * (d - deviation)))

    def _worth(self, paths: Paths, t: float) -> Array:
        exchange_rate = paths.exchange_rate(self.quotation(paths.market)[1], t)
        return float(self.quantity) * exchange_rate * self.unit_price(paths, t)
