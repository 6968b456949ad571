"""The jobs that run on simulated paths."""

from condrisk.engine._backtest import backtest
from condrisk.engine._backward import LearnedValues, learn_values
from condrisk.engine._book import xva_book
from condrisk.engine._book_run import BookResult
from condrisk.engine._compare import compare_models
from condrisk.engine._margin import DynamicMargin
from condrisk.engine._nested import NestedSimulation
from condrisk.engine._saving import load, save
from condrisk.engine._terms import Terms
from condrisk.engine._xva import xva
from condrisk.engine._xva_result import XVAResult

__all__ = [
    "BookResult",
    "DynamicMargin",
    "LearnedValues",
    "NestedSimulation",
    "Terms",
    "XVAResult",
    "backtest",
    "compare_models",
    "learn_values",
    "load",
    "save",
    "xva",
    "xva_book",
]
