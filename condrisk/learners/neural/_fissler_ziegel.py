"""The losses that elicit VaR and ES together.

Fissler and Ziegel, "Higher order elicitability and Osband's principle", as Nguyen writes it:
with r = q + (y - q)+ / (1 - level), the loss of VaR q and ES s is

    a r + nu(s) + nu'(s) (r - s),

for any a >= 0 and any strictly increasing, strictly concave nu.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners.neural._losses import HuberQuantile, Loss, Pinball

_LOG_FLOOR = 0.1
_LEAST_GAP = 1e-3


def _softplus(x: Array) -> Array:
    return x.logaddexp(x.new_zeros(()))


def _logistic(s: Array) -> tuple[Array, Array, Array]:
    """nu = -log(1 + exp(-s)), and its two derivatives."""
    slope = (-s).sigmoid()
    return -_softplus(-s), slope, slope * (slope - 1)


def _logarithm(s: Array) -> tuple[Array, Array, Array]:
    """nu = log s, and its two derivatives.

    Under a floor it goes on as its Taylor parabola, which still rises and is concave. So the loss
    is finite for an ES of any sign, and is least at the same point.
    """
    above = s.clamp(min=_LOG_FLOOR)
    under = (s - above) / _LOG_FLOOR
    return above.log() + under - under * under / 2, (1 - under) / above, -1 / (above * above)


JOINT_LOSSES = {"fz0": (0.0, _logarithm), "logistic": (1.0, _logistic)}


@dataclass(frozen=True)
class FisslerZiegel(Loss):
    """The outputs are each level's VaR, then each level's g, where ES = VaR + softplus(g).

    `pinballs` gives the levels, and for each the corner that training follows.
    """

    kind: str
    pinballs: tuple[Pinball, ...]
    follows_targets: ClassVar[bool] = False

    @classmethod
    def of(cls, kind: str, levels: tuple[float, ...], rounded: bool) -> "FisslerZiegel":
        return cls(kind, tuple(map(HuberQuantile if rounded else Pinball, levels)))

    def outputs(self, n_targets: int) -> int:
        return 2 * len(self.pinballs)

    def score(self, output: Array, targets: Array) -> Array:
        a, nu = JOINT_LOSSES[self.kind]
        shares, r, s = self._parts(output, targets)
        value, slope, _ = nu(s)
        return (a * r + value + slope * (r - s)) @ _importance(shares)

    def derivative(self, output: Array, targets: Array) -> Array:
        (a, nu), k = JOINT_LOSSES[self.kind], len(self.pinballs)
        shares, r, s = self._parts(output, targets)
        _, slope, bend = nu(s)
        result = output.new_empty(output.shape)
        for j, (pinball, q) in enumerate(self._paired(output)):
            result[:, j : j + 1] = pinball.derivative(q, targets)
        importance, by_es = _importance(shares), bend * (r - s)
        result[:, :k] = (result[:, :k] * (a + slope) / shares + by_es) * importance
        result[:, k:] = by_es * output[:, k:].sigmoid() * importance
        return result

    def best_shift(self, output: Array, targets: Array, weights: Array) -> np.ndarray:
        """Exact where the output is constant, as it is at a cold start."""
        k, mass = len(self.pinballs), to_host(weights.double())
        var = np.concatenate([p.best_shift(q, targets, weights) for p, q in self._paired(output)])
        outputs, losses = to_host(output.double()), to_host(targets.double())
        excess = np.average(np.maximum(losses - outputs[:, :k] - var, 0), axis=0, weights=mass)
        gap = np.maximum(excess / [1 - p.level for p in self.pinballs], _LEAST_GAP)
        return np.r_[var, gap + np.log(-np.expm1(-gap)) - outputs[:, k:].mean(axis=0)]

    def adapted(self, output: Array, targets: Array, stage: int) -> Loss:
        pinballs = (p.adapted(q, targets, stage) for p, q in self._paired(output))
        return replace(self, pinballs=tuple(p for p in pinballs if isinstance(p, Pinball)))

    def _paired(self, output: Array) -> list[tuple[Pinball, Array]]:
        """Each level's pinball loss with its VaR, (b, 1)."""
        return list(zip(self.pinballs, output.split(1, dim=1), strict=False))

    def _parts(self, output: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Each level's tail share, (k,), then r and s, (b, k)."""
        shares = output.new_tensor([1 - p.level for p in self.pinballs])
        q, g = output.chunk(2, dim=1)
        return shares, q + (targets - q).clamp_(min=0) / shares, q + _softplus(g)


def _importance(shares: Array) -> Array:
    """A level's noise grows as 1 / sqrt(share); unweighted, the highest would drown the rest."""
    root = shares.sqrt()
    return root / root.sum()
