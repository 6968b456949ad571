"""How often the losses take each value that could be an atom or a bound."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from condrisk.learners._degenerate import MOST_VALUES
from condrisk.learners._stream import Chunk
from condrisk.learners.distributed._paths import Paths

# Only a value with 1% of the rows bears on what is an atom, and the sample cannot miss one.
_COMMON_SHARE = 0.005
_EACH_END = MOST_VALUES // 2 + 1


@dataclass(frozen=True)
class Tally:
    """Exact `counts` of the rising `values`: the `common` ones, and a few from each end.

    So it has every value if there are few enough for y to be discrete.
    """

    common: np.ndarray
    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, paths: Paths) -> "Tally":
        values, counts = np.unique(paths.sample.Y, return_counts=True)
        return paths.total(partial(_tally, values[counts >= _COMMON_SHARE * counts.sum()]))

    def __add__(self, other: "Tally") -> "Tally":
        values, sets = np.unique(np.r_[self.values, other.values], return_inverse=True)
        return _trimmed(self.common, values, np.bincount(sets, np.r_[self.counts, other.counts]))


def _tally(common: np.ndarray, chunk: Chunk) -> Tally:
    return _trimmed(common, *np.unique(chunk.Y, return_counts=True))


def _trimmed(common: np.ndarray, values: np.ndarray, counts: np.ndarray) -> Tally:
    kept = np.isin(values, common)
    kept[:_EACH_END] = kept[-_EACH_END:] = True
    return Tally(common, values[kept].astype(np.float64), counts[kept])
