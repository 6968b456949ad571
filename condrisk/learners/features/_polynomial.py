"""Every monomial of the inputs up to a total degree."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from condrisk._backend import Array, into, like, namespace
from condrisk._checks import check_count
from condrisk._schema import INT, floats, saved_as
from condrisk.errors import InputError
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import Basis, Fill, HiddenLayer, check_width, sample

_MAX_DEGREE = 20
_SAMPLE_CELLS = 1 << 21


@saved_as("layer.monomial", degree=INT, gains=floats("*"))
@dataclass(frozen=True)
class MonomialLayer(HiddenLayer):
    """The monomials of degree 2 to `degree`, in lexical order within a degree, times `gains`."""

    degree: int
    gains: np.ndarray

    @property
    def units(self) -> int:
        return self.gains.size

    def bind(self, reference: Array) -> Fill:
        d, gains = self.linear, like(self.gains[:, None], reference)

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            lower, stop = inputs[1:, :], 0
            for degree in range(1, self.degree):
                first = stop
                for j in range(d):
                    # The monomials in z_j and later inputs alone come last in their degree.
                    count = math.comb(d - j + degree - 1, degree)
                    target = out[stop : stop + count, :]
                    into(target, "multiply", lower[-count:, :], inputs[1 + j, :])
                    stop += count
                lower = out[first:stop, :]
            out *= gains

        return fill

    def _unit_gradient(self, Z: Array, coef: np.ndarray) -> Array:
        """A monomial's derivative is a multiple of a lower one, so it is a readout of those."""
        d, k = self.linear, coef.shape[1]
        terms = [
            term
            for degree in range(1, self.degree + 1)
            for term in combinations_with_replacement(range(d), degree)
        ]
        lower = {term: i for i, term in enumerate(terms) if len(term) < self.degree}
        table = np.zeros((len(lower), k, d))
        for term, value in zip(terms[d:], coef * self.gains[:, None], strict=True):
            for place, j in enumerate(term):
                table[lower[term[:place] + term[place + 1 :]], :, j] += value
        monomials = MonomialLayer(d, self.degree - 1, np.ones(len(lower) - d))(Z)
        flat = monomials @ like(table.reshape(len(lower), -1), Z)
        return namespace(Z).reshape(flat, (Z.shape[0], k, d))


@saved_as("Polynomial")
class Polynomial(Basis):
    """All monomials of the standardised inputs, cross terms included.

    Parameters
    ----------
    degree : int, default 2
        The highest total degree, at most 20.
    """

    def __init__(self, degree: int = 2) -> None:
        self.degree = degree

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        degree = check_count(self.degree, "degree")
        if degree > _MAX_DEGREE:
            raise InputError(f"degree must be at most {_MAX_DEGREE}; got {degree}")
        width = math.comb(rows.d + degree, degree) - 1
        check_width(width, f"degree={degree} on {rows.d} columns")
        points, weights = sample(rows, min(4096, _SAMPLE_CELLS // width), rng)
        monomials = MonomialLayer(rows.d, degree, np.ones(width - rows.d))(points)[:, rows.d :]
        # High powers would swamp the Gram matrix. Small terms stay small: they may be rounding.
        sizes = np.sqrt(weights @ monomials**2 / weights.sum())
        return MonomialLayer(rows.d, degree, 1 / np.maximum(sizes, 1))
