"""Unconditional tail models, fitted to a sample of losses or to a regression's residuals."""

from typing import TYPE_CHECKING

from condrisk._registry import TAILS
from condrisk.learners.tails._base import Tail as Tail
from condrisk.learners.tails._diagnostics import TailDiagnostics as TailDiagnostics
from condrisk.learners.tails._diagnostics import tail_diagnostics as tail_diagnostics
from condrisk.learners.tails._extremal import ExtremalIndex as ExtremalIndex
from condrisk.learners.tails._extremal import extremal_index as extremal_index
from condrisk.learners.tails._robust import RobustEstimate as RobustEstimate

if TYPE_CHECKING:  # Type checkers cannot read the registry.
    from condrisk.learners.tails._auto import AutoTail as AutoTail
    from condrisk.learners.tails._empirical import EmpiricalTail as EmpiricalTail
    from condrisk.learners.tails._garch import GARCHTail as GARCHTail
    from condrisk.learners.tails._gpd import GPDTail as GPDTail
    from condrisk.learners.tails._hill import HillTail as HillTail
    from condrisk.learners.tails._maxima import BlockMaxima as BlockMaxima
    from condrisk.learners.tails._neural import NeuralTail as NeuralTail
    from condrisk.learners.tails._normal import NormalTail as NormalTail
    from condrisk.learners.tails._robust import RobustParetoTail as RobustParetoTail
else:
    globals().update(TAILS.exports())
    __all__ = [
        *TAILS.exports(),
        "ExtremalIndex",
        "RobustEstimate",
        "Tail",
        "TailDiagnostics",
        "extremal_index",
        "tail_diagnostics",
    ]
