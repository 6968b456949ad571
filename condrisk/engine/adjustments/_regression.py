"""Conditional expectations on one date of a cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from condrisk._backend import Array, Backend, namespace, to_host
from condrisk.engine.adjustments._interactions import Interactions
from condrisk.engine.adjustments._terms import HAZARDS, Terms
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.learners.estimators._projector import projector

_SINGLE_PRECISION_NOISE = 1e-5


@dataclass(frozen=True)
class CrossSectionalRegression:
    """Regression across paths on what a date knows: the factors and the value.

    The value after collateral is a further regressor where it differs from that before. The
    `numeraire`, targets and fits are on `backend`. A date's row of `grids` goes there in its turn.
    """

    grids: tuple[np.ndarray, ...]
    numeraire: np.ndarray
    learner: Any
    seed: int
    hazards: int
    backend: Backend

    @classmethod
    def of(
        cls, timeline: Timeline, terms: Terms, learner: Any, seed: int, backend: Backend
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
        return cls(tuple(grids), backend.put(cube.numeraire), learner, seed, len(hazards), backend)

    def on(self, date: int) -> Callable[[Array], Array]:
        """The function that takes targets to E[targets | date], both (targets, paths).

        Date -1 is today, on which that is the mean over paths.
        """

        @cache
        def regression() -> Callable[[Array], Array]:
            state = np.column_stack([grid[date] for grid in self.grids])
            weights = (
                _precision(state[:, : 1 + self.hazards])
                if isinstance(self.learner, Interactions)
                else None
            )
            return projector(state, self.learner, self.seed, weights, self.backend)

        def expect(targets: Array) -> Array:
            xp = self.backend.xp
            means, fitted = xp.mean(targets, axis=1, keepdims=True), xp.empty_like(targets)
            fitted[...] = means
            if date < 0:
                return fitted
            low, high = to_host(xp.stack([xp.min(targets, axis=1), xp.max(targets, axis=1)]))
            if not (random := np.flatnonzero(high > low).tolist()):
                return fitted
            if len(random) < len(low):
                targets = xp.stack([targets[row, :] for row in random])
            found = regression()(targets)
            for k, row in enumerate(random):
                fitted[row, :] = _with_mean(found[k, :], means[row, 0], low[row] < 0)
            return fitted

        return expect


def _with_mean(fitted: Array, mean: Array, signed: bool) -> Array:
    """A cost is never negative. Flooring it, or weighting, would add a bias at every date."""
    xp = namespace(fitted)
    if signed:
        return fitted + (mean - xp.mean(fitted))
    floored = xp.maximum(fitted, 0.0)
    return floored * (mean / or_one(xp.mean(floored)))


def or_one(divisor: Array) -> Array:
    """`divisor or 1.0`, without waiting for its device."""
    return namespace(divisor).where(divisor == 0, 1.0, divisor)


def _precision(sizes: np.ndarray) -> np.ndarray:
    """Weights for targets whose noise grows with the value and with each hazard.

    Without them, the few paths where both are large would bend the products to their own noise.
    """
    sizes = np.abs(sizes)
    typical = sizes.mean(axis=0)
    return np.prod(1 + sizes / np.where(typical > 0, typical, 1.0), axis=1) ** -2
