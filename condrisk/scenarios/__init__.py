"""Where paths come from: market models, products, cubes, and the readers that make them."""

from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import Curve
from condrisk.scenarios._experiments import CallPortfolio, QuadraticGaussian
from condrisk.scenarios._job import Job, read_job
from condrisk.scenarios._long_table import read_cube
from condrisk.scenarios._netting import CSA, NettingSet
from condrisk.scenarios._simulate import simulate_cube
from condrisk.scenarios.models import CIR, BlackScholes, HullWhite, Market, Paths
from condrisk.scenarios.ore._run import read_ore
from condrisk.scenarios.products import BermudanOption, EuropeanOption, FXForward, Swap, Swaption

__all__ = [
    "CIR",
    "CSA",
    "BermudanOption",
    "BlackScholes",
    "CallPortfolio",
    "Cube",
    "Curve",
    "EuropeanOption",
    "FXForward",
    "HullWhite",
    "Job",
    "Market",
    "NettingSet",
    "Paths",
    "QuadraticGaussian",
    "Swap",
    "Swaption",
    "read_cube",
    "read_job",
    "read_ore",
    "simulate_cube",
]
