"""The law of the residuals of many rows: the largest as they are, and the rest as a histogram."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk.errors import InputError
from condrisk.learners.staged._law import fit_tail
from condrisk.learners.staged.passes._batch import Batch
from condrisk.learners.staged.passes._parts import Parts
from condrisk.learners.staged.passes._sampled import Sampled
from condrisk.learners.tails import HillTail, NeuralTail, Tail
from condrisk.learners.tails._positive import MOST_REPEATS

_BINS = 8192
_FEWEST_KEPT, _MOST_KEPT = 20_000, 2_100_000
# Under importance weights a tail counts entries, not rows, when it chooses how many to use.
_FEWEST_KEPT_IF_WEIGHTED = 250_000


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
        kept = self.values >= floor
        if (surplus := int(kept.sum()) - self.size) > 0:
            index = np.flatnonzero(kept)
            kept[index[np.argsort(self.values[index], kind="stable")[:surplus]]] = False
        values, weights = self.values[~kept], self.weights[~kept]
        index = np.searchsorted(self.edges, values)
        bins = [np.bincount(index, w, self.edges.size + 1) for w in (weights, weights * values)]
        return Law(self.size, self.edges, self.values[kept], self.weights[kept], self.bins + bins)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and weights: each bin at its mean, then the largest residuals themselves."""
        mass, sums = self.bins[:, self.bins[0] > 0]
        return np.r_[sums / mass, self.values], np.r_[mass, self.weights]


def check_tail(parts: Parts, tail: Tail | None) -> None:
    """Refuse now what would fail after every pass had been made."""
    count = round(parts.n * (parts.repeats or 0))
    if isinstance(tail, HillTail | NeuralTail) and count > MOST_REPEATS:
        raise InputError(
            f"tail={tail!r} ranks every residual, and takes at most {MOST_REPEATS:,}; the rows "
            f"count as {count:,}. Use tail='auto' or GPDTail()."
        )


def fit_law(rows: Sampled, tail: Tail | None) -> Tail:
    """A fitted copy of `tail`. One that takes no weights is given every residual."""
    n, repeats = rows.whole.n, rows.whole.repeats
    fewest = _FEWEST_KEPT_IF_WEIGHTED if repeats is None else _FEWEST_KEPT
    # Enough for any automatic threshold, which leaves at most 2 n^(2/3).
    size = min(n, int(np.clip(2.05 * n ** (2 / 3), fewest, _MOST_KEPT)))
    pooled = tail is None or has_fit_parameter(tail, "sample_weight")
    values, weights = _law(rows, size if pooled else n).entries()
    if repeats is not None:
        weights = np.rint(weights * repeats)
    return fit_tail(tail, values, None if np.all(weights == 1) else weights)


def _law(rows: Sampled, size: int) -> Law:
    n, sample = rows.whole.n, np.sort(rows.sample.e)
    # Edges lie between the sample's values, so that rounding moves none of those across one.
    ranks = (np.sin(np.linspace(0, np.pi / 2, _BINS)) ** 2 * (sample.size - 2)).astype(np.int64)
    edges = np.unique(sample[ranks] + sample[ranks + 1]) / 2
    # The floor only saves traffic. If the sample set it too high, the pass is made without it.
    floor = np.quantile(sample, 1 - 2 * size / n) if 2 * size < n else -np.inf
    empty = Law(size, edges, np.zeros(0), np.zeros(0), np.zeros((2, edges.size + 1)))
    law = rows.whole.total(partial(_of_batch, empty, floor))
    return law if law.values.size == size else rows.whole.total(partial(_of_batch, empty, -np.inf))


def _of_batch(empty: Law, floor: float, batch: Batch) -> Law:
    return replace(empty, values=batch.e, weights=batch.weights).trimmed(floor)
