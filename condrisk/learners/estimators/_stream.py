"""What `partial_fit` keeps between calls: the first rows as they came, and later only sums."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Backend, like, spans
from condrisk.errors import DataWarning
from condrisk.learners._contracts import FitLog, Surface
from condrisk.learners._surfaces import Flat
from condrisk.learners.data import _lead
from condrisk.learners.data._lead import Spread, leading_rows
from condrisk.learners.data._rows import Rows, Scaler, moments
from condrisk.learners.data._weights import repeats_per_weight
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._ridge import reported, solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_BATCH_ROWS = 1 << 13
_MOST_ROWS_AT_ONCE = 1 << 18
_MOST_DISTINCT_WEIGHTS = 10_000


@dataclass(frozen=True)
class Chunk:
    """Host rows of positive weight: X (n, d), Y (n, k) and weights (n,)."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def part(self, index: slice | np.ndarray) -> "Chunk":
        return Chunk(self.X[index], self.Y[index], self.weights[index])

    @classmethod
    def joined(cls, *chunks: "Chunk") -> "Chunk":
        """A fresh copy of the chunks, end to end."""
        fields = zip(*((c.X, c.Y, c.weights) for c in chunks), strict=True)
        return cls(*map(np.concatenate, fields))


@dataclass(frozen=True)
class Summary:
    """Float64 sums of (Y - centre) / unit on a basis that the leading rows placed.

    `levels` are the distinct weights, or None once there are too many to be repeats.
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

    def plus(self, chunk: Chunk, backend: Backend, memory: int) -> "Summary":
        X, weights = backend.put(chunk.X), chunk.weights
        Y = like((chunk.Y - self.centre) / self.unit, X, backend.xp.float64)
        rows = Rows(X, self.scaler, None if np.all(weights == 1) else like(weights, Y))
        sums = accumulate(self.layer, rows, Y, backend.xp.float64, memory)
        levels = None if self.levels is None else np.union1d(self.levels, weights)
        return replace(
            self,
            whole=self.whole.plus(X, weights),
            sums=sums if self.sums is None else self.sums + sums,
            levels=None if levels is None or levels.size > _MOST_DISTINCT_WEIGHTS else levels,
            squared_weights=self.squared_weights + float(weights @ weights),
        )

    def solve(self, penalty: float | None, log: FitLog) -> Surface:
        assert self.sums is not None
        total = self.sums.gram[0, 0]
        if not self.layer.width:
            return Flat(self.sums.cross[0] / total)
        rate = None if self.levels is None else repeats_per_weight(self.levels)
        sums = replace(self.sums, count=total * (rate or total / self.squared_weights))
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
    waiting: tuple[Chunk, ...] = ()
    summary: Summary | None = None

    def plus(self, chunk: Chunk, backend: Backend, memory: int) -> "Stream":
        stream = self
        for span in spans(len(chunk), _MOST_ROWS_AT_ONCE):
            waiting = [*stream.waiting, Chunk.joined(chunk.part(span))]
            # Joining chunks of like size keeps them few, and copies a row only log n times.
            while len(waiting) > 1 and len(waiting[-2]) < 2 * len(waiting[-1]):
                waiting[-2:] = [Chunk.joined(*waiting[-2:])]
            stream = replace(stream, waiting=tuple(waiting))
            room = _lead.LEAD_ROWS if stream.summary is None else _BATCH_ROWS
            if sum(map(len, waiting)) > room:
                stream = replace(stream, waiting=(), summary=stream.summed(backend, memory))
        if stream.summary is not None and stream.summary is not self.summary:
            stream.summary.warn_of_drift()
        return stream

    def summed(self, backend: Backend, memory: int) -> Summary:
        """The summary of every row, once there are more than the leading ones."""
        if self.summary is not None and not self.waiting:
            return self.summary
        chunk = Chunk.joined(*self.waiting)
        return (self.summary or self._placed(chunk, backend)).plus(chunk, backend, memory)

    def _placed(self, chunk: Chunk, backend: Backend) -> Summary:
        found = leading_rows(backend.put(chunk.X), chunk.weights)
        assert found is not None
        lead, spread = found
        rng = np.random.default_rng(self.seed)
        layer = self.basis._layer(lead, rng) if lead.d else HiddenLayer(0)
        centre, unit = moments(chunk.Y[: lead.n], chunk.weights[: lead.n])
        empty = replace(spread, products=np.zeros_like(spread.products))
        unit = np.where(unit > 0, unit, 1.0)
        return Summary(lead.scaler, layer, centre, unit, spread, empty, None, np.empty(0), 0.0)
