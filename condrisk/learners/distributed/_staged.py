"""y = location(X) + scale(X) e, with the law of e from its largest values and a histogram."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners._contracts import Journal, Surface
from condrisk.learners._degenerate import _EXACT, Certain
from condrisk.learners._rows import Rows
from condrisk.learners._surfaces import RiskModel
from condrisk.learners.distributed._data import Data, evaluated
from condrisk.learners.distributed._paths import sized
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.staged._cascade import Cascade, Stage
from condrisk.learners.staged._law import fit_tail
from condrisk.learners.staged._location_scale import _LEEWAY
from condrisk.learners.staged._models import Staged
from condrisk.learners.staged._shape import Ladder
from condrisk.learners.tails import Tail

_SCORING_STEPS = 2
_LOG_FLOOR = 0.02
_WILDEST = 6.0
_BINS = 8192
_FEWEST_KEPT, _MOST_KEPT = 20_000, 2_100_000


def fit_staged(data: Data, layer: HiddenLayer, tail: Tail | None, journal: Journal) -> RiskModel:
    """The log scale starts as a regression of log |residual|, and is refined by Fisher scoring."""
    location, journal.reports["location"] = data.ridge(layer, "auto")
    typical = data.total(partial(_deviation, location)) / data.paths.n
    if typical < _EXACT:
        return Certain(location)
    scale, _ = data.ridge(layer, "auto", partial(_log_size, location, _LOG_FLOOR * typical))
    for _ in range(_SCORING_STEPS):
        target = partial(_scored, _cascade(data, location, scale))
        scale, journal.reports["scale"] = data.ridge(layer, "auto", target)
    surface = _cascade(data, location, scale)
    values, weights = residual_law(data, surface).entries()
    if (repeats := data.survey.repeats) is not None:
        weights = np.rint(weights * (data.units.weight * repeats))
    law = fit_tail(tail, values, weights if np.ptp(weights) or weights[0] != 1 else None)
    straight = Ladder(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    return Staged(surface, straight, law, np.zeros(0), -np.inf, np.inf)


@dataclass(frozen=True)
class Law:
    """The largest residuals, at most `size`, and the rest as `bins` of (weight, weighted sum)."""

    size: int
    edges: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    bins: np.ndarray

    def __add__(self, other: "Law") -> "Law":
        values, weights = np.r_[self.values, other.values], np.r_[self.weights, other.weights]
        return Law(self.size, self.edges, values, weights, self.bins + other.bins).trimmed(-np.inf)

    def trimmed(self, floor: float) -> "Law":
        """With the values below `floor`, or outside the largest `size`, moved into the bins."""
        kept = np.flatnonzero(self.values >= floor)
        kept = kept[np.argsort(-self.values[kept], kind="stable")[: self.size]]
        spilt = self.weights.copy()
        spilt[kept] = 0.0
        index = np.searchsorted(self.edges, self.values)
        bins = [np.bincount(index, w, self.edges.size + 1) for w in (spilt, spilt * self.values)]
        return Law(self.size, self.edges, self.values[kept], self.weights[kept], self.bins + bins)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and weights: each bin at its mean, then the largest residuals themselves."""
        mass, sums = self.bins[:, self.bins[0] > 0]
        return np.r_[sums / mass, self.values], np.r_[mass, self.weights]


sized(Law)


def residual_law(data: Data, surface: Surface) -> Law:
    """Enough of the largest residuals for any automatic threshold, which leaves 2 n^(2/3)."""
    n = data.paths.n
    size = min(n, int(np.clip(2.05 * n ** (2 / 3), _FEWEST_KEPT, _MOST_KEPT)))
    sample = np.sort(_standardised(surface, *data.sample))
    # Edges lie between the sample's values, so that rounding moves none of those across one.
    ranks = (np.sin(np.linspace(0, np.pi / 2, _BINS)) ** 2 * (sample.size - 2)).astype(np.int64)
    edges = np.unique(sample[ranks] + sample[ranks + 1]) / 2
    # The floor only saves traffic. If the sample set it too high, the pass is made without it.
    floor = np.quantile(sample, 1 - 2 * size / n) if 2 * size < n else -np.inf
    empty = Law(size, edges, np.zeros(0), np.zeros(0), np.zeros((2, edges.size + 1)))
    law = data.total(partial(_law, empty, surface, floor))
    return law if law.values.size == size else data.total(partial(_law, empty, surface, -np.inf))


def _law(empty: Law, surface: Surface, floor: float, rows: Rows, Y: Array) -> Law:
    values = to_host(_standardised(surface, rows, Y))
    return replace(empty, values=values, weights=to_host(rows.weights)).trimmed(floor)


def _standardised(surface: Surface, rows: Rows, Y: Array) -> Array:
    u = evaluated(surface, rows)
    return (Y[:, 0] - u[:, 0]) * rows.xp.exp(-u[:, 1])


def _cascade(data: Data, location: Surface, scale: Surface) -> Cascade:
    """The log scale is bounded, since its straight line past the data grows exponentially."""
    values = evaluated(scale, data.sample[0])
    leeway = _LEEWAY * float(np.ptp(values))
    bounds = float(values.min()) - leeway, float(values.max()) + leeway
    first = Stage("location", cast(Any, location), 0.0, 0.0)
    return Cascade((first, Stage("scale", cast(Any, scale), 0.0, 0.0, *bounds)))


def _deviation(location: Surface, rows: Rows, Y: Array) -> float:
    return float(rows.weights @ rows.xp.abs(Y - evaluated(location, rows))[:, 0])


def _log_size(location: Surface, floor: float, rows: Rows, Y: Array) -> Array:
    return rows.xp.log(rows.xp.abs(Y - evaluated(location, rows)) + floor)


def _scored(surface: Surface, rows: Rows, Y: Array) -> Array:
    """The working response of a Laplace likelihood, in which no one loss counts for too much."""
    xp, u = rows.xp, evaluated(surface, rows)
    ratio = xp.abs(Y - u[:, :1]) * xp.exp(-u[:, 1:])
    return u[:, 1:] + xp.clip(ratio, 0.0, _WILDEST) - 1.0
