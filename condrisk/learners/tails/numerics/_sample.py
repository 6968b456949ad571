"""The empirical law of a weighted sample: exact quantiles, shortfalls and tail probabilities."""

from dataclasses import dataclass

import numpy as np

from condrisk._schema import BOOL, NONE, floats, saved_as

# A level such as 0.07 or 1 - 0.99 is off by an ulp or two, which must not move a rank.
LEVEL_SLACK = 4 * float(np.finfo(np.float64).eps)


@saved_as("tail.sample", values=floats("n"), weights=floats("n") | NONE, counted=BOOL)
@dataclass(frozen=True, eq=False)
class Sample:
    """Ascending `values` with positive `weights`, or None where each counts once.

    `counted` says that the weights are numbers of observations, not importance weights.
    """

    values: np.ndarray
    weights: np.ndarray | None = None
    counted: bool = True

    @classmethod
    def of(cls, losses: np.ndarray, weights: np.ndarray | None = None) -> "Sample":
        if weights is None:
            return cls(np.sort(losses))
        kept = np.flatnonzero(weights)
        order = kept[np.argsort(losses[kept], kind="stable")]
        weights = weights[order]
        counted = bool(weights.max() < 2**53 and np.all(weights == np.rint(weights)))
        if not counted:  # a power of two rescales without rounding, and the sum cannot overflow
            weights = np.ldexp(weights, -np.frexp(weights.max())[1])
        return cls(losses[order], weights, counted)

    @property
    def total(self) -> float:
        return float(self.values.size if self.weights is None else self.weights.sum())

    @property
    def size(self) -> int:
        """The number of observations."""
        return int(self.total) if self.counted else self.values.size

    @property
    def effective_size(self) -> float:
        """`size`, or Kish's (sum w)^2 / sum w^2 for importance weights."""
        if self.weights is None or self.counted:
            return self.total
        return float(1 / np.sum((self.weights / self.total) ** 2))

    def mean_of(self, terms: np.ndarray) -> float:
        """The weighted mean of one term to each value."""
        return float(terms.mean() if self.weights is None else terms @ self.weights / self.total)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The left quantile: the least value x with P(L <= x) >= level."""
        return self.values[self._rank(levels)]

    def shortfall(self, levels: np.ndarray) -> np.ndarray:
        """q + E[(L - q)+] / (1 - level), the mean of the quantile function above the level."""
        rank, total = self._rank(levels), self.total
        first = int(rank.min(initial=self.values.size - 1))
        above = self._weight_from(first)[1:]
        # Summing gaps, not values, keeps every term non-negative and free of the sample's offset.
        layers = np.diff(self.values[first:]) * above[:-1]
        stop_loss = np.append(np.cumsum(layers[::-1])[::-1], 0.0)[rank - first]
        beyond = np.maximum(total - levels * total, above[rank - first])
        spread = np.divide(stop_loss, beyond, out=np.zeros_like(stop_loss), where=stop_loss > 0)
        return np.minimum(self.values[rank] + spread, self.values[-1])

    def survival(self, losses: np.ndarray) -> np.ndarray:
        """P(L > loss)."""
        above = self._weight_from(0)
        return above[np.searchsorted(self.values, losses, side="right")] / above[0]

    def below_top(self, count: int) -> float:
        """The largest value outside the `count` largest observations, for count < size."""
        if self.weights is None or not self.counted:
            return float(self.values[-count - 1])
        return float(self.values[np.searchsorted(np.cumsum(self.weights), self.size - count)])

    def excesses(self, threshold: float) -> "Sample":
        """L - threshold, for the losses strictly above the threshold."""
        first = np.searchsorted(self.values, threshold, side="right")
        weights = None if self.weights is None else self.weights[first:].copy()
        return Sample(self.values[first:] - threshold, weights, self.counted)

    def capped(self, cap: float) -> "Sample":
        """min(L, cap)."""
        return Sample(np.minimum(self.values, cap), self.weights, self.counted)

    def merged(self) -> "Sample":
        """The same law with one entry to each distinct value."""
        return self._pooled(np.flatnonzero(np.append(True, np.diff(self.values) > 0)))

    def multiplicities(self) -> np.ndarray:
        """How often each distinct value was observed; importance weights play no part."""
        weights = Sample(self.values, self.weights if self.counted else None).merged().weights
        assert weights is not None
        return weights

    def thinned(self, limit: int) -> "Sample":
        """At most `limit` entries, each the mean of a run of neighbours.

        The mean is kept, and so is the shortfall at the end of each run. Runs shrink to single
        values at both ends, where values lie far apart.
        """
        if self.values.size <= limit:
            return self
        merged = self.merged()
        if merged.values.size <= limit:
            return merged
        position = np.sin(np.linspace(0, np.pi / 2, limit // 2)) ** 2
        return merged._pooled(np.unique((position * (merged.values.size - 1)).astype(np.intp)))

    def _pooled(self, starts: np.ndarray) -> "Sample":
        weights = np.ones(self.values.size) if self.weights is None else self.weights
        least, mass = self.values[starts], np.add.reduceat(weights, starts)
        rise = self.values - np.repeat(least, np.diff(starts, append=self.values.size))
        return Sample(least + np.add.reduceat(rise * weights, starts) / mass, mass, self.counted)

    def _rank(self, levels: np.ndarray) -> np.ndarray:
        if self.weights is None:
            rank = np.ceil((levels - LEVEL_SLACK) * self.values.size).astype(np.intp) - 1
            return np.maximum(rank, 0)
        cumulative = _running_sum(self.weights)
        return np.searchsorted(cumulative, (levels - LEVEL_SLACK) * cumulative[-1])

    def _weight_from(self, first: int) -> np.ndarray:
        """The weight at or after each index from `first` on, and a closing zero."""
        if self.weights is None:
            return np.arange(self.values.size - first, -1, -1, dtype=np.float64)
        return np.append(_running_sum(self.weights[first:][::-1])[::-1], 0.0)


def _running_sum(weights: np.ndarray) -> np.ndarray:
    """A cumulative sum right to an ulp: a plain one drifts by whole ranks' worth of slack."""
    grain = np.spacing(2 * weights.sum())
    coarse = np.floor(weights / grain) * grain  # multiples of the grain add without rounding
    return np.cumsum(coarse) + np.cumsum(weights - coarse)
