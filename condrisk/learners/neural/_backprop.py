"""A network's weights as one flat tensor, with its forward and backward passes and Adam.

At these widths autograd and a per-tensor optimiser cost more than the arithmetic. Here a step is
a few matrix products written straight into one gradient vector, and a few operations on it. No
step reads a value back from the device.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from condrisk._backend import to_host
from condrisk.learners.neural._network import FrozenLayers, Network

_aten = torch.ops.aten
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.99, 1e-8
_FULL_RATE_INPUTS = 2.5

# Units that are never near zero all move the next layer as a bias would, which conditions the
# problem badly. They are trained less their value at zero, which the next bias takes up.
_OFFSETS = {"sigmoid": 0.5, "softplus": math.log(2)}

# Each activation, and the gradient at its input from (gradient at its output, input, output).
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "sigmoid": (
        lambda a: a.sigmoid().sub_(_OFFSETS["sigmoid"]),
        lambda g, a, h: g.mul_(0.25 - h * h),
    ),
    "tanh": (torch.tanh, lambda g, a, h: _aten.tanh_backward.default(g, h)),
    "relu": (torch.relu, lambda g, a, h: _aten.threshold_backward.default(g, h, 0)),
    "elu": (torch.nn.functional.elu, lambda g, a, h: g.mul_(h.clamp(max=0).add_(1))),
    "softplus": (
        lambda a: torch.nn.functional.softplus(a).sub_(_OFFSETS["softplus"]),
        lambda g, a, h: g.mul_(a.sigmoid()),
    ),
}


class Weights:
    """Views of `flat` by layer. The readout is the last layer, and `link` the direct link.

    The matrices come first, so that a penalty on them is one operation on `penalised`.
    """

    def __init__(self, flat: Tensor, sizes: tuple[int, ...], activation: str, linked: bool) -> None:
        self.flat, self.sizes, self.activation, self.linked = flat, sizes, activation, linked
        shapes = [*pairwise(sizes), (sizes[0] if linked else 0, sizes[-1])]
        counts = [math.prod(shape) for shape in shapes]
        parts = flat.split([*counts, *sizes[1:]])
        *self.matrices, self.link = (p.view(s) for p, s in zip(parts, shapes, strict=False))
        self.biases = parts[len(shapes) :]
        self.penalised = flat[: sum(counts)]
        self.nonlinear = flat[: sum(counts[:-1])]

    @classmethod
    def of(cls, network: Network, device: torch.device) -> "Weights":
        layers = network.layers
        link, readout = np.split(network.coef, [layers.linear])
        matrices = (*layers.weights, readout)
        offset = _OFFSETS.get(layers.activation, 0.0)
        biases = _moved((*layers.biases, network.intercept), matrices, offset)
        arrays = (*matrices, link, *biases)
        flat = torch.tensor(
            np.concatenate([array.ravel() for array in arrays]), dtype=torch.float32, device=device
        )
        return cls(flat, network.sizes, layers.activation, layers.linear > 0)

    def network(self) -> Network:
        matrices = [to_host(matrix.double()) for matrix in self.matrices]
        centred = [to_host(bias.double()) for bias in self.biases]
        *biases, intercept = _moved(centred, matrices, -_OFFSETS.get(self.activation, 0.0))
        *weights, readout = matrices
        layers = FrozenLayers(len(self.link), tuple(weights), tuple(biases), self.activation)
        return Network(layers, np.concatenate([to_host(self.link), readout]), intercept)

    def copy(self) -> "Weights":
        return type(self)(self.flat.clone(), self.sizes, self.activation, self.linked)

    def slowing(self) -> Tensor:
        """What to divide each weight's rate by: sqrt(inputs / 2.5), past the first layer.

        Adam moves every weight by about the rate, so a unit with many inputs moves far. At one
        rate for all, the later layers fit noise before the first has found its directions.
        """
        result = self.copy()
        result.flat.fill_(1)
        for matrix in (*result.matrices[1:], result.link):
            matrix.fill_(math.sqrt(max(1, len(matrix) / _FULL_RATE_INPUTS)))
        return result.flat

    def forward(self, Z: Tensor, activations: list[tuple[Tensor, Tensor]] | None = None) -> Tensor:
        """The outputs, (b, k).

        For `backward`, `activations` is given each hidden layer before and after its activation.
        """
        activate, hidden = _ACTIVATIONS[self.activation][0], Z
        for matrix, bias in zip(self.matrices[:-1], self.biases, strict=False):
            inner = torch.addmm(bias, hidden, matrix)
            hidden = activate(inner)
            if activations is not None:
                activations.append((inner, hidden))
        output = torch.addmm(self.biases[-1], hidden, self.matrices[-1])
        return output.addmm_(Z, self.link) if self.linked else output

    def backward(
        self, Z: Tensor, activations: list[tuple[Tensor, Tensor]], slope: Tensor, into: "Weights"
    ) -> None:
        """Write the gradient of sum(slope * output) over the weights `into`."""
        through = _ACTIVATIONS[self.activation][1]
        if self.linked:
            torch.mm(Z.T, slope, out=into.link)
        for layer in range(len(activations), 0, -1):
            inner, hidden = activations[layer - 1]
            torch.mm(hidden.T, slope, out=into.matrices[layer])
            torch.sum(slope, 0, out=into.biases[layer])
            slope = through(torch.mm(slope, self.matrices[layer].T), inner, hidden)
        torch.mm(Z.T, slope, out=into.matrices[0])
        torch.sum(slope, 0, out=into.biases[0])


class Adam:
    """Kingma and Ba, "Adam: a method for stochastic optimization", on one vector.

    `slowing` divides the rate, weight by weight.
    """

    def __init__(self, flat: Tensor, slowing: Tensor | float = 1.0) -> None:
        self.flat, self.slowing, self.steps = flat, slowing, 0
        self.mean, self.square = torch.zeros_like(flat), torch.zeros_like(flat)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        self.mean.lerp_(gradient, 1 - _BETA_1)
        self.square.lerp_(gradient.square(), 1 - _BETA_2)
        rate *= math.sqrt(1 - _BETA_2**self.steps) / (1 - _BETA_1**self.steps)
        scale = self.square.sqrt().add_(_EPSILON).mul_(self.slowing)
        self.flat.addcdiv_(self.mean, scale, value=-rate)


def _moved(
    biases: Sequence[np.ndarray], matrices: Sequence[np.ndarray], offset: float
) -> list[np.ndarray]:
    """The biases that give the same outputs once `offset` is taken from every hidden unit."""
    later = zip(biases[1:], matrices[1:], strict=True)
    return [biases[0], *(bias + offset * matrix.sum(axis=0) for bias, matrix in later)]
