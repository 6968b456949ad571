"""A run of rows on its way through the stages."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from condrisk._backend import Array, like, spans, take_rows, to_host
from condrisk.learners._rows import Rows
from condrisk.learners.adaptive._objectives import Objective
from condrisk.learners.adaptive._passes import transposed
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.adaptive._scoring import Fit
from condrisk.learners.adaptive._terms import Term
from condrisk.learners.solvers._blocks import block_rows
from condrisk.learners.staged._cascade import Stage

_BATCH_ROWS = 1 << 15


@dataclass
class Shelf:
    """The leading `designs` of the term last fitted on a batch, within `room` bytes a row.

    `owners` are that term and the stages that fed it.
    """

    room: float = 0.0
    owners: tuple[object, ...] = ()
    designs: list[Array] = field(default_factory=list)

    def holds(self, owners: tuple[object, ...]) -> bool:
        return list(map(id, owners)) == list(map(id, self.owners))


@dataclass(frozen=True)
class Batch:
    """Some rows, with each stage so far and its output. `e` is what those leave of the loss.

    Only the inputs are on the device. `weights` have mean 1 over all batches.
    """

    rows: Rows
    weights: np.ndarray
    e: np.ndarray
    stages: tuple[tuple[Stage, np.ndarray], ...] = ()
    shelf: Shelf = field(default_factory=Shelf)

    @classmethod
    def each(cls, rows: Rows, y: Array, memory: int = 0) -> Iterator["Batch"]:
        """Batches whose shelves take `memory` bytes in all."""
        losses, weights = to_host(y), None if rows.weights is None else to_host(rows.weights)
        for span in spans(rows.n, _BATCH_ROWS):
            own = np.ones(span.stop - span.start) if weights is None else weights[span]
            inputs = Rows(rows.X[span, :], rows.scaler)
            yield cls(inputs, own, losses[span], shelf=Shelf(memory / rows.n))

    @classmethod
    def joined(cls, batches: tuple["Batch", ...]) -> "Batch":
        """Batches that have no stages yet, end to end."""
        rows = batches[0].rows
        X = rows.xp.concat([batch.rows.X for batch in batches])
        weights, e = zip(*((batch.weights, batch.e) for batch in batches), strict=True)
        return cls(replace(rows, X=X), np.concatenate(weights), np.concatenate(e))

    @property
    def d(self) -> int:
        return self.rows.d + sum(bool(stage.spread) for stage, _ in self.stages)

    def take(self, index: np.ndarray) -> "Batch":
        rows = replace(self.rows, X=take_rows(self.rows.X, index))
        stages = tuple((stage, values[index]) for stage, values in self.stages)
        return Batch(rows, self.weights[index], self.e[index], stages, Shelf(self.shelf.room))

    def problem(self, objective: Objective) -> Problem:
        """With e as the target."""
        Z = self._inputs(slice(None))
        return Problem(Z, like(self.e, Z), like(self.weights, Z), None, objective)

    def designs(self, term: Term, keep: bool = True) -> Iterator[tuple[slice, Array]]:
        """A sum of linear terms as blocks of (parameters, rows), which must not be changed."""
        shelf, owners = self.shelf, (term, *(stage for stage, _ in self.stages))
        if keep and not shelf.holds(owners):
            shelf.owners, shelf.designs = owners, []
        kept = shelf.designs if shelf.holds(owners) else []
        for j, span in enumerate(spans(self.rows.n, block_rows(term.size, self.rows.X))):
            if j < len(kept):
                yield span, kept[j]
                continue
            design = self.rows.xp.concat(term.prepare(transposed(self._inputs(span))))
            if keep and 8 * term.size * span.stop <= shelf.room * self.rows.n:
                kept.append(design)
            yield span, design

    def values(self, blend: Blend) -> np.ndarray:
        """Those of a blend of one linear fit, on the host."""
        (fit,), (share,) = blend.parts, blend.shares
        assert isinstance(fit, Fit)
        if blend.constant:
            return np.full(self.rows.n, share * fit.theta[0] + blend.shift)
        theta = like(share * fit.theta, self.rows.X, self.rows.xp.float64)
        blocks = [theta @ design for _, design in self.designs(fit.term, keep=False)]
        return to_host(self.rows.xp.concat(blocks)) + blend.shift

    def _inputs(self, span: slice) -> Array:
        """The standardised inputs in float64, then the outputs that later stages see."""
        Z = self.rows.block(span)
        fed = [stage.fed(values[span]) for stage, values in self.stages if stage.spread]
        return self.rows.xp.concat([Z, like(np.column_stack(fed), Z)], axis=1) if fed else Z
