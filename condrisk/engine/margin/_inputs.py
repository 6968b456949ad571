"""The inputs of a margin model, standardised date by date."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from condrisk._checks import check_choice
from condrisk.scenarios import Cube

VALUE = "value"
_PATHS_PER_TERM = 20
_SINGLE_PRECISION_NOISE = 1e-4
_WORST_CONDITION = 1e7
_EDGE = 0.01


@dataclass(frozen=True)
class MarginInputs:
    """Turns a cube into (dates, paths, inputs), by means and deviations fixed at the fit."""

    names: tuple[str, ...]
    centre: np.ndarray
    weight: np.ndarray
    order: int = 0
    residual: np.ndarray | None = None
    """(dates, 1 + terms): weights on the value and the factors' monomials; see `with_residual`."""
    ends: np.ndarray | None = None
    """(dates, 2): the residual is held within these, as a small bump can take it far outside."""

    @classmethod
    def fit(cls, cube: Cube, names: Sequence[str], n_dates: int) -> "MarginInputs":
        ordered = tuple(sorted(dict.fromkeys(names), key=lambda name: name == VALUE))
        grids = _grids(cube, ordered, n_dates)
        centre = np.dstack([grid.mean(axis=1, keepdims=True) for grid in grids])
        spread = np.dstack([grid.std(axis=1, keepdims=True) for grid in grids])
        # An input that is constant on a date says nothing there, whatever a later cube holds.
        varies = spread > 1e-12 * np.abs(centre)
        return cls(ordered, centre, np.divide(1.0, spread, out=np.zeros_like(spread), where=varies))

    def spreading(self, times: np.ndarray) -> "MarginInputs":
        """With each date's deviation in proportion to the root of its time, as a diffusion's is.

        At one deviation on every date, a model of all dates would take the small differences
        between early states for the large ones between late states.
        """
        return replace(self, weight=self.weight * np.sqrt(times / times.mean())[:, None, None])

    def with_residual(self, cube: Cube) -> "MarginInputs":
        """Add as an input the part of the value that a polynomial in the factors leaves over.

        It shows what the factors cannot, such as whether an option was exercised on this path.
        """
        n_factors = len(self.names) - 1
        order = next((k for k in (2, 1) if is_affordable(n_factors, k, cube.n_paths)), 0)
        if self.names[-1] != VALUE or n_factors == 0 or order == 0:
            return self
        rows, spreads, ends = [], [], []
        for x in self._standardised(cube):
            terms = _value_and_monomials(x, order)
            weights = np.r_[1.0, -_least_squares(terms[1:], terms[0])]
            spread = (weights @ terms).std()
            rows.append(weights * (spread > _SINGLE_PRECISION_NOISE * terms[0].std()))
            ends.append(np.quantile(rows[-1] @ terms, [_EDGE, 1 - _EDGE]))
            spreads.append(spread)
        # One unit for all dates, so that where next to nothing is left over the input is near zero.
        unit = np.sqrt(np.mean(np.square(spreads))) or 1.0
        return replace(
            self, order=order, residual=np.array(rows) / unit, ends=np.array(ends) / unit
        )

    def of(self, cube: Cube) -> np.ndarray:
        n_named = len(self.names)
        inputs = np.empty((len(self.centre), cube.n_paths, n_named + (self.residual is not None)))
        for date, x in enumerate(self._standardised(cube)):
            inputs[date, :, :n_named] = x.T
            if self.residual is not None:
                left_over = self.residual[date] @ _value_and_monomials(x, self.order)
                if self.ends is not None:
                    left_over = left_over.clip(*self.ends[date])
                # A polynomial's error grows fast at the edges; asinh keeps those paths in reach.
                inputs[date, :, n_named] = np.arcsinh(left_over)
        return inputs

    def pinned(self, inputs: np.ndarray) -> np.ndarray:
        """For each path, the share of dates on which the residual is held at one of its `ends`."""
        if self.ends is None or not (varies := self.ends[:, 1] > self.ends[:, 0]).any():
            return np.zeros(inputs.shape[1])
        low, high = np.arcsinh(self.ends[varies]).T[:, :, None]
        return ((inputs[varies, :, -1] <= low) | (inputs[varies, :, -1] >= high)).mean(axis=0)

    def _standardised(self, cube: Cube) -> Iterator[np.ndarray]:
        """(inputs, paths) for one date at a time, which stays in the cache."""
        grids = _grids(cube, self.names, len(self.centre))
        for centre, weight, *rows in zip(self.centre, self.weight, *grids, strict=True):
            yield (np.array(rows) - centre.T) * weight.T


def is_affordable(n_factors: int, order: int, n_paths: int) -> bool:
    """Whether one date's paths can support a polynomial of this size."""
    return math.comb(n_factors + order, order) <= min(n_paths / _PATHS_PER_TERM, 500)


def monomial_factors(n_inputs: int, order: int) -> list[tuple[int, ...]]:
    """The inputs that each term multiplies, by rising degree. Saved weights rely on the order."""
    return [
        powers
        for degree in range(order + 1)
        for powers in combinations_with_replacement(range(n_inputs), degree)
    ]


def monomials(x: np.ndarray, order: int) -> np.ndarray:
    """(paths, inputs) -> (paths, terms)."""
    terms = monomial_factors(x.shape[1], order)
    row_of, rows = {powers: k for k, powers in enumerate(terms)}, np.ones((len(terms), len(x)))
    for powers, row in zip(terms[1:], rows[1:], strict=True):
        np.multiply(rows[row_of[powers[:-1]]], x[:, powers[-1]], out=row)
    return rows.T


def _value_and_monomials(x: np.ndarray, order: int) -> np.ndarray:
    """(inputs, paths) -> (1 + terms, paths)."""
    return np.vstack([x[-1], monomials(x[:-1].T, order).T])


def _least_squares(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The normal equations are several times quicker, but cannot part near-collinear factors."""
    gram = terms @ terms.T
    values = np.linalg.eigvalsh(gram)
    if values[-1] < _WORST_CONDITION * values[0]:
        return np.linalg.solve(gram, terms @ target)
    return np.linalg.lstsq(terms.T, target)[0]


def _grids(cube: Cube, names: Sequence[str], n_dates: int) -> list[np.ndarray]:
    grids = {**cube.factors, VALUE: cube.values}
    return [grids[check_choice(name, "a regressor", grids)][:n_dates] for name in names]
