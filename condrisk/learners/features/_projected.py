"""Any hidden layer, on a few linear combinations of the inputs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from condrisk._backend import Array, like
from condrisk._schema import floats, nested, saved_as
from condrisk.learners.features._base import Fill, HiddenLayer


@saved_as("layer.projected", directions=floats("d", "r"), inner=nested(HiddenLayer))
@dataclass(frozen=True)
class ProjectedLayer(HiddenLayer):
    """The units of `inner` at Z @ directions. The linear columns are still those of Z."""

    directions: np.ndarray
    inner: HiddenLayer

    @property
    def units(self) -> int:
        return self.inner.units

    def bind(self, reference: Array) -> Fill:
        project = like(block_diag(1.0, self.directions.T), reference)
        fill = self.inner.bind(reference)
        return lambda inputs, out, scratch: fill(project @ inputs, out, scratch)

    def _unit_gradient(self, Z: Array, coef: np.ndarray) -> Array:
        directions = like(self.directions, Z)
        return self.inner._unit_gradient(Z @ directions, coef) @ directions.T
