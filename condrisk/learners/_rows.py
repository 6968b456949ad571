"""Training rows, standardised a block at a time so that X is never copied whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace, spans, take_rows, to_host

_BLOCK_CELLS = 1 << 17
# OpenBLAS shares a longer dot product among its threads, which then spin in the kernels' way.
_UNSHARED_ROWS = 10_000
_PROBE_ROWS = 256


@dataclass(frozen=True)
class Scaler:
    """Z = (X[:, columns] - centre) / scale, where `columns` omits constant and repeated ones."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    n_inputs: int

    @classmethod
    def fit(cls, X: Array, weights: Array | None = None) -> "Scaler":
        centre, scale = moments(X, weights)
        # A spread that is only rounding would be blown up into a factor of pure noise.
        varying = np.flatnonzero(scale > 4 * namespace(X).finfo(X.dtype).eps * np.abs(centre))
        columns = _distinct_columns(X, varying)
        return cls(columns, centre[columns], scale[columns], X.shape[1])

    def __call__(self, X: Array, dtype: Any = None) -> Array:
        xp = namespace(X)
        if self.columns.size < self.n_inputs:
            X = xp.take(X, like(self.columns, X, xp.int64), axis=1)
        Z = X - like(self.centre, X, xp.float64)
        Z *= like(1 / self.scale, Z)
        return Z if dtype is None else xp.astype(Z, dtype, copy=False)

    def chain(self, gradient: Array) -> Array:
        """A gradient in Z, shape (..., d), as one in X. Omitted columns get zero."""
        jacobian = np.zeros((self.columns.size, self.n_inputs))
        jacobian[np.arange(self.columns.size), self.columns] = 1 / self.scale
        return gradient @ like(jacobian, gradient)


@dataclass(frozen=True)
class Rows:
    """The inputs of a fit.

    `weights` is None or positive float64 on the device of X, with mean 1. `groups` is None or
    host integers from 0; rows of one group fall on the same side of any held-out split. `lead`, if
    given, is the rows that set the scaler and that a basis is placed on.
    """

    X: Array
    scaler: Scaler
    weights: Array | None = None
    groups: np.ndarray | None = None
    lead: "Rows | None" = None

    @classmethod
    def of(
        cls,
        X: Array,
        weights: Array | None = None,
        groups: np.ndarray | None = None,
        lead: "Rows | None" = None,
    ) -> "Rows":
        if weights is not None:
            weights = weights / namespace(weights).mean(weights)
        return cls(
            X, Scaler.fit(X, weights) if lead is None else lead.scaler, weights, groups, lead
        )

    @property
    def xp(self) -> Any:
        return namespace(self.X)

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def d(self) -> int:
        return self.scaler.columns.size

    def block(self, span: slice = slice(None), dtype: Any = None) -> Array:
        """A fresh array of the standardised rows in `span`; float64 unless told."""
        return self.scaler(self.X[span, :], dtype)

    def take(self, index: np.ndarray) -> "Rows":
        """A copy of the rows at `index`, standardised as these are."""
        weights = None if self.weights is None else take_rows(self.weights, index)
        return replace(
            self,
            X=take_rows(self.X, index),
            weights=None if weights is None else weights / self.xp.mean(weights),
            groups=None if self.groups is None else self.groups[index],
            lead=None,
        )

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        """A random order of the rows that keeps each group's together."""
        if self.groups is None:
            return rng.permutation(self.n)
        return np.argsort(rng.permutation(self.groups.max() + 1)[self.groups], kind="stable")

    def split(self, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the rows to train on, and of about `share` of them to hold out."""
        order = self.shuffled(rng)
        held = np.zeros(self.n, dtype=bool)
        held[order[: int(share * self.n)]] = True
        if self.groups is not None:
            held = np.isin(self.groups, self.groups[held])
            held &= ~held.all()
        return np.flatnonzero(~held), np.flatnonzero(held)


def rows_to_sum(X: Array) -> int:
    """Rows to a block, for sums down the columns of X."""
    size = max(1, _BLOCK_CELLS // X.shape[1])
    return min(size, _UNSHARED_ROWS) if isinstance(X, np.ndarray) else size


def moments(X: Array, weights: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column, in one pass of float64 blocks."""
    xp = namespace(X)
    # Sums are taken about a row of the data, so that a large offset costs no digits.
    origin = xp.astype(X[0, :], xp.float64)
    first, second = xp.zeros_like(origin), xp.zeros_like(origin)
    size = rows_to_sum(X)
    ones = like(np.ones(min(size, X.shape[0])), origin)
    for span in spans(X.shape[0], size):
        block = X[span, :] - origin
        share = ones[: block.shape[0]] if weights is None else weights[span]
        first += share @ block
        block *= block
        second += share @ block
    total = X.shape[0] if weights is None else float(xp.sum(weights))
    mean = to_host(first) / total
    return to_host(origin) + mean, np.sqrt(np.maximum(to_host(second) / total - mean**2, 0))


def _distinct_columns(X: Array, columns: np.ndarray) -> np.ndarray:
    """`columns` without exact copies of earlier ones. Only look-alikes are compared in full."""
    xp = namespace(X)
    probe = to_host(X[:: max(1, X.shape[0] // _PROBE_ROWS), :])
    alike: dict[bytes, list[int]] = {}
    kept = []
    for column in map(int, columns):
        twins = alike.setdefault(probe[:, column].tobytes(), [])
        if not any(bool(xp.all(X[:, column] == X[:, twin])) for twin in twins):
            twins.append(column)
            kept.append(column)
    return np.array(kept, dtype=np.int64)
