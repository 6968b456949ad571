"""Partitioned rows in standard units, with the least-squares readout on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from condrisk._backend import Array, Backend, like, spans
from condrisk.learners import _lead
from condrisk.learners._contracts import SolverReport, Surface
from condrisk.learners._many import coarse, coarse_scaler
from condrisk.learners._rows import Rows, Scaler
from condrisk.learners._stream import Chunk
from condrisk.learners.distributed._paths import Paths, sized
from condrisk.learners.distributed._survey import Survey
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import check_penalty, reported, solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_BLOCK_ROWS = 1 << 16

sized(Chunk, Sums)

Target = Callable[[Rows, Array], Array]
"""What to regress, (n, k), from a partition's rows and its standardised losses."""


@dataclass(frozen=True)
class Units:
    """What a worker needs to standardise a chunk. `weight` is the mean weight over all parts."""

    scaler: Scaler
    centre: np.ndarray
    unit: np.ndarray
    weight: float
    device: str

    def __call__(self, chunk: Chunk) -> tuple[Rows, Array]:
        backend = Backend.choose(self.device, chunk.X)
        X = backend.put(chunk.X)
        Y = like(self.losses(chunk.Y), X, backend.xp.float64)
        return Rows(X, self.scaler, like(chunk.weights / self.weight, Y)), Y

    def losses(self, Y: np.ndarray) -> np.ndarray:
        return (Y - self.centre) / self.unit

    def apply(self, kernel: Callable[[Rows, Array], Any], chunk: Chunk) -> Any:
        return kernel(*self(chunk))


@dataclass(frozen=True)
class Data:
    """`placing` is the rows that a basis is placed on, if they are few enough to be at hand."""

    paths: Paths
    survey: Survey
    units: Units
    placing: Rows | None
    memory: int

    @classmethod
    def of(cls, paths: Paths, sampled: bool, device: str, memory: int) -> "Data":
        """`sampled` says that the fit makes choices on a sample, and so needs coarse units."""
        survey = Survey.of(paths)
        placing = None if sampled else _lead_of(paths, survey)
        scaler = survey.scaler() if placing is None else placing.scaler
        centre, spread = survey.units()
        unit = np.where(spread > 0, spread, 1.0)
        if sampled and spread.any():
            scaler, (centre, unit) = coarse_scaler(scaler), coarse(centre, unit)
        units = Units(scaler, centre, unit, survey.weight / paths.n, device)
        return cls(paths, survey, units, placing, memory)

    @property
    def d(self) -> int:
        return self.units.scaler.columns.size

    @property
    def constant(self) -> bool:
        """Whether y never varies."""
        return not self.survey.units()[1].any()

    @cached_property
    def sample(self) -> tuple[Rows, np.ndarray]:
        """The sample of the paths in standard units, on the caller's host."""
        chunk = self.paths.sample
        rows, Y = replace(self.units, weight=chunk.weights.mean(), device="cpu")(chunk)
        return (rows if np.ptp(chunk.weights) else replace(rows, weights=None)), Y

    def total(self, kernel: Callable[[Rows, Array], Any], *add: Callable) -> Any:
        """One pass: `kernel` of each partition's rows and standardised losses, added up."""
        return self.paths.total(partial(self.units.apply, kernel), *add)

    def layer(self, basis: Basis, rng: np.random.Generator) -> HiddenLayer:
        return basis._layer(self.placing or cast(Rows, _Remote(self)), rng)

    def ridge(
        self, layer: HiddenLayer, penalty: float | str, target: Target | None = None
    ) -> tuple[Readout, SolverReport]:
        """The least-squares readout of `target`, or else of the losses, in one pass."""
        sums = self.total(partial(_sums, layer, target, self.memory))
        sums, fixed = replace(sums, count=self.survey.count), check_penalty(penalty)
        return reported(*solve_ridge(layer, sums, Spectrum.of(sums.gram), fixed), fixed)


class _Remote:
    """As much of `Rows` as a basis uses to draw its sample, so that it draws the same one."""

    lead, X = None, np.empty((0, 0))  # X only tells that the sample is on the host

    def __init__(self, data: Data) -> None:
        self._data, self.n, self.d = data, data.paths.n, data.d

    def take(self, index: np.ndarray) -> Rows:
        chunk = self._data.paths.take(index)
        weights = chunk.weights / chunk.weights.mean() if np.ptp(chunk.weights) else None
        return Rows(chunk.X, self._data.units.scaler, weights)

    @cached_property
    def _whole(self) -> Rows:
        """For a basis whose sample is no smaller than the data."""
        return self.take(np.arange(self.n))

    @property
    def weights(self) -> np.ndarray | None:
        return self._whole.weights

    def block(self) -> np.ndarray:
        return self._whole.block()


def evaluated(surface: Surface, rows: Rows) -> Array:
    """The surface on a partition, (n, k)."""
    return rows.xp.concat([surface(rows.block(span)) for span in spans(rows.n, _BLOCK_ROWS)])


def _sums(layer: HiddenLayer, target: Target | None, memory: int, rows: Rows, Y: Array) -> Sums:
    Y = Y if target is None else target(rows, Y)
    if bool(rows.xp.all(rows.weights == 1)):
        rows = replace(rows, weights=None)
    return accumulate(layer, rows, Y, rows.xp.float64, memory)


def _lead_of(paths: Paths, survey: Survey) -> Rows | None:
    """The leading rows, where a mean on one machine would place its basis on just those."""
    head = paths.take(np.arange(min(paths.n, _lead.LEAD_ROWS + 1)))
    if (found := _lead.leading_rows(head.X, head.weights)) is None:
        return None
    lead, spread = found
    return lead if lead.d and spread.resembles(survey.inputs) else None
