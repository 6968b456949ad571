"""A network that gives its gradient beside its value, so that both can be trained.

It is the twin network of Huge and Savine, "Differential machine learning".
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from condrisk.learners.neural._backprop import Weights

# Each activation's slope from its input and output, and its curvature from its output and slope.
_BENDS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "sigmoid": (lambda a, h: 0.25 - h * h, lambda h, s: -2 * h * s),
    "tanh": (lambda a, h: 1 - h * h, lambda h, s: -2 * h * s),
    "relu": (lambda a, h: (a > 0).to(a.dtype), lambda h, s: torch.zeros_like(s)),
    "elu": (lambda a, h: h.clamp(max=0).add_(1), lambda h, s: s * (h < 0)),
    "softplus": (lambda a, h: a.sigmoid(), lambda h, s: torch.addcmul(s, s, s, value=-1)),
}


class Twin(Weights):
    """Weights of one output f. `forward` gives f and then its gradient, (b, 1 + d)."""

    def forward(self, Z: Tensor, activations: list[Any] | None = None) -> Tensor:
        layers: list[tuple[Tensor, Tensor]] = []
        value, back, tape = super().forward(Z, layers), self.matrices[-1].T, []
        for (inner, hidden), matrix in zip(layers[::-1], self.matrices[-2::-1], strict=True):
            slope = _BENDS[self.activation][0](inner, hidden)
            tape.append((hidden, slope, back, pulled := back * slope))
            back = pulled @ matrix.T
        if activations is not None:
            activations.extend(tape[::-1])
        return torch.cat([value, back + self.link.T if self.linked else back], 1)

    def backward(self, Z: Tensor, activations: list[Any], slope: Tensor, into: Weights) -> None:
        delta, tangent, bends = slope[:, :1], slope[:, 1:], []
        if self.linked:
            torch.addmm(tangent.sum(0)[:, None], Z.T, delta, out=into.link)
        # The gradient was found from the last layer to the first, so it is undone forwards.
        for layer, (hidden, own, back, pulled) in enumerate(activations):
            torch.mm(tangent.T, pulled, out=into.matrices[layer])
            pushed = tangent @ self.matrices[layer]
            bends.append(_BENDS[self.activation][1](hidden, own).mul_(pushed).mul_(back))
            tangent = pushed.mul_(own)
        torch.sum(tangent, 0, out=into.matrices[-1][:, 0])
        for layer in range(len(activations), 0, -1):
            hidden, own = activations[layer - 1][:2]
            into.matrices[layer].addmm_(hidden.T, delta)
            torch.sum(delta, 0, out=into.biases[layer])
            delta = bends[layer - 1].addcmul_(delta @ self.matrices[layer].T, own)
        into.matrices[0].addmm_(Z.T, delta)
        torch.sum(delta, 0, out=into.biases[0])
