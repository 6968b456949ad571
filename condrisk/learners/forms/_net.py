"""A network small enough to train by Gauss-Newton steps, with a learned penalty on each input."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from condrisk._backend import Array, filled, into, like, namespace
from condrisk.kernels._forms import FormSpec, TermKind, TermSpec
from condrisk.kernels._fused import Fused, fuses
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.forms._base import Curvature, Run, Term, inputs_at
from condrisk.learners.forms._prior import Prior

_SMOOTH_HINGE = Fused(
    "smooth_hinge", "", "x out", "T root = sqrt(x * x + 1); out = x + root - 1; x = x / root + 1;"
)


def _activate(x: Array, out: Array) -> None:
    """Put the smooth hinge of x in `out`, and replace x by its slope."""
    if fuses(x):
        _SMOOTH_HINGE(x, out)
        return
    root = x * x
    root += 1.0
    into(root, "sqrt", root)
    into(out, "add", x, root)
    out -= 1.0
    x /= root
    x += 1.0


@dataclass(frozen=True)
class Net(Term):
    """Layers of x + sqrt(x^2 + 1) - 1 on the chosen `columns`, summed without an intercept.

    That is a smooth hinge, like softplus, at a third of the cost.

    With `projected`, the first layer is linear, so the net sees a few indices of its inputs.
    """

    columns: np.ndarray
    hidden: tuple[int, ...]
    projected: bool = False

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        """Each layer's (units, inputs + 1); the last column is the bias."""
        return [(b, a + 1) for a, b in pairwise((self.columns.size, *self.hidden))]

    @property
    def size(self) -> int:
        return sum(a * b for a, b in self._shapes) + self.hidden[-1]

    def prior(self) -> Prior:
        priors = []
        for depth, (units, width) in enumerate(self._shapes):
            # Weights that leave one input or index share a pool, so that it can be dropped.
            by_input = depth <= self.projected
            pool = np.append(np.arange(width - 1) * by_input, -1)
            if depth == 0 and units < 4:
                pool[:-1] = 0
            # The more inputs a unit has, the less each can weigh.
            precision = max(1.0, (width - 13) / 3) if depth == 0 else 1.0
            prior = Prior.of(np.tile(pool, units), precision, 2.0, curved=True)
            priors.append(replace(prior, precision=np.where(prior.pool < 0, 1.0, precision)))
        return Prior.joined([*priors, Prior.of([0] * self.hidden[-1], 1.0, 2.0, curved=True)])

    def start(self, rng: np.random.Generator, mixing: np.ndarray) -> np.ndarray:
        """Random parameters with a small output. The first layer's rows are `mixing`."""
        layers = []
        for depth, (units, width) in enumerate(self._shapes):
            weights = rng.standard_normal((units, width - 1)) / np.sqrt(width - 1)
            bias = rng.permutation(np.linspace(-1.5, 1.5, units))
            if depth == 0:
                weights, bias = mixing, bias * (not self.projected)
            elif depth == self.projected:
                weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            else:
                weights, bias = 0.5 * weights, 0.3 * bias
            layers.append(np.column_stack([weights, bias]).ravel())
        return np.concatenate([*layers, 0.05 * rng.standard_normal(self.hidden[-1])])

    def prepare(self, Z: Array) -> Array:
        return namespace(Z).concat([inputs_at(Z, self.columns), filled((1, Z.shape[1]), 1.0, Z)])

    def _forward(self, theta: Array, design: Array) -> tuple[list[Array], list[Array], list[Array]]:
        """The layers' matrices, their inputs with a row of ones, and their activations' slopes."""
        xp, start = namespace(theta), 0
        matrices, inputs, slopes = [], [design], []
        for depth, (units, width) in enumerate(self._shapes):
            matrices.append(xp.reshape(theta[start : start + units * width], (units, width)))
            start += units * width
            x = matrices[-1] @ inputs[-1]
            out = filled((units + 1, x.shape[1]), 1.0, x)
            if self.projected and depth == 0:
                out[:units, :] = x
                slopes.append(1.0)
            else:
                _activate(x, out[:units, :])
                slopes.append(x)
            inputs.append(out)
        return [*matrices, theta[start:]], inputs, slopes

    @staticmethod
    def _backward(matrices: list[Array], slopes: list[Array], seed: Array) -> list[Array]:
        """The derivative of seed x output in each layer's pre-activations, first layer first."""
        deltas = [matrices[-1][:, None] * seed * slopes[-1]]
        for matrix, slope in zip(matrices[-2:0:-1], slopes[-2::-1], strict=True):
            back = matrix[:, :-1].T @ deltas[-1]
            back *= slope
            deltas.append(back)
        return deltas[::-1]

    def run(self, theta: Array, design: Array) -> Run:
        xp = namespace(theta)
        matrices, inputs, slopes = self._forward(theta, design)
        last = inputs.pop()[:-1, :]

        def pullback(slope: Array) -> Array:
            pairs = zip(self._backward(matrices, slopes, slope), inputs, strict=True)
            layers = (xp.reshape(sum_over_rows(d, a.T), (-1,)) for d, a in pairs)
            return xp.concat([*layers, sum_over_rows(last, slope)])

        def curvature(root: Array) -> Curvature:
            pairs = zip(self._backward(matrices, slopes, root), inputs, strict=True)
            outer = (xp.reshape(d[:, None, :] * a[None, :, :], (-1, a.shape[1])) for d, a in pairs)
            return [*outer, last * root], []

        return Run(matrices[-1] @ last, pullback, curvature)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        matrices, _, slopes = self._forward(like(theta, Z), self.prepare(Z))
        first = self._backward(matrices, slopes, filled((Z.shape[1],), 1.0, Z))[0]
        slopes = matrices[0][:, :-1].T @ first
        if np.array_equal(self.columns, np.arange(Z.shape[0])):
            return slopes
        return like(np.eye(Z.shape[0])[:, self.columns], Z) @ slopes

    def spec(self) -> FormSpec:
        net = TermSpec(TermKind.NET, self.columns, self.hidden, projected=self.projected)
        return FormSpec((net,))

    def negated(self, theta: np.ndarray) -> tuple[Term, np.ndarray]:
        return self, np.concatenate([theta[: -self.hidden[-1]], -theta[-self.hidden[-1] :]])
