"""All that a fit leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._contracts import FitLog
from condrisk.learners._surfaces import surface_of
from condrisk.learners.data._excess import Excess
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.estimators._evidence import Evidence
from condrisk.learners.features._input_map import InputMap

_SLOPE_ROWS = 512
# An effect of less than this, in deviations of y for one of an input, may be noise.
_IDLE, _IDLE_ERRORS = 0.01, 3.0


@dataclass(frozen=True)
class FitState:
    """A model of (y - centre) / unit on standardised X. `recipe` says what may warm-start it.

    `derivatives` says, of each target of a fit that was given some, whether it used them.
    """

    model: Any
    scaler: Scaler
    centre: np.ndarray
    unit: np.ndarray
    vector: bool
    recipe: str
    log: FitLog
    inputs: InputMap | None = None
    evidence: Evidence | None = None
    limits: Limits | None = None
    excess: Excess | None = None
    derivatives: np.ndarray | None = None

    def mapped(self, Z: Array) -> Array:
        """What the model takes, from the standardised inputs."""
        return Z if self.inputs is None else self.inputs(Z)

    def chain(self, Z: Array, gradient: Array) -> Array:
        """The model's gradient, (n, k, columns), as one in the caller's inputs."""
        return self.scaler.chain(
            gradient if self.inputs is None else self.inputs.chain(Z, gradient)
        )


def holding_idle_inputs(inputs: InputMap, model: Any, sample: Rows, n: int) -> InputMap:
    """The map, with the inputs that `model` has no use for held to their range in `sample`."""
    Z = to_host(sample.block())
    gradient = surface_of(model).gradient(inputs(Z[:_SLOPE_ROWS]))
    return inputs.holding_idle_inputs(Z, gradient, _IDLE + _IDLE_ERRORS / np.sqrt(n))
