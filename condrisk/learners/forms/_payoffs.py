"""Two shapes that option books have, and that a plain net needs many parameters to imitate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace
from condrisk.kernels._forms import FormSpec, LinkKind, TermKind, TermSpec
from condrisk.learners.forms._base import Curvature, Run, Term
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._prior import Prior

_CURVE = Net(np.zeros(1, dtype=np.int64), (6,))


@dataclass(frozen=True)
class Linked(Term):
    """u + g((u - centre) / spread), for an inner function u and a learned curve g.

    With an additive u this is an option on a sum of curves: a geometric basket, a product of
    digitals, or a floor on a book of vanillas.
    """

    inner: Term
    centre: float
    spread: float

    @property
    def size(self) -> int:
        return self.inner.size + _CURVE.size

    def prior(self) -> Prior:
        return self.around(self.inner.prior())

    def around(self, inner: Prior) -> Prior:
        prior = Prior.joined([inner, _CURVE.prior()])
        return replace(prior, curved=np.ones(self.size, dtype=bool))

    def start(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Parameters that give nearly the inner function at its `theta`."""
        signs = np.resize([1.0, -1.0], (_CURVE.hidden[0], 1))
        curve = _CURVE.start(rng, signs)
        curve[-signs.size :] *= 0.2 * self.spread
        return np.concatenate([theta, curve])

    def prepare(self, Z: Array) -> Any:
        return self.inner.prepare(Z)

    def _index(self, u: Array) -> Array:
        return (u[None, :] - self.centre) / self.spread

    def _chain(self, curve: Array, index: Array) -> Array:
        """The whole's derivative in u."""
        return 1.0 + _CURVE.gradient(curve, index)[0, :] / self.spread

    def run(self, theta: Array, design: Any) -> Run:
        inner = self.inner.run(theta[: self.inner.size], design)
        curve, index = theta[self.inner.size :], self._index(inner.value)
        outer = _CURVE.run(curve, _CURVE.prepare(index))

        def curvature(root: Array) -> Curvature:
            dense, diagonal = inner.curvature(root * self._chain(curve, index))
            return [*dense, *outer.curvature(root)[0]], diagonal

        def pullback(slope: Array) -> Array:
            own = inner.pullback(slope * self._chain(curve, index))
            return namespace(slope).concat([own, outer.pullback(slope)])

        return Run(inner.value + outer.value, pullback, curvature)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        own, curve = theta[: self.inner.size], theta[self.inner.size :]
        u = self.inner.run(like(own, Z), self.prepare(Z)).value
        return self._chain(curve, self._index(u)) * self.inner.gradient(own, Z)

    def negated(self, theta: np.ndarray) -> tuple[Term, np.ndarray]:
        inner, own = self.inner.negated(theta[: self.inner.size])
        curve = _CURVE.negated(theta[self.inner.size :])[1]
        return Linked(inner, -self.centre, -self.spread), np.concatenate([own, curve])

    def spec(self) -> FormSpec | None:
        inner, curve = self.inner.spec(), (_CURVE.hidden[0], self.centre, self.spread)
        return FormSpec(inner.terms, LinkKind.CURVE, *curve) if inner and not inner.link else None


@dataclass(frozen=True)
class Extreme(Term):
    """c log sum exp(a z + b) over `d` inputs: a smoothed best-of, or with c < 0 a worst-of."""

    d: int

    @property
    def size(self) -> int:
        return 2 * self.d + 1

    def prior(self) -> Prior:
        return Prior.of([0] * self.d + [1] * self.d + [-1], 0.2, 4.0, curved=True)

    def _soft(self, theta: Array, Z: Array) -> tuple[Array, Array]:
        """The log-sum-exp, and each input's share in it."""
        xp = namespace(Z)
        scores = theta[: self.d, None] * Z + theta[self.d : 2 * self.d, None]
        top = xp.max(scores, axis=0)
        shares = xp.exp(xp.clip(scores - top, -40.0, None))
        total = xp.sum(shares, axis=0)
        return top + xp.log(total), shares / total

    def run(self, theta: Array, design: Array) -> Run:
        soft, shares = self._soft(theta, design)
        size = theta[2 * self.d]
        shares *= size
        jacobian = namespace(theta).concat([shares * design, shares, soft[None, :]])
        return Run.linear(size * soft, jacobian)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        return self._soft(like(theta, Z), Z)[1] * like(theta[-1] * theta[: self.d, None], Z)

    def spec(self) -> FormSpec:
        return FormSpec((TermSpec(TermKind.EXTREME, np.arange(self.d)),))

    def negated(self, theta: np.ndarray) -> tuple[Term, np.ndarray]:
        return self, np.append(theta[:-1], -theta[-1])
