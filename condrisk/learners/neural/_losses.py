"""What a network minimises. Outputs are (b, k), targets (b, m), and both are torch tensors.

A loss gives its own derivative, so training needs no autograd. Only tensor methods are used
here, which keeps torch out of the imports.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from condrisk._backend import Array, to_host

_FIRST_WIDTH, _SHRINK, _NARROWEST = 0.8, 0.25, 1e-7


class Loss:
    """The base of every loss. A new one gives `score`, `derivative` and `best_shift`."""

    follows_targets: ClassVar[bool] = True
    """Whether the output moves one for one with the targets, so that least squares can start it."""

    def outputs(self, n_targets: int) -> int:
        return 1

    def score(self, output: Array, targets: Array) -> Array:
        """Each row's loss, (b,). Weights are judged by it, so it must not change in training."""
        raise NotImplementedError

    def derivative(self, output: Array, targets: Array) -> Array:
        """The derivative that training follows, (b, k)."""
        raise NotImplementedError

    def best_shift(self, output: Array, targets: Array, weights: Array) -> np.ndarray:
        """The constants, (k,), whose addition to `output` gives the lowest loss."""
        raise NotImplementedError

    def adapted(self, output: Array, targets: Array, stage: int) -> "Loss":
        """The loss for the next epoch, given a sample of the fit and the stalls so far."""
        return self


@dataclass(frozen=True)
class Squared(Loss):
    """(y - f)^2, summed over the targets."""

    def outputs(self, n_targets: int) -> int:
        return n_targets

    def score(self, output: Array, targets: Array) -> Array:
        return (output - targets).square_().sum(1)

    def derivative(self, output: Array, targets: Array) -> Array:
        return (output - targets).mul_(2)

    def best_shift(self, output: Array, targets: Array, weights: Array) -> np.ndarray:
        return np.average(to_host((targets - output).double()), axis=0, weights=to_host(weights))


@dataclass(frozen=True)
class Differential(Loss):
    """a (y - f)^2 + b |t - gradient f @ root|^2, for outputs [f, gradient f].

    The targets are [y, a, b, t].
    """

    root: Array

    def score(self, output: Array, targets: Array) -> Array:
        errors, misses = self._residuals(output, targets)
        return errors[:, 0].square() * targets[:, 1] + misses.square_().sum(1) * targets[:, 2]

    def derivative(self, output: Array, targets: Array) -> Array:
        errors, misses = self._residuals(output, targets)
        slope = output.new_empty(output.shape)
        slope[:, :1] = errors.mul_(targets[:, 1:2])
        slope[:, 1:] = misses.mul_(targets[:, 2:3]) @ self.root.T
        return slope.mul_(2)

    def _residuals(self, output: Array, targets: Array) -> tuple[Array, Array]:
        misses = targets[:, 3:].addmm(output[:, 1:], self.root, beta=-1)
        return output[:, :1] - targets[:, :1], misses


@dataclass(frozen=True)
class Pinball(Loss):
    """level (y - f)+ + (1 - level) (f - y)+."""

    level: float

    def score(self, output: Array, targets: Array) -> Array:
        residual = (targets - output)[:, 0]
        return (self.level * residual).maximum((self.level - 1) * residual)

    def derivative(self, output: Array, targets: Array) -> Array:
        return (output >= targets).to(output.dtype).sub_(self.level)

    def best_shift(self, output: Array, targets: Array, weights: Array) -> np.ndarray:
        residuals, mass = to_host((targets - output).double()), to_host(weights.double())
        return np.quantile(residuals, self.level, axis=0, weights=mass, method="inverted_cdf")


@dataclass(frozen=True)
class HuberQuantile(Pinball):
    """The pinball loss, |u|/2 + (level - 1/2) u, with Huber's norm for |u|, where u = y - f.

    The corner is rounded over |u| < threshold, evenly on both sides, so the minimiser is off by
    the square of the threshold only. The threshold is a share of the residuals' median absolute
    deviation, and falls at each stall. Weights are judged by the pinball loss itself.
    """

    threshold: float = 1.0

    def derivative(self, output: Array, targets: Array) -> Array:
        slope = (output - targets).div_(2 * self.threshold).add_(0.5 - self.level)
        return slope.clamp_(-self.level, 1 - self.level)

    def adapted(self, output: Array, targets: Array, stage: int) -> Loss:
        residuals = targets - output
        scale = float((residuals - residuals.median()).abs_().median())
        return replace(self, threshold=max(_NARROWEST, _FIRST_WIDTH * scale * _SHRINK**stage))


@dataclass(frozen=True)
class Custom(Loss):
    """A loss given by two functions of (output, targets): each row's value, and its derivative.

    The output and the derivative are (b,) when `n_outputs` is 1, and else (b, n_outputs).
    """

    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    n_outputs: int = 1
    follows_targets: ClassVar[bool] = False

    def outputs(self, n_targets: int) -> int:
        return self.n_outputs

    def score(self, output: Array, targets: Array) -> Array:
        return self.value(output.squeeze(1), targets)

    def derivative(self, output: Array, targets: Array) -> Array:
        # A copy, since training scales it in place and `slope` may return a view of the targets.
        slope = self.slope(output.squeeze(1), targets)
        return slope.reshape(output.shape).to(output.dtype, copy=True)

    def best_shift(self, output: Array, targets: Array, weights: Array) -> np.ndarray:
        """A compass search, which asks for no convexity and steps around overflow."""

        def total(shift: np.ndarray) -> float:
            value = float((self.score(output + output.new_tensor(shift), targets) * weights).sum())
            return value if np.isfinite(value) else np.inf

        best = np.zeros(self.n_outputs)
        lowest = total(best)
        moves = np.concatenate([np.eye(self.n_outputs), -np.eye(self.n_outputs)])
        for step in 0.5 ** np.arange(-2, 11):
            for move in step * moves:
                if (value := total(best + move)) < lowest:
                    best, lowest = best + move, value
        return best
