"""The eLU and ReLU network of log-spacings between tail means, and its training."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from condrisk._schema import FLOAT, floats, saved_as

_PAIRS = 600
_STEPS = 10
_DECAY = 1e-3
_SMOOTHING = 0.01
_SLOWEST_RATE = -0.1


@saved_as("tail.spacing_net", index=FLOAT, elu=floats("*", "*"), relu=floats("*", "*"))
@dataclass(frozen=True, eq=False)
class SpacingNet:
    """g(a, d) = log(mean of the top share a / mean of the top share d), for a <= d.

    With y1 = log(d / a) and y2 = log(1 / d):

        g = index y1 + sum b1 (eLU(b2 y1 + b3 y2) - eLU(b4 y2)) + Psi(a) - Psi(d)
        Psi(u) = sum a1 ReLU(a2 u + a3)

    `elu` holds b1 to b4 and `relu` holds a1 to a3, a row each and a column to a unit. The index is
    not negative, and b2, b3 and b4 are negative, so each eLU is on its exponential branch.
    """

    index: float
    elu: np.ndarray
    relu: np.ndarray

    @classmethod
    def initial(cls, order: int, relu_units: int, rng: np.random.Generator) -> "SpacingNet":
        """A network with order (order - 1) / 2 eLU units whose output is zero."""
        units = order * (order - 1) // 2
        rates = -(0.25 * 8 ** ((np.arange(units) + rng.uniform(0.3, 0.7, units)) / units))
        knots = (np.arange(relu_units) + rng.random(relu_units)) / relu_units
        elu = np.array([np.zeros(units), rates, rates, rates])
        return cls(0.0, elu, np.array([np.zeros(relu_units), np.ones(relu_units), -knots]))

    def __call__(self, far: np.ndarray, near: np.ndarray) -> np.ndarray:
        y1, _, outer, inner, at_far, at_near = self._hidden(far, near)
        return self.index * y1 + self.elu[0] @ (outer - inner) + self.relu[0] @ (at_far - at_near)

    def jacobian(self, far: np.ndarray, near: np.ndarray) -> np.ndarray:
        """(weights, pairs), in the order of `weights`."""
        y1, y2, outer, inner, at_far, at_near = self._hidden(far, near)
        b1, a1 = self.elu[0, :, None], self.relu[0, :, None]
        on_far, on_near = a1 * (at_far > 0), a1 * (at_near > 0)
        by_elu = [outer - inner, b1 * outer * y1, b1 * outer * y2, -b1 * inner * y2]
        by_relu = [at_far - at_near, on_far * far - on_near * near, on_far - on_near]
        return np.concatenate([y1[None], *by_elu, *by_relu])

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([[self.index], self.elu.ravel(), self.relu.ravel()])

    def with_weights(self, weights: np.ndarray) -> "SpacingNet":
        """The nearest network that keeps the sign constraints."""
        elu = weights[1 : 1 + self.elu.size].reshape(4, -1).copy()
        elu[1:] = np.minimum(elu[1:], _SLOWEST_RATE)
        relu = weights[1 + self.elu.size :].reshape(3, -1)
        return SpacingNet(max(float(weights[0]), 0.0), elu, relu)

    def scaled(self, factor: float) -> "SpacingNet":
        """The network whose output is `factor` times this one's."""
        elu, relu = self.elu.copy(), self.relu.copy()
        elu[0] *= factor
        relu[0] *= factor
        return SpacingNet(self.index * factor, elu, relu)

    def _hidden(self, far: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, ...]:
        y1, y2 = np.log(near / far), -np.log(near)
        (_, b2, b3, b4), (_, a2, a3) = self.elu[:, :, None], self.relu[:, :, None]
        ramps = (np.maximum(a2 * share + a3, 0.0) for share in (far, near))
        return y1, y2, np.exp(b2 * y1 + b3 * y2), np.exp(b4 * y2), *ramps


def draw_pairs(first: int, last: int, rng: np.random.Generator) -> np.ndarray:
    """(2, pairs) ranks i < k from `first` to `last`: a fixed number, whatever the sample's size."""
    one = rng.integers(first, last + 1, _PAIRS)
    other = rng.integers(first, last, _PAIRS)
    return np.sort([one, other + (other >= one)], axis=0)


def train(
    net: SpacingNet, far: np.ndarray, near: np.ndarray, spacings: np.ndarray
) -> Iterator[SpacingNet]:
    """The iterates of damped Gauss-Newton on the mean absolute error, reweighted at each step.

    Every weight but the index decays towards its start: the sample says little about the far tail,
    and a network free to follow its noise would extrapolate it.
    """
    scale = max(float(np.mean(np.abs(spacings))), 1e-12)
    target, start = spacings / scale, net.weights
    decay = np.append(0.0, np.full(start.size - 1, _DECAY))

    def loss(net: SpacingNet) -> tuple[float, np.ndarray]:
        error = target - net(far, near)
        return np.mean(np.hypot(error, _SMOOTHING)) + decay @ (net.weights - start) ** 2 / 2, error

    (least, error), damping = loss(net), 1e-4
    for step in range(_STEPS):
        jacobian, weights = net.jacobian(far, near), net.weights
        weighted = jacobian / (np.hypot(error, _SMOOTHING) * error.size)
        curvature = weighted @ jacobian.T + np.diag(decay)
        descent = weighted @ error - decay * (weights - start)
        while damping < 1e6:
            move = np.linalg.solve(curvature + damping * np.eye(start.size), descent)
            trial = net.with_weights(weights + move)
            value, trial_error = loss(trial)
            if value < least:
                net, least, error, damping = trial, value, trial_error, damping / 3
                break
            damping *= 8
        if step % 2:
            yield net.scaled(scale)
