"""Fixed hidden layers: standardised inputs in, features for a linear readout out."""

from typing import TYPE_CHECKING

from condrisk._registry import BASES

if TYPE_CHECKING:  # Type checkers cannot read the registry.
    from condrisk.learners.features._base import Linear as Linear
    from condrisk.learners.features._elm import ELM as ELM
    from condrisk.learners.features._polynomial import Polynomial as Polynomial
    from condrisk.learners.features._rbf import RBF as RBF
    from condrisk.learners.features._spline import Spline as Spline
else:
    globals().update(BASES.exports())
    __all__ = list(BASES.exports())
