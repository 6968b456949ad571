"""Conditional expectations on one date of a cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from condrisk.engine.adjustments._interactions import Interactions
from condrisk.engine.adjustments._terms import HAZARDS, Terms
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.learners.estimators._projector import projector

_SINGLE_PRECISION_NOISE = 1e-5


@dataclass(frozen=True)
class CrossSectionalRegression:
    """Regression across paths on what a date knows: the factors and the value.

    The value after collateral is a further regressor where it differs from that before.
    """

    grids: tuple[np.ndarray, ...]
    numeraire: np.ndarray
    learner: Any
    seed: int
    hazards: int

    @classmethod
    def of(
        cls, timeline: Timeline, terms: Terms, learner: Any, seed: int
    ) -> "CrossSectionalRegression":
        """A `learner` of None is the default."""
        cube, rates = timeline.cube, (getattr(terms, name) for name in HAZARDS)
        hazards = sorted({rate for rate in rates if isinstance(rate, str)})
        names = [*hazards, *sorted(set(cube.factors) - set(hazards))]
        grids = [cube.values, *(cube.factors[name] for name in names)]
        # That of a simulated cube holds the last margin period's move, which tells of nothing.
        if cube.collateralised is not None and cube._simulated is None:
            collateral = np.abs(cube.values - cube.collateralised).max()
            if collateral > _SINGLE_PRECISION_NOISE * np.abs(cube.values).max():
                grids.append(cube.collateralised)
        learner = Interactions(len(hazards)) if learner is None else learner
        return cls(tuple(grids), cube.numeraire, learner, seed, len(hazards))

    def on(self, date: int) -> Callable[[np.ndarray], np.ndarray]:
        """The function that takes targets to E[targets | date], both (targets, paths).

        Date -1 is today, on which that is the mean over paths.
        """

        @cache
        def regression() -> Callable[[np.ndarray], np.ndarray]:
            state = np.column_stack([grid[date] for grid in self.grids])
            weights = (
                _precision(state[:, : 1 + self.hazards])
                if isinstance(self.learner, Interactions)
                else None
            )
            return projector(state, self.learner, self.seed, weights)

        def expect(targets: np.ndarray) -> np.ndarray:
            fitted = np.repeat(targets.mean(axis=1, keepdims=True), targets.shape[1], axis=1)
            random = np.ptp(targets, axis=1) > 0
            if date < 0 or not random.any():
                return fitted
            fitted[random] = regression()(targets[random])
            for row in np.flatnonzero(random):
                fitted[row] = _with_mean_of(targets[row], fitted[row])
            return fitted

        return expect


def _with_mean_of(target: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """A cost is never negative. Flooring it, or weighting, would add a bias at every date."""
    if target.min() < 0:
        return fitted + (target.mean() - fitted.mean())
    floored = np.maximum(fitted, 0.0)
    return floored * (target.mean() / (floored.mean() or 1.0))


def _precision(sizes: np.ndarray) -> np.ndarray:
    """Weights for targets whose noise grows with the value and with each hazard.

    Without them, the few paths where both are large would bend the products to their own noise.
    """
    sizes = np.abs(sizes)
    typical = sizes.mean(axis=0)
    return np.prod(1 + sizes / np.where(typical > 0, typical, 1.0), axis=1) ** -2
