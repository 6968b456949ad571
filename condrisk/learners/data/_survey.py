"""The first pass over raw rows, which finds their units and whether any are copies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import Array
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._repeats import Fingerprints
from condrisk.learners.data._rows import Rows, Scaler, first_twins, moments


@dataclass(frozen=True)
class Moments:
    """The total `weight` of some rows, and the `mean` and standard `deviation` of their columns."""

    weight: float
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of_inputs(cls, rows: Rows) -> "Moments":
        return cls._of(rows.X, rows)

    @classmethod
    def of_targets(cls, rows: Rows) -> "Moments":
        return cls._of(rows.Y, rows)

    @classmethod
    def _of(cls, columns: Array, rows: Rows) -> "Moments":
        if rows.weights is None:
            return cls(rows.n, *moments(columns))
        weights = rows.normalised().weights
        unit = float(rows.weights[0]) / (1.0 if weights is None else float(weights[0]))
        return cls(rows.n * unit, *moments(columns, weights))

    def __add__(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        variance = (1 - share) * (self.deviation**2 + share * gap**2) + share * other.deviation**2
        return Moments(weight, self.mean + share * gap, np.sqrt(variance))


@dataclass(frozen=True)
class Survey:
    """Sums over raw rows that add up across blocks.

    Attributes
    ----------
    inputs : Moments, or other sums with a `mean` and a `deviation`
    targets : Moments
    twins : ndarray of shape (columns of X,)
        For each column, the first that equals it.
    epsilon : float
        The precision of X.
    fingerprints : Fingerprints or None
    """

    inputs: Any
    targets: Moments
    twins: np.ndarray
    epsilon: float
    fingerprints: Fingerprints | None

    @classmethod
    def of(
        cls, data: Dataset[Rows], copies: bool, inputs: Callable[[Rows], Any] = Moments.of_inputs
    ) -> "Survey":
        """One pass. It takes `fingerprints` only if asked to look for `copies`."""
        return data.total(partial(_survey, inputs, data.n if copies else None))

    def __add__(self, other: "Survey") -> "Survey":
        pairs = self.twins * self.twins.size + other.twins
        _, first, sets = np.unique(pairs, return_index=True, return_inverse=True)
        mine, theirs = self.fingerprints, other.fingerprints
        return Survey(
            self.inputs + other.inputs,
            self.targets + other.targets,
            first[sets],
            max(self.epsilon, other.epsilon),
            None if mine is None or theirs is None else mine + theirs,
        )

    @property
    def scaler(self) -> Scaler:
        return Scaler.of(self.inputs.mean, self.inputs.deviation, self.twins, self.epsilon)


def _survey(inputs: Callable[[Rows], Any], n: int | None, rows: Rows) -> Survey:
    epsilon = float(rows.xp.finfo(rows.X.dtype).eps)
    fingerprints = None if n is None else Fingerprints.of(n, 1, rows)
    return Survey(
        inputs(rows), Moments.of_targets(rows), first_twins(rows.X), epsilon, fingerprints
    )
