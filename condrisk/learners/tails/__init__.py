"""Unconditional tail models, fitted to a sample of losses or to a regression's residuals."""

from condrisk.learners.tails._base import Tail
from condrisk.learners.tails._empirical import EmpiricalTail
from condrisk.learners.tails._gpd import GPDTail

__all__ = ["EmpiricalTail", "GPDTail", "Tail"]
