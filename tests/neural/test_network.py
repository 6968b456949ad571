from itertools import pairwise

import array_api_strict as strict
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch._subclasses.fake_tensor import FakeTensorMode

from condrisk._backend import to_host
from condrisk.learners.neural._backprop import Adam, Weights
from condrisk.learners.neural._losses import HuberQuantile, Pinball, Squared
from condrisk.learners.neural._network import FrozenLayers, Network
from condrisk.learners.neural._training import Optimiser

ACTIVATIONS = ["sigmoid", "relu", "softplus", "elu", "tanh"]
Z = np.random.default_rng(0).standard_normal((9, 3))


def random_network(activation, hidden=(5, 4), linear=3):
    draw = np.random.default_rng(1).standard_normal
    weights = tuple(draw(shape) for shape in pairwise((3, *hidden)))
    layers = FrozenLayers(linear, weights, tuple(map(draw, hidden)), activation)
    return Network(layers, draw((layers.width, 2)), draw(2))


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("hidden", "linear"), [((5,), 0), ((5, 4, 6), 3)])
def test_arrays_and_backpropagation_agree_with_autograd(activation, hidden, linear):
    network = random_network(activation, hidden, linear)
    net = Weights.of(network, torch.device("cpu"))
    inputs = torch.tensor(Z, dtype=torch.float32, requires_grad=True)
    flat = net.flat.clone().requires_grad_()
    output = Weights(flat, net.sizes, activation, net.linked).forward
    if activation == "sigmoid":  # Its in-place centring is closed to autograd.
        output = lambda x: sigmoid_forward(Weights(flat, net.sizes, activation, net.linked), x)  # noqa: E731
    slope = torch.linspace(-1, 2, 18).reshape(9, 2)
    (output(inputs) * slope).sum().backward()

    tape, gradient, inputs_only = [], net.copy(), inputs.detach()
    assert_allclose(net.forward(inputs_only, tape), network(Z), atol=1e-4)
    net.backward(inputs_only, tape, slope, gradient)
    assert_allclose(gradient.flat, flat.grad, atol=1e-4, rtol=1e-4)
    chained = np.einsum("nk,nkd->nd", slope.numpy(), network.gradient(Z))
    assert_allclose(chained, inputs.grad, atol=1e-4, rtol=1e-4)
    assert_allclose(net.network()(Z), network(Z), atol=1e-4)


def sigmoid_forward(net, inputs):
    hidden = inputs
    for matrix, bias in zip(net.matrices[:-1], net.biases, strict=False):
        hidden = torch.sigmoid(hidden @ matrix + bias) - 0.5
    output = hidden @ net.matrices[-1] + net.biases[-1]
    return output + inputs @ net.link if net.linked else output


def test_a_readout_on_the_last_layer_recovers_the_network():
    network = random_network("tanh")
    inputs = np.random.default_rng(2).standard_normal((50, 3))
    design = np.column_stack([network.last_layer()(inputs), np.ones(50)])
    solved = np.linalg.lstsq(design, network(inputs))[0]
    assert_allclose(solved[:-1], network.coef, atol=1e-8)


def test_a_network_follows_its_input_to_another_device():
    network, device = random_network("softplus"), strict.Device("device1")
    for function in (network, network.gradient):
        result = function(strict.asarray(Z, device=device))
        assert result.device == device
        assert_allclose(to_host(result), function(Z), atol=1e-12)


def test_adam_agrees_with_torch():
    ours, theirs = torch.ones(4), torch.ones(4, requires_grad=True)
    adam, peer = Adam(ours), torch.optim.Adam([theirs], lr=0.1, betas=(0.9, 0.99))
    for gradient in torch.tensor(np.random.default_rng(0).standard_normal((20, 4))).float():
        adam.step(gradient, 0.1)
        theirs.grad = gradient
        peer.step()
    assert_allclose(ours, theirs.detach(), atol=1e-5)


def test_the_huber_slope_is_the_pinball_slope_outside_its_threshold():
    output, targets = torch.tensor([[-2.0], [0.0], [0.25], [2.0]]), torch.zeros(4, 1)
    assert_allclose(
        HuberQuantile(0.9, 0.5).derivative(output, targets)[:, 0],
        [-0.9, -0.4, -0.15, 0.1],
        atol=1e-6,
    )
    assert_allclose(Pinball(0.9).score(output, targets), [1.8, 0, 0.025, 0.2], atol=1e-6)


@pytest.mark.parametrize("loss", [Squared(), Pinball(0.9), HuberQuantile(0.9)])
def test_a_step_stays_on_its_device_and_reads_nothing_back(loss):
    with FakeTensorMode():
        net = Weights(torch.empty(3 * 4 + 4 + 3 + 5, device="meta"), (3, 4, 1), "softplus", True)
        batch = tuple(torch.empty(8, width, device="meta") for width in (3, 1, 1))
        descent = Optimiser(net, l2=0.1, decay=0.1, ramp=1, slowed=True)
        descent.step(batch, loss, 0.01, 10)
    assert descent.average.flat.device.type == "meta"
