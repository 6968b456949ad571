"""The jobs that run on simulated paths."""

from condrisk.engine._learned_values import LearnedValues, learn_values
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._xva import xva
from condrisk.engine.backtesting._backtest import backtest
from condrisk.engine.backtesting._compare import compare_models
from condrisk.engine.book._book import xva_book
from condrisk.engine.book._run import BookResult
from condrisk.engine.exporting._export import export_onnx
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.nested._simulation import NestedSimulation
from condrisk.engine.ore._book import read_ore_terms
from condrisk.engine.revaluing._incremental import incremental_xva
from condrisk.engine.revaluing._sensitivities import sensitivities
from condrisk.engine.saving._archive import load, save
from condrisk.engine.whole._result import WholeBook

__all__ = [
    "BookResult",
    "DynamicMargin",
    "LearnedValues",
    "NestedSimulation",
    "Terms",
    "WholeBook",
    "XVAResult",
    "backtest",
    "compare_models",
    "export_onnx",
    "incremental_xva",
    "learn_values",
    "load",
    "read_ore_terms",
    "save",
    "sensitivities",
    "xva",
    "xva_book",
]
