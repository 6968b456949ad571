"""Conditional expectations on one date of a cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from condrisk.learners.estimators._projector import projector
from condrisk.scenarios._cube import Cube

_SINGLE_PRECISION_NOISE = 1e-5


@dataclass(frozen=True)
class CrossSectionalRegression:
    """Regression across paths on what a date knows: the factors and the value.

    The value after collateral is a further regressor where it differs from that before.
    """

    grids: tuple[np.ndarray, ...]
    learner: Any
    seed: int

    @classmethod
    def of(cls, cube: Cube, learner: Any, seed: int) -> "CrossSectionalRegression":
        grids = [*(cube.factors[name] for name in sorted(cube.factors)), cube.values]
        if cube.collateralised is not None:
            collateral = np.abs(cube.values - cube.collateralised).max()
            if collateral > _SINGLE_PRECISION_NOISE * np.abs(cube.values).max():
                grids.append(cube.collateralised)
        return cls(tuple(grids), learner, seed)

    def on(self, date: int) -> Callable[[np.ndarray], np.ndarray]:
        """The function that takes targets to E[targets | date], both (targets, paths).

        Date -1 is today, on which that is the mean over paths.
        """

        @cache
        def regression() -> Callable[[np.ndarray], np.ndarray]:
            state = np.column_stack([grid[date] for grid in self.grids])
            return projector(state, self.learner, self.seed)

        def expect(targets: np.ndarray) -> np.ndarray:
            fitted = np.repeat(targets.mean(axis=1, keepdims=True), targets.shape[1], axis=1)
            random = np.ptp(targets, axis=1) > 0
            if date < 0 or not random.any():
                return fitted
            fitted[random] = regression()(targets[random])
            for row in np.flatnonzero(random & (targets.min(axis=1) >= 0)):
                # A cost is never negative. Flooring alone would add a bias at every date.
                floored = np.maximum(fitted[row], 0.0)
                fitted[row] = floored * (targets[row].mean() / (floored.mean() or 1.0))
            return fitted

        return expect
