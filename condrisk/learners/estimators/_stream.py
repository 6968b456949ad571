"""What `partial_fit` keeps between calls: the first rows as they came, and later only sums."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Backend, spans
from condrisk.errors import DataWarning
from condrisk.learners._contracts import FitLog, Surface
from condrisk.learners._surfaces import Flat
from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._extent import Extent
from condrisk.learners.data._fences import Fences
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._rows import Rows, Scaler, moments
from condrisk.learners.data._weights import WeightSums
from condrisk.learners.estimators import _lead
from condrisk.learners.estimators._lead import Spread, leading_rows
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._ridge import reported, solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_BATCH_ROWS = 1 << 13
_MOST_ROWS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Summary:
    """Float64 sums over the rows of a stream, on a basis that its leading rows placed.

    Attributes
    ----------
    scaler : Scaler
    layer : HiddenLayer
    centre, unit : ndarray of shape (k,)
        The targets are summed as (Y - centre) / unit.
    lead, whole : Spread
        Of the leading rows' inputs, and of all so far.
    sums : Sums or None
        None before the first rows are added.
    levels, squared_weights
        As `levels` and `squares` in `WeightSums`.
    limits : Limits or None
        With the leading rows' tails, and the ends of all so far.
    fences : Fences or None
        From the leading rows.
    """

    scaler: Scaler
    layer: HiddenLayer
    centre: np.ndarray
    unit: np.ndarray
    lead: Spread
    whole: Spread
    sums: Sums | None
    levels: np.ndarray | None
    squared_weights: float
    limits: Limits | None = None
    fences: Fences | None = None

    @property
    def weights(self) -> WeightSums:
        return WeightSums(self.whole.products[0, 0], self.squared_weights, self.levels)

    def plus(self, raw: Rows, backend: Backend, memory: int) -> "Summary":
        """With more raw rows, which are on the host."""
        assert raw.weights is not None
        weights, Y = self.weights + WeightSums.of(raw.weights), (raw.Y - self.centre) / self.unit
        rows = Rows(raw.X, self.scaler, None if np.all(raw.weights == 1) else raw.weights, Y=Y)
        rows = rows.on(backend)
        sums = accumulate(self.layer, rows, rows.Y, backend.xp.float64, memory)
        return replace(
            self,
            whole=self.whole + Spread.of(rows),
            sums=sums if self.sums is None else self.sums + sums,
            levels=weights.levels,
            squared_weights=weights.squares,
            limits=self.limits and self.limits.widened(raw.X),
        )

    def solve(self, penalty: float | None, log: FitLog) -> Surface:
        """The ridge readout. A `penalty` of None is chosen by GCV."""
        assert self.sums is not None
        if not self.layer.width:
            return Flat(self.sums.cross[0] / self.sums.gram[0, 0])
        sums = replace(self.sums, count=self.weights.observations(self.weights.repeats))
        fit = solve_ridge(self.layer, sums, Spectrum.of(sums.gram), penalty)
        readout, log.reports["mean"] = reported(*fit, penalty)
        return readout

    def warn_of_drift(self) -> None:
        if not self.lead.resembles(self.whole):
            warnings.warn(
                f"The first {_lead.LEAD_ROWS:,} rows given to partial_fit fixed the "
                "standardisation and the basis, but later rows are spread differently, so the "
                "result may be worse than that of fit. A column that was constant in those rows, "
                "or a copy of another, is ignored. Shuffle the rows, or call fit, which also "
                "takes a memory-mapped array.",
                DataWarning,
                stacklevel=4,
            )


@dataclass(frozen=True)
class Stream:
    """The rows so far: those in `summary`, then those `waiting`. `vector` is the form of y."""

    basis: Basis
    seed: int
    penalty: float | str
    vector: bool
    targets: int
    waiting: tuple[Rows, ...] = ()
    summary: Summary | None = None

    def plus(self, rows: Rows, backend: Backend, memory: int) -> "Stream":
        """With more raw rows, which are on the host and have weights."""
        stream = self
        for span in spans(rows.n, _MOST_ROWS_AT_ONCE):
            waiting = [*stream.waiting, Rows.joined(rows.part(span))]
            # Joining chunks of like size keeps them few, and copies a row only log n times.
            while len(waiting) > 1 and waiting[-2].n < 2 * waiting[-1].n:
                waiting[-2:] = [Rows.joined(*waiting[-2:])]
            stream = replace(stream, waiting=tuple(waiting))
            room = _lead.LEAD_ROWS if stream.summary is None else _BATCH_ROWS
            if sum(part.n for part in waiting) > room:
                stream = replace(stream, waiting=(), summary=stream.summed(backend, memory))
        if stream.summary is not None and stream.summary is not self.summary:
            stream.summary.warn_of_drift()
        return stream

    def summed(self, backend: Backend, memory: int) -> Summary:
        """The summary of every row, once there are more than the leading ones."""
        if self.summary is not None and not self.waiting:
            return self.summary
        rows = Rows.joined(*self.waiting)
        return (self.summary or self._placed(rows, backend)).plus(rows, backend, memory)

    def _placed(self, rows: Rows, backend: Backend) -> Summary:
        lead, spread = leading_rows(InMemory.of(rows.on(backend)))
        rng = np.random.default_rng(self.seed)
        layer = self.basis._layer(lead, rng) if lead.d else HiddenLayer(0)
        centre, unit = moments(lead.Y, lead.weights)
        empty = replace(spread, products=np.zeros_like(spread.products))
        unit = np.where(unit > 0, unit, 1.0)
        guards = Limits.of(Extent.of(lead.X)), Fences.of(lead)
        return Summary(
            lead.scaler, layer, centre, unit, spread, empty, None, np.empty(0), 0.0, *guards
        )
