"""Where paths come from: market models, products, cubes, and the readers that make them."""

from typing import TYPE_CHECKING

from condrisk._registry import PRODUCTS
from condrisk.scenarios._collateral import CSA as CSA
from condrisk.scenarios._cube import Cube as Cube
from condrisk.scenarios._curves import Curve as Curve
from condrisk.scenarios._experiments import CallPortfolio as CallPortfolio
from condrisk.scenarios._experiments import QuadraticGaussian as QuadraticGaussian
from condrisk.scenarios._job import Job as Job
from condrisk.scenarios._job import read_job as read_job
from condrisk.scenarios._long_table import read_cube as read_cube
from condrisk.scenarios._netting import NettingSet as NettingSet
from condrisk.scenarios._simulate import simulate_cube as simulate_cube
from condrisk.scenarios._stress import Stress as Stress
from condrisk.scenarios.models import CIR as CIR
from condrisk.scenarios.models import BlackScholes as BlackScholes
from condrisk.scenarios.models import HullWhite as HullWhite
from condrisk.scenarios.models import Market as Market
from condrisk.scenarios.models import Paths as Paths
from condrisk.scenarios.ore._read import read_ore as read_ore

if TYPE_CHECKING:  # Type checkers cannot read the registry.
    from condrisk.scenarios.products import BermudanOption as BermudanOption
    from condrisk.scenarios.products import EuropeanOption as EuropeanOption
    from condrisk.scenarios.products import FXForward as FXForward
    from condrisk.scenarios.products import Swap as Swap
    from condrisk.scenarios.products import Swaption as Swaption
else:
    globals().update(PRODUCTS.exports())
    __all__ = [
        *PRODUCTS.exports(),
        "CIR",
        "CSA",
        "BlackScholes",
        "CallPortfolio",
        "Cube",
        "Curve",
        "HullWhite",
        "Job",
        "Market",
        "NettingSet",
        "Paths",
        "QuadraticGaussian",
        "Stress",
        "read_cube",
        "read_job",
        "read_ore",
        "simulate_cube",
    ]
