"""Extreme learning machines: random projections under a fixed activation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, into, like
from condrisk._checks import check_choice, check_count, check_number
from condrisk._schema import floats, one_of, saved_as
from condrisk.kernels._layers import Units
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._base import (
    Basis,
    Fill,
    HiddenLayer,
    check_link,
    check_width,
)

# Each law has mean 0 and variance 1.
PROJECTIONS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "rademacher": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "achlioptas": lambda rng, shape: np.sqrt(3) * rng.choice([-1.0, 0, 0, 0, 0, 1.0], shape),
}

# Gentle bends fit smooth targets best. ELU units also start on their curved side, since on the
# straight one they only repeat the direct link. Activation: (steepness, mean bias).
_PLACEMENT = {"elu": (0.25, -1.25), "tanh": (0.5, 0.0)}


@saved_as("layer.projection", weights=floats("units", "1 + d"), activation=one_of(ACTIVATIONS))
@dataclass(frozen=True)
class ProjectionLayer(HiddenLayer):
    """Unit u is activation(weights[u] . [1, z])."""

    weights: np.ndarray
    activation: str

    @property
    def units(self) -> int:
        return len(self.weights)

    def formula(self) -> Units:
        return Units(self.activation, self.weights)

    def bind(self, reference: Array) -> Fill:
        weights, activate = like(self.weights, reference), ACTIVATIONS[self.activation].overwrite

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            into(out, "matmul", weights, inputs)
            activate(out, scratch)

        return fill

    def ridges(self, Z: Array) -> tuple[Array, np.ndarray]:
        weights = like(self.weights, Z)
        slopes = ACTIVATIONS[self.activation].slope(Z @ weights[:, 1:].T + weights[:, 0])
        return slopes, self.weights[:, 1:]


@saved_as("ELM")
class ELM(Basis):
    """An extreme learning machine: units activation(w . z + b), with w and b random.

    z is the standardised inputs. Only the linear readout of the units is fitted.

    Parameters
    ----------
    units : int, default 200
        The number of hidden units.
    activation : {"elu", "sigmoid", "relu", "softplus", "tanh"}, default "elu"
        Their nonlinearity.
    projection : {"gaussian", "rademacher", "achlioptas"}, default "gaussian"
        The law of w. The bias b is always Gaussian, since a discrete one would leave few distinct
        units when there are few inputs.
    direct_link : bool, default True
        Whether the inputs also reach the readout directly, as a linear term.
    scale : float, default 1
        Multiplies w and b. Larger values give units that bend more sharply.
    """

    def __init__(
        self,
        units: int = 200,
        activation: str = "elu",
        projection: str = "gaussian",
        direct_link: bool = True,
        scale: float = 1.0,
    ) -> None:
        self.units = units
        self.activation = activation
        self.projection = projection
        self.direct_link = direct_link
        self.scale = scale

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        units = check_count(self.units, "units")
        check_width(units, f"units={units}")
        activation = check_choice(self.activation, "activation", ACTIVATIONS)
        draw = PROJECTIONS[check_choice(self.projection, "projection", PROJECTIONS)]
        linear = check_link(self.direct_link, rows.d)
        scale = check_number(self.scale, "scale", above=0)
        slopes = draw(rng, (units, rows.d)) / np.sqrt(rows.d)
        steepness, mean_bias = _PLACEMENT.get(activation, (1.0, 0.0))
        # In proportion to |w|, so that every unit bends where there are data.
        biases = rng.normal(mean_bias, 1, units) * np.linalg.norm(slopes, axis=1)
        weights = scale * steepness * np.column_stack([biases, slopes])
        return ProjectionLayer(linear, weights, activation)
