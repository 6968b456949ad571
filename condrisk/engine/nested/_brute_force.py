"""Each state's sample mean, VaR and ES, with standard errors, in bounded memory."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from condrisk._backend import Array, to_host
from condrisk.engine.nested._tasks import Moments, Sampler
from condrisk.errors import InputError
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK

_MOST_HELD = 1 << 17
# In standard deviations of a rank: independent draws leave such a window about once in 1e15.
_WINDOW = 8
_COLUMNS = ("mean", "mean_error", "var", "var_error", "es", "es_error")


@dataclass(frozen=True, repr=False, eq=False)
class BruteForce:
    """Each state's estimates from its own inner draws.

    Attributes
    ----------
    mean, var, es : array of shape (n,)
        The sample mean, VaR and ES.
    mean_error, var_error, es_error : array of shape (n,)
        Their standard errors.
    level : float
        The confidence level.
    n_inner : int
        The number of draws at each state.
    """

    mean: Array
    mean_error: Array
    var: Array
    var_error: Array
    es: Array
    es_error: Array
    level: float
    n_inner: int

    def to_frame(self) -> pd.DataFrame:
        """One row to a state: each estimate and its standard error."""
        return pd.DataFrame({name: to_host(getattr(self, name)) for name in _COLUMNS})

    def __repr__(self) -> str:
        return f"Brute force at level {self.level:g}, {self.n_inner:,} draws\n{self.to_frame()}"


@dataclass(frozen=True)
class QuantileRanks:
    """The rank of the left quantile among n sorted draws, from 0, and a rank on each side."""

    low: int
    at: int
    high: int
    deviation: float
    """That of the number of draws below the true quantile."""

    @classmethod
    def of(cls, n: int, level: float, reach: float = 2, margin: int = 0) -> "QuantileRanks":
        at = max(math.ceil((level - LEVEL_SLACK) * n) - 1, 0)
        deviation = math.sqrt(n * level * (1 - level))
        step = math.ceil(reach * deviation) + margin
        return cls(max(at - step, 0), at, min(at + step, n - 1), deviation)

    def error(self, low: Array, high: Array) -> Array:
        """The quantile's standard error, from the draws at ranks `low` and `high`."""
        return (high - low) * self.deviation / (self.high - self.low)


def summarise(sampler: Sampler, states: np.ndarray, n_inner: int, level: float) -> np.ndarray:
    """Each state's estimates and errors, (states, 6), in the order of `BruteForce`'s fields."""
    ranks = QuantileRanks.of(n_inner, level)
    wanted = [ranks.low, ranks.at, ranks.high]
    if n_inner <= max(_MOST_HELD, sampler.batch):
        losses = np.sort(sampler.losses(states, n_inner), axis=1)
        low, var, high = losses[:, wanted].T
        moments, excess = Moments.of(losses), Moments.of(np.maximum(losses - var[:, None], 0))
    else:  # a task of so many draws has one state
        window, moments = _StreamingQuantile(level), Moments()
        for block in sampler.blocks(states, n_inner):
            moments += Moments.of(block[0])
            window.add(block[0])
        low, var, high = window.ranked(wanted)
        excess = window.excess(var)
    pairs, tail = n_inner * (n_inner - 1), 1 - level
    mean_error, es_error = np.sqrt(moments.squares / pairs), np.sqrt(excess.squares / pairs) / tail
    es = var + excess.mean / tail
    return np.column_stack([moments.mean, mean_error, var, ranks.error(low, high), es, es_error])


class _StreamingQuantile:
    """The exact quantile of a stream of independent draws, holding O(sqrt n) of them.

    Only draws between two bounds are kept, with ties merged. Those below are counted and those
    above are summed. The bounds close in on the quantile as the stream goes on.
    """

    def __init__(self, level: float) -> None:
        self.level, self.seen = level, 0
        self.least, self.most = -np.inf, np.inf
        self.below, self.above = 0, Moments()
        self.values: np.ndarray = np.empty(0)
        self.counts: np.ndarray = np.empty(0)
        self.fresh: list[np.ndarray] = []
        self.waiting = 0

    def add(self, draws: np.ndarray) -> None:
        self.seen += draws.size
        self.waiting += draws.size
        self.below += int(np.count_nonzero(draws < self.least))
        self.above += Moments.of(draws[draws > self.most])
        self.fresh.append(draws[(draws >= self.least) & (draws <= self.most)])
        if self.waiting >= _MOST_HELD:
            self._narrow()

    def ranked(self, ranks: list[int]) -> np.ndarray:
        index = self._find(ranks)
        if ranks[0] < self.below or index[-1] == self.values.size:
            raise InputError(
                "the losses from inner drift from one call to the next; for a given state they "
                "must be independent draws from one law, made with the rng that is passed in"
            )
        return self.values[index]

    def excess(self, var: float) -> Moments:
        """The moments of (draw - var)+ over the whole stream."""
        inside = _counted(np.maximum(self.values - var, 0), self.counts)
        above = Moments(self.above.count, self.above.mean - var, self.above.squares)
        return Moments(self.below) + inside + above

    def _find(self, ranks: list[int]) -> np.ndarray:
        values = np.concatenate([self.values, *self.fresh])
        counts = np.append(self.counts, np.ones(values.size - self.counts.size))
        self.values, inverse = np.unique(values, return_inverse=True)
        self.counts, self.fresh, self.waiting = np.bincount(inverse, counts), [], 0
        return np.searchsorted(self.below + np.cumsum(self.counts), ranks, side="right")

    def _narrow(self) -> None:
        # The margin covers extreme levels, where a count is Poisson rather than normal.
        ranks = QuantileRanks.of(self.seen, self.level, _WINDOW, margin=_WINDOW**2)
        first, last = self._find([ranks.low, ranks.high])
        if ranks.high < self.seen - 1 and last < self.values.size - 1:
            self.most = self.values[last]
            self.above += _counted(self.values[last + 1 :], self.counts[last + 1 :])
            self.values, self.counts = self.values[: last + 1], self.counts[: last + 1]
        if 0 < first < self.values.size:
            self.least = self.values[first]
            self.below += int(self.counts[:first].sum())
            self.values, self.counts = self.values[first:], self.counts[first:]


def _counted(values: np.ndarray, counts: np.ndarray) -> Moments:
    mean = np.average(values, weights=counts)
    return Moments(int(counts.sum()), mean, ((values - mean) ** 2 * counts).sum())
