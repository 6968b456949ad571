"""The tail of the residuals: fitted to the largest as they are, and the rest as a histogram."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk.errors import InputError
from condrisk.learners.data._dataset import Dataset, Sampled
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._regression import Regression
from condrisk.learners.tails import HillTail, NeuralTail, Tail
from condrisk.learners.tails._queries import fit_tail
from condrisk.learners.tails.numerics._order_statistics import MOST_REPEATS

_BINS = 8192
_FEWEST_KEPT, _MOST_KEPT = 100_000, 2_100_000
# Under importance weights a tail counts entries, not rows, when it chooses how many to use.
_FEWEST_KEPT_IF_WEIGHTED = 250_000


@dataclass(frozen=True)
class Histogram:
    """The largest residuals, at most `size`, and the rest as `bins` of (weight, weighted sum)."""

    size: int
    edges: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    bins: np.ndarray

    def __add__(self, other: "Histogram") -> "Histogram":
        values, weights = np.r_[self.values, other.values], np.r_[self.weights, other.weights]
        return Histogram(self.size, self.edges, values, weights, self.bins + other.bins).trimmed(
            -np.inf
        )

    def trimmed(self, floor: float) -> "Histogram":
        """With the values below `floor`, or outside the largest `size`, moved into the bins."""
        kept = self.values >= floor
        if (surplus := int(kept.sum()) - self.size) > 0:
            index = np.flatnonzero(kept)
            kept[index[np.argsort(self.values[index], kind="stable")[:surplus]]] = False
        values, weights = self.values[~kept], self.weights[~kept]
        index = np.searchsorted(self.edges, values)
        bins = [np.bincount(index, w, self.edges.size + 1) for w in (weights, weights * values)]
        return Histogram(
            self.size, self.edges, self.values[kept], self.weights[kept], self.bins + bins
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and weights: each bin at its mean, then the largest residuals themselves."""
        mass, sums = self.bins[:, self.bins[0] > 0]
        return np.r_[sums / mass, self.values], np.r_[mass, self.weights]


def check_tail(data: Dataset[Rows], tail: Tail | None) -> None:
    """Refuse now what would fail after every pass had been made."""
    if not isinstance(tail, HillTail | NeuralTail):
        return
    if (count := round(data.n * (data.repeats() or 0))) > MOST_REPEATS:
        raise InputError(
            f"tail={tail!r} ranks every residual, and takes at most {MOST_REPEATS:,}; the rows "
            f"count as {count:,}. Use tail='auto' or GPDTail()."
        )


def fit_residual_tail(rows: Sampled[Regression], tail: Tail | None, repeats: float | None) -> Tail:
    """A fitted copy of `tail`. One that takes no weights is given every residual.

    `repeats` is the factor that makes the weights whole numbers, if there is one.
    """
    n = rows.whole.n
    fewest = _FEWEST_KEPT_IF_WEIGHTED if repeats is None else _FEWEST_KEPT
    # Enough for any automatic threshold, which leaves at most 2 n^(2/3).
    size = min(n, int(np.clip(2.05 * n ** (2 / 3), fewest, _MOST_KEPT)))
    pooled = tail is None or has_fit_parameter(tail, "sample_weight")
    size = size if pooled else n
    values, weights = rows.sample.y, rows.sample.w
    if min(size, rows.sample.n) < n:
        values, weights = _histogram(rows, size).entries()
    if repeats is not None:
        weights = np.rint(weights * repeats)
    return fit_tail(tail, values, None if np.all(weights == 1) else weights)


def _histogram(rows: Sampled[Regression], size: int) -> Histogram:
    n, sample = rows.whole.n, np.sort(rows.sample.y)
    # Edges lie between the sample's values, so that rounding moves none of those across one.
    ranks = (np.sin(np.linspace(0, np.pi / 2, _BINS)) ** 2 * (sample.size - 2)).astype(np.int64)
    edges = np.unique(sample[ranks] + sample[ranks + 1]) / 2
    # The floor only saves traffic. If the sample set it too high, the pass is made without it.
    floor = np.quantile(sample, 1 - 2 * size / n) if 2 * size < n else -np.inf
    empty = Histogram(size, edges, np.zeros(0), np.zeros(0), np.zeros((2, edges.size + 1)))
    found = rows.whole.total(partial(_of_block, empty, floor))
    return (
        found if found.values.size == size else rows.whole.total(partial(_of_block, empty, -np.inf))
    )


def _of_block(empty: Histogram, floor: float, block: Regression) -> Histogram:
    return replace(empty, values=block.y, weights=block.w).trimmed(floor)
