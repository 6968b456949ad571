"""What a learned margin keeps of the paths that it was fitted to, so as to know them again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from condrisk.learners.data._repeats import row_hashes
from condrisk.scenarios import Cube

_LEAST_CORRELATION = 0.9


@dataclass(frozen=True)
class OwnPaths:
    """One entry to each path of the fit."""

    digests: np.ndarray
    moves: np.ndarray
    """A sum of the path's P&L over the dates, which a bump of the market barely changes."""
    folds: np.ndarray | None
    """The estimator's own, or None if it cannot predict without one."""

    @cached_property
    def refits(self) -> list[Any]:
        """Models that each lack one fold, added on first use where `folds` is None."""
        return []

    @classmethod
    def of(cls, cube: Cube, folds: np.ndarray | None) -> "OwnPaths":
        return cls(_digests(cube), _moves(cube), folds)

    def places(self, cube: Cube) -> np.ndarray:
        """Each path's number in the fit, or -1.

        A market that is bumped under the same seed has the fit's draws, and so its paths. Were
        they taken for fresh ones, the margin would jump with the least bump.
        """
        if cube.n_paths == self.moves.size and _go_together(self.moves, _moves(cube)):
            return np.arange(cube.n_paths)
        known, first = np.unique(self.digests, return_index=True)
        found = pd.Index(known).get_indexer(_digests(cube))
        return np.where(found < 0, -1, first[found])


def _digests(cube: Cube) -> np.ndarray:
    return row_hashes([*cube.values, *cube.margin_pnl()]).view(np.int64)


def _moves(cube: Cube) -> np.ndarray:
    pnl = cube.margin_pnl()
    pnl = pnl - pnl.mean(axis=1, keepdims=True)
    size = np.abs(pnl).mean(axis=1, keepdims=True)
    return np.tanh(pnl / np.where(size > 0, size, 1.0)).sum(axis=0)


def _go_together(first: np.ndarray, second: np.ndarray) -> bool:
    if not (first.std() and second.std()):
        return False
    return bool(np.corrcoef(first, second)[0, 1] > _LEAST_CORRELATION)
