"""The inputs of a margin model, standardised date by date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from condrisk._checks import check_choice
from condrisk.scenarios import Cube

VALUE = "value"
_PATHS_PER_TERM = 20
_SINGLE_PRECISION_NOISE = 1e-4


@dataclass(frozen=True)
class MarginInputs:
    """Turns a cube into (dates, paths, inputs), by means and deviations fixed at the fit."""

    names: tuple[str, ...]
    centre: np.ndarray
    weight: np.ndarray
    order: int = 0
    residual: np.ndarray | None = None
    """(dates, 1 + terms): weights on the value and the factors' monomials; see `with_residual`."""

    @classmethod
    def fit(cls, cube: Cube, names: Sequence[str], n_dates: int) -> "MarginInputs":
        ordered = tuple(sorted(dict.fromkeys(names), key=lambda name: name == VALUE))
        raw = _stack(cube, ordered, n_dates)
        centre, spread = raw.mean(axis=1, keepdims=True), raw.std(axis=1, keepdims=True)
        # An input that is constant on a date says nothing there, whatever a later cube holds.
        varies = spread > 1e-12 * np.abs(centre)
        return cls(ordered, centre, np.divide(1.0, spread, out=np.zeros_like(spread), where=varies))

    def with_residual(self, cube: Cube) -> "MarginInputs":
        """Add as an input the part of the value that a polynomial in the factors leaves over.

        It shows what the factors cannot, such as whether an option was exercised on this path.
        """
        n_factors = len(self.names) - 1
        order = next((k for k in (2, 1) if is_affordable(n_factors, k, cube.n_paths)), 0)
        if self.names[-1] != VALUE or n_factors == 0 or order == 0:
            return self
        rows = []
        for x in self.of(cube):
            terms = _value_and_monomials(x, order)
            weights = np.r_[1.0, -np.linalg.lstsq(terms[:, 1:], terms[:, 0])[0]]
            spread = (terms @ weights).std()
            rows.append(weights / spread if spread > _SINGLE_PRECISION_NOISE else 0 * weights)
        return replace(self, order=order, residual=np.array(rows))

    def of(self, cube: Cube) -> np.ndarray:
        inputs = (_stack(cube, self.names, len(self.centre)) - self.centre) * self.weight
        if self.residual is None:
            return inputs
        left_over = [
            _value_and_monomials(x, self.order) @ weights
            for x, weights in zip(inputs, self.residual, strict=True)
        ]
        # A polynomial's error grows fast at the edges; asinh keeps those paths within reach.
        return np.dstack([inputs, np.arcsinh(left_over)])


def is_affordable(n_factors: int, order: int, n_paths: int) -> bool:
    """Whether one date's paths can support a polynomial of this size."""
    return math.comb(n_factors + order, order) <= min(n_paths / _PATHS_PER_TERM, 500)


def monomials(x: np.ndarray, order: int) -> np.ndarray:
    return PolynomialFeatures(order).fit_transform(x)


def _value_and_monomials(x: np.ndarray, order: int) -> np.ndarray:
    return np.column_stack([x[:, -1], monomials(x[:, :-1], order)])


def _stack(cube: Cube, names: Sequence[str], n_dates: int) -> np.ndarray:
    grids = {**cube.factors, VALUE: cube.values}
    return np.dstack([grids[check_choice(name, "a regressor", grids)][:n_dates] for name in names])
