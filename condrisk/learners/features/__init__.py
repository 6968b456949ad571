"""Fixed hidden layers: standardised inputs in, features for a linear readout out."""

from condrisk.learners.features._base import Linear
from condrisk.learners.features._elm import ELM
from condrisk.learners.features._polynomial import Polynomial
from condrisk.learners.features._rbf import RBF
from condrisk.learners.features._spline import Spline

__all__ = ["ELM", "RBF", "Linear", "Polynomial", "Spline"]
