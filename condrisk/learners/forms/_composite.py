"""Terms made of other terms."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace
from condrisk.kernels._forms import FormSpec, LinkKind
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.forms._base import Curvature, Run, Term
from condrisk.learners.forms._prior import Prior
from condrisk.learners.forms._terms import Affine, Units


@dataclass(frozen=True)
class Sum(Term):
    terms: tuple[Term, ...]

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def is_basis(self) -> bool:
        return [type(term) for term in self.terms] == [Affine, Units] and self.terms[0].size == 1

    def prior(self) -> Prior:
        return Prior.joined([term.prior() for term in self.terms])

    def _parts(self, theta: Array) -> list[tuple[Term, Array]]:
        edges = pairwise(accumulate((term.size for term in self.terms), initial=0))
        return [(term, theta[a:b]) for term, (a, b) in zip(self.terms, edges, strict=True)]

    def prepare(self, Z: Array) -> list[Any]:
        return [term.prepare(Z) for term in self.terms]

    def run(self, theta: Array, design: list[Any]) -> Run:
        parts = zip(self._parts(theta), design, strict=True)
        runs = [term.run(part, own) for (term, part), own in parts]

        def curvature(root: Array) -> Curvature:
            dense, diagonal = zip(*(run.curvature(root) for run in runs), strict=True)
            return [a for each in dense for a in each], [a for each in diagonal for a in each]

        return Run(
            sum((run.value for run in runs[1:]), runs[0].value),
            lambda slope: namespace(slope).concat([run.pullback(slope) for run in runs]),
            curvature,
        )

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        return sum(term.gradient(part, Z) for term, part in self._parts(theta))

    def negated(self, theta: np.ndarray) -> tuple[Term, np.ndarray]:
        terms, parts = zip(*(term.negated(part) for term, part in self._parts(theta)), strict=True)
        return Sum(terms), np.concatenate(parts)

    def spec(self) -> FormSpec | None:
        specs = [spec for term in self.terms if (spec := term.spec()) and not spec.link]
        if len(specs) < len(self.terms):
            return None
        return FormSpec(tuple(term for spec in specs for term in spec.terms))


@dataclass(frozen=True)
class LogMagnitude(Term):
    """log sqrt(q^2 + c^2), for an inner function q; the last parameter is log c.

    The scale of a hedged book is the size of a sensitivity that can change sign. Its logarithm
    has a trench there that no smooth function follows, while q itself is simple. The floor c
    starts high and falls as q improves, which anneals the fit.
    """

    inner: Term

    @property
    def size(self) -> int:
        return self.inner.size + 1

    def prior(self) -> Prior:
        prior = Prior.joined([self.inner.prior(), Prior.of([-1], 1.0)])
        return replace(prior, curved=np.ones(self.size, dtype=bool))

    def prepare(self, Z: Array) -> Any:
        return self.inner.prepare(Z)

    def run(self, theta: Array, design: Any) -> Run:
        xp, last = namespace(theta), self.size - 1
        inner = self.inner.run(theta[:last], design)
        floor = xp.exp(2 * theta[last])
        square = inner.value**2 + floor
        by_inner, by_floor = inner.value / square, floor / square

        def curvature(root: Array) -> Curvature:
            dense, diagonal = inner.curvature(root * by_inner)
            return [*dense, (root * by_floor)[None, :]], diagonal

        def pullback(slope: Array) -> Array:
            own = sum_over_rows(by_floor[None, :], slope)
            return xp.concat([inner.pullback(slope * by_inner), own])

        return Run(0.5 * xp.log(square), pullback, curvature)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        q = self.inner.run(like(theta[:-1], Z), self.prepare(Z)).value
        return q / (q * q + float(np.exp(2 * theta[-1]))) * self.inner.gradient(theta[:-1], Z)

    def spec(self) -> FormSpec | None:
        inner = self.inner.spec()
        return FormSpec(inner.terms, LinkKind.LOG_MAGNITUDE) if inner and not inner.link else None

    def negated(self, theta: np.ndarray) -> tuple[Term, np.ndarray]:
        raise NotImplementedError("the form of a scale is never mirrored")
