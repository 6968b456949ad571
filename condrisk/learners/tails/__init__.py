"""Unconditional tail models, fitted to a sample of losses or to a regression's residuals."""

from condrisk.learners.tails._auto import AutoTail
from condrisk.learners.tails._base import Tail
from condrisk.learners.tails._diagnostics import TailDiagnostics, tail_diagnostics
from condrisk.learners.tails._empirical import EmpiricalTail
from condrisk.learners.tails._extremal import ExtremalIndex, extremal_index
from condrisk.learners.tails._garch import GARCHTail
from condrisk.learners.tails._gpd import GPDTail
from condrisk.learners.tails._hill import HillTail
from condrisk.learners.tails._maxima import BlockMaxima
from condrisk.learners.tails._neural import NeuralTail
from condrisk.learners.tails._normal import NormalTail
from condrisk.learners.tails._robust import RobustEstimate, RobustParetoTail

__all__ = [
    "AutoTail",
    "BlockMaxima",
    "EmpiricalTail",
    "ExtremalIndex",
    "GARCHTail",
    "GPDTail",
    "HillTail",
    "NeuralTail",
    "NormalTail",
    "RobustEstimate",
    "RobustParetoTail",
    "Tail",
    "TailDiagnostics",
    "extremal_index",
    "tail_diagnostics",
]
