"""Trades, with their values and cash flows along paths."""

from typing import TYPE_CHECKING

from condrisk._registry import PRODUCTS

if TYPE_CHECKING:  # Type checkers cannot read the registry.
    from condrisk.scenarios.products._bermudan import BermudanOption as BermudanOption
    from condrisk.scenarios.products._european import EuropeanOption as EuropeanOption
    from condrisk.scenarios.products._forward import FXForward as FXForward
    from condrisk.scenarios.products._swap import Swap as Swap
    from condrisk.scenarios.products._swaption import Swaption as Swaption
else:
    globals().update(PRODUCTS.exports())
    __all__ = list(PRODUCTS.exports())
