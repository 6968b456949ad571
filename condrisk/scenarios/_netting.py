"""Netting sets, and the variation margin that they exchange."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from condrisk._backend import Array, namespace
from condrisk._checks import check_number
from condrisk.errors import InputError
from condrisk.scenarios.models import Market
from condrisk.scenarios.products._base import Product

MARGIN_PERIOD = 14 / 365
"""Ten business days, in years."""


def check_margin_period(value: float, minimum: float) -> float:
    return check_number(value, "margin_period (in years)", at_least=minimum, at_most=1)


@dataclass(frozen=True)
class CSA:
    """A credit support annex: two-way variation margin, in cash of the base currency.

    Parameters
    ----------
    threshold : float, default 0
        Only the value beyond it is called.
    minimum_transfer : float, default 0
        A smaller call is not made.
    margin_period : float, default 14 / 365
        The balance at a date is that called this many years earlier.
    """

    threshold: float = 0.0
    minimum_transfer: float = 0.0
    margin_period: float = MARGIN_PERIOD

    def __post_init__(self) -> None:
        check_number(self.threshold, "threshold", at_least=0)
        check_number(self.minimum_transfer, "minimum_transfer", at_least=0)
        check_margin_period(self.margin_period, 0)

    def balances(self, values: Iterable[Array]) -> Iterator[Array]:
        """Follow the collateral through a run of margin calls, starting from none.

        Parameters
        ----------
        values : iterable of arrays of shape (paths,)
            The netting set's value at each call.

        Yields
        ------
        array of shape (paths,)
            The collateral held after that call.
        """
        held, threshold = None, float(self.threshold)
        for value in values:
            xp = namespace(value)
            held = xp.zeros_like(value) if held is None else held
            due = value - xp.clip(value, min=-threshold, max=threshold)
            held = xp.where(xp.abs(due - held) >= float(self.minimum_transfer), due, held)
            yield held


@dataclass(frozen=True)
class NettingSet:
    """Trades whose values offset on default.

    Parameters
    ----------
    trades : sequence of products
        Such as `Swap`; at least one.
    name : str, optional
        For the cube and for reports.
    csa : CSA, optional
        Their collateral agreement, if any.
    """

    trades: Sequence[Product]
    name: str | None = None
    csa: CSA | None = None

    def __post_init__(self) -> None:
        trades = tuple(self.trades) if isinstance(self.trades, Iterable) else (self.trades,)
        if not trades:
            raise InputError("trades must hold at least one trade")
        for trade in trades:
            if not isinstance(trade, Product):
                raise InputError(f"trades must be products such as Swap; got {trade!r}")
        if not isinstance(self.name, str | None):
            raise InputError(f"name must be text; got {self.name!r}")
        if not isinstance(self.csa, CSA | None):
            raise InputError(f"csa must be a CSA or None; got {self.csa!r}")
        object.__setattr__(self, "trades", trades)

    @property
    def trade_names(self) -> tuple[str, ...]:
        return tuple(
            getattr(trade, "name", None) or f"{type(trade).__name__} {k}"
            for k, trade in enumerate(self.trades, 1)
        )

    def check(self, market: Market) -> None:
        """Refuse, by its name, a trade that refers to something that the market lacks.

        Parameters
        ----------
        market : Market
            The market in which it is to be valued.
        """
        for name, trade in zip(self.trade_names, self.trades, strict=True):
            try:
                trade.check(market)
            except InputError as error:
                raise InputError(f"trade {name!r} does not fit the market: {error}") from None
