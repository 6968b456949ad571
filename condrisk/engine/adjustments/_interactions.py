"""The default basis of the pathwise regressions: additive splines, and products."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from condrisk._backend import Array, into, like, namespace
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import Basis, Fill, HiddenLayer
from condrisk.learners.features._spline import Spline, SplineLayer

_PATHS_TO_A_PRODUCT = 40
_MOST_PRODUCTS = 80


@dataclass(frozen=True)
class ProductLayer(HiddenLayer):
    """A spline's units, then products of an input with another or, counting on, with a unit."""

    spline: SplineLayer
    pairs: tuple[tuple[int, int], ...]

    @property
    def units(self) -> int:
        return self.spline.units + len(self.pairs)

    def bind(self, reference: Array) -> Fill:
        bends, first, d = self.spline.bind(reference), self.spline.units, self.linear

        xp = namespace(reference)
        factors = None if xp is np else like(1 + np.array(self.pairs).T, reference, xp.int64)

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            if first:
                bends(inputs, out[:first, :], scratch[:first, :])
            if factors is None:
                for row, (a, b) in enumerate(self.pairs, first):
                    np.multiply(inputs[1 + a], inputs[1 + b] if b < d else out[b - d], out=out[row])
            else:  # A device gains more from fewer calls than it loses by the copies.
                known = xp.concat([inputs, out[:first, :]])
                left, right = (xp.take(known, factors[k, :], axis=0) for k in (0, 1))
                into(out[first:, :], "multiply", left, right)

        return fill


class Interactions(Basis):
    """Adds groups of products to a spline, the most telling first, while the paths can bear them.

    Column 0 is the value, and the next `hazards` columns multiply whatever is lost on default.
    """

    def __init__(self, hazards: int = 0) -> None:
        self.hazards = hazards

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        spline = Spline()._layer(rows, rng)
        assert isinstance(spline, SplineLayer)
        inputs, given = list(range(rows.d)), rows.scaler.columns
        value = [j for j in inputs if given[j] == 0]
        hazards = [j for j in inputs if 0 < given[j] <= self.hazards]

        def with_units(factors: list[int], of: list[int]) -> list[tuple[int, int]]:
            units = [(rows.d + u, j) for u, j in enumerate(spline.columns) if j in of]
            return [(a, unit) for a in factors for unit, j in units if j != a]

        def with_inputs(factors: list[int]) -> list[tuple[int, int]]:
            return [(a, b) for a, b in combinations(inputs, 2) if a in factors or b in factors]

        pairs: dict[tuple[int, int], None] = {}
        for group in (
            [(a, b) for a in value for b in hazards],
            with_inputs(hazards),
            with_units(hazards, value),
            with_inputs(value),
            with_inputs(inputs),
            with_units(hazards, inputs),
            with_units(value, inputs),
            with_units(inputs, inputs),
        ):
            more = pairs | dict.fromkeys(group)
            if len(more) <= max(min(rows.n // _PATHS_TO_A_PRODUCT, _MOST_PRODUCTS), self.hazards):
                pairs = more
        return ProductLayer(rows.d, spline, tuple(pairs)) if pairs else spline
