"""The weights that training starts from."""

from itertools import pairwise

import numpy as np
import torch

from condrisk._backend import spans, to_host
from condrisk.learners.neural._backprop import Weights
from condrisk.learners.neural._losses import Loss
from condrisk.learners.neural._mlp import Hyperparameters
from condrisk.learners.neural._network import FrozenLayers, Network
from condrisk.learners.neural._tensor_rows import TensorRows

_BLOCK_ROWS = 1 << 14
# Small first weights leave less noise to unlearn in the directions that carry no signal.
_SPREAD = 0.5


def cold_start(
    settings: Hyperparameters,
    training: TensorRows,
    validation: TensorRows,
    loss: Loss,
    rng: np.random.Generator,
) -> Weights:
    """Random hidden layers under a zero readout: the best constant, or a better plane."""
    sizes = (training.Z.shape[1], *settings.hidden)
    weights = tuple(
        _SPREAD * rng.standard_normal((a, b)) / np.sqrt(max(a, 1)) for a, b in pairwise(sizes)
    )
    biases = tuple(rng.uniform(-1, 1, width) for width in settings.hidden)
    layers = FrozenLayers(
        sizes[0] if settings.direct_link else 0, weights, biases, settings.activation
    )
    k = loss.outputs(training.targets.shape[1])
    flat = Weights.of(Network(layers, np.zeros((layers.width, k)), np.zeros(k)), training.Z.device)
    candidates = [flat]
    if settings.direct_link and loss.follows_targets and 0 < sizes[0] < training.n:
        plane = flat.copy()
        plane.link.copy_(torch.from_numpy(_least_squares(training)))
        candidates.append(plane)
    for net in candidates:
        shift = loss.best_shift(_plane(net, training), training.targets, training.weights[:, 0])
        net.biases[-1].copy_(torch.from_numpy(shift))
    return min(candidates, key=lambda net: validation.mean_loss(_plane(net, validation), loss))


def _plane(net: Weights, sample: TensorRows) -> torch.Tensor:
    """The outputs of a network whose readout is zero, without the cost of its hidden layers."""
    output = net.biases[-1].expand(sample.n, -1)
    return output.addmm(sample.Z, net.link) if net.linked else output


def _least_squares(sample: TensorRows) -> np.ndarray:
    """The slopes, (d, m), of the weighted linear regression of the targets."""
    d, moments = sample.Z.shape[1], []
    for span in spans(sample.n, _BLOCK_ROWS):
        ones = torch.ones_like(sample.weights[span])
        block = torch.cat([ones, sample.Z[span], sample.targets[span]], 1).double()
        moments.append((block[:, : d + 1] * sample.weights[span]).T @ block)
    gram = to_host(torch.stack(moments).sum(0))
    return np.linalg.lstsq(gram[:, : d + 1], gram[:, d + 1 :], rcond=1e-8)[0][1:]
