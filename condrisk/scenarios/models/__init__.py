"""Market models, and their simulation."""

from condrisk.scenarios.models._black_scholes import BlackScholes
from condrisk.scenarios.models._cir import CIR
from condrisk.scenarios.models._hull_white import HullWhite
from condrisk.scenarios.models._market import Market, Paths

__all__ = ["CIR", "BlackScholes", "HullWhite", "Market", "Paths"]
