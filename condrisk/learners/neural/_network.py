"""A trained network as plain arrays, so that using one needs no torch."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace
from condrisk._schema import floats, nested, one_of, saved_as, tuple_of
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._base import Fill, HiddenLayer


@saved_as(
    "layer.network",
    weights=tuple_of(floats("*", "*")),
    biases=tuple_of(floats("*")),
    activation=one_of(ACTIVATIONS),
)
@dataclass(frozen=True)
class FrozenLayers(HiddenLayer):
    """The units h_L, where h_0 = Z and h_l = activation(h_{l-1} weights_l + biases_l)."""

    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    activation: str

    @property
    def units(self) -> int:
        return self.biases[-1].size

    def bind(self, reference: Array) -> Fill:
        activation = ACTIVATIONS[self.activation]
        layers = [
            (like(weight.T, reference), like(bias[:, None], reference))
            for weight, bias in zip(self.weights, self.biases, strict=True)
        ]

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            hidden = inputs[1:, :] if inputs.shape[0] > 1 else inputs[:0, :]
            for weight, bias in layers[:-1]:
                hidden = activation.value(weight @ hidden + bias)
            weight, bias = layers[-1]
            out[...] = weight @ hidden
            out += bias
            activation.overwrite(out, scratch)

        return fill

    def _unit_gradient(self, Z: Array, coef: np.ndarray) -> Array:
        activation = ACTIVATIONS[self.activation]
        hidden, activations = Z, []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            matrix = like(weight, Z)
            inner = hidden @ matrix + like(bias, Z)
            activations.append((matrix, activation.slope(inner)))
            hidden = activation.value(inner)
        gradients = []
        for column in coef.T:
            back = like(column, Z)
            for matrix, slope in reversed(activations):
                back = (back * slope) @ matrix.T
            gradients.append(back)
        return namespace(Z).stack(gradients, axis=1)


@saved_as(
    "surface.network", layers=nested("layer.network"), coef=floats("p", "k"), intercept=floats("k")
)
@dataclass(frozen=True)
class Network:
    """Z -> layers(Z) @ coef + intercept, with `coef` of shape (width, k)."""

    layers: FrozenLayers
    coef: np.ndarray
    intercept: np.ndarray

    def __call__(self, Z: Array) -> Array:
        """(n, d) -> (n, k)."""
        return self.layers(Z) @ like(self.coef, Z) + like(self.intercept, Z)

    def gradient(self, Z: Array) -> Array:
        """(n, d) -> (n, k, d)."""
        return self.layers.gradient(Z, self.coef)

    def last_layer(self) -> FrozenLayers:
        """The direct link and the last hidden layer, on which another readout can be solved."""
        return self.layers

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of inputs, of units in each hidden layer, and of outputs."""
        units = (bias.size for bias in self.layers.biases)
        return (self.layers.weights[0].shape[0], *units, self.intercept.size)
