"""How often the losses take each value that could be an atom or a bound."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import MANY_ROWS

MOST_VALUES = 20
"""The most that a discrete loss takes."""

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
    def of(cls, data: Dataset[Rows]) -> "Tally":
        values, counts = np.unique(data.sample().losses, return_counts=True)
        common = values[counts >= _COMMON_SHARE * counts.sum()]
        if data.n <= MANY_ROWS:
            return _trimmed(common, values, counts)
        return data.total(partial(_tally, common))

    def __add__(self, other: "Tally") -> "Tally":
        values, sets = np.unique(np.r_[self.values, other.values], return_inverse=True)
        return _trimmed(self.common, values, np.bincount(sets, np.r_[self.counts, other.counts]))


def _tally(common: np.ndarray, rows: Rows) -> Tally:
    return _trimmed(common, *np.unique(rows.losses, return_counts=True))


def _trimmed(common: np.ndarray, values: np.ndarray, counts: np.ndarray) -> Tally:
    kept = np.isin(values, common)
    kept[:_EACH_END] = kept[-_EACH_END:] = True
    return Tally(common, values[kept].astype(np.float64), counts[kept])
