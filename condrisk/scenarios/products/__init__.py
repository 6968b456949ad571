"""Trades, with their values and cash flows along paths."""

from condrisk.scenarios.products._bermudan import BermudanOption
from condrisk.scenarios.products._european import EuropeanOption
from condrisk.scenarios.products._forward import FXForward
from condrisk.scenarios.products._swap import Swap
from condrisk.scenarios.products._swaption import Swaption

__all__ = ["BermudanOption", "EuropeanOption", "FXForward", "Swap", "Swaption"]
