"""Netting sets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from condrisk.errors import InputError
from condrisk.scenarios._collateral import CSA
from condrisk.scenarios._limits import MAX_YEARS
from condrisk.scenarios.models import Market
from condrisk.scenarios.products._base import Product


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

    @property
    def _maturity(self) -> float:
        return max((t for trade in self.trades for t in trade.event_times(MAX_YEARS)), default=0.0)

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
