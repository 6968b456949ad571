"""Training rows, standardised a block at a time so that X is never copied whole."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from condrisk._backend import Array, Backend, like, namespace, spans, take_rows, to_host

_BLOCK_CELLS = 1 << 17
_BLOCK_ROWS = 1 << 16
# OpenBLAS shares a longer dot product among its threads, which then spin in the kernels' way.
_UNSHARED_ROWS = 10_000
_PROBE_ROWS = 256
_IRRATIONAL = 2**0.5 - 1


@dataclass(frozen=True)
class Scaler:
    """Standardises inputs: Z = (X[:, columns] - centre) / scale.

    Attributes
    ----------
    columns : ndarray of shape (d,)
        The columns of X that vary, and are no copy of an earlier one.
    centre, scale : ndarray of shape (d,)
    n_inputs : int
        The number of columns of X.
    """

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    n_inputs: int

    @classmethod
    def fit(cls, X: Array, weights: Array | None = None) -> "Scaler":
        return cls.of(*moments(X, weights), first_twins(X), namespace(X).finfo(X.dtype).eps)

    @classmethod
    def of(cls, mean: np.ndarray, deviation: np.ndarray, twins: np.ndarray, eps: float) -> "Scaler":
        """From the moments of X, its `first_twins` and the precision of its dtype."""
        # A spread that is only rounding would be blown up into a factor of pure noise.
        varying = deviation > 4 * eps * np.abs(mean)
        columns = np.flatnonzero(varying & (twins == np.arange(mean.size)))
        return cls(columns, mean[columns], deviation[columns], mean.size)

    @classmethod
    def identity(cls, d: int) -> "Scaler":
        """For inputs that are standardised already."""
        return cls(np.arange(d), np.zeros(d), np.ones(d), d)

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
    """A block of training rows, held in one place.

    Attributes
    ----------
    X : array of shape (n, scaler.n_inputs)
        The inputs as the caller gave them.
    scaler : Scaler
    weights : array of shape (n,), or None
        Positive and float64. Their mean over the dataset is 1, unless the rows are `raw`.
    groups : ndarray of shape (n,), or None
        Integers from 0. Rows of one group fall on the same side of any held-out split.
    lead : Rows or None
        The rows that set the scaler and that a basis is placed on, if not all.
    Y : array of shape (n, k), or None
        The targets.
    positions : ndarray of shape (n,), or None
        The rows' places in their dataset, if they are not all of it.
    """

    X: Array
    scaler: Scaler
    weights: Array | None = None
    groups: np.ndarray | None = None
    lead: "Rows | None" = None
    Y: Array = None
    positions: np.ndarray | None = None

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

    @classmethod
    def raw(cls, X: Array, Y: Array, weights: np.ndarray | None = None) -> "Rows":
        """The caller's rows of positive weight, with X and the weights in the caller's units."""
        rows = cls(X, Scaler.identity(X.shape[1]), Y=Y)
        if weights is None:
            return rows
        rows = replace(rows, weights=like(weights, X, rows.xp.float64))
        return rows if weights.all() else rows.part(np.flatnonzero(weights)).renumbered()

    @classmethod
    def joined(cls, *parts: "Rows") -> "Rows":
        """A fresh copy of host rows without groups, end to end."""
        X, Y = np.concatenate([p.X for p in parts]), np.concatenate([p.Y for p in parts])
        weights = None if parts[0].weights is None else np.concatenate([p.weights for p in parts])
        return cls(X, parts[0].scaler, weights, Y=Y)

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

    def take(self, index: slice | np.ndarray) -> "Rows":
        """The rows at `index`, standardised as these are, with weights of mean 1 again."""
        rows = self.part(index)
        if rows.weights is None:
            return rows
        return replace(rows, weights=rows.weights / self.xp.mean(rows.weights))

    def part(self, index: slice | np.ndarray) -> "Rows":
        """Some of the rows, with their weights as they are, so that sums over parts add up."""

        def cut(array: Array) -> Array:
            if array is None:
                return None
            return array[index, ...] if isinstance(index, slice) else take_rows(array, index)

        X, weights, groups, Y = map(cut, (self.X, self.weights, self.groups, self.Y))
        if self.positions is None:
            positions = np.arange(*index.indices(self.n)) if isinstance(index, slice) else index
        else:
            positions = self.positions[index]
        return Rows(X, self.scaler, weights, groups, None, Y, positions)

    def renumbered(self) -> "Rows":
        """The same rows as a dataset of their own."""
        return replace(self, positions=None)

    def normalised(self) -> "Rows":
        """The same rows with weights of mean 1, or with none if they are all equal."""
        xp, weights = self.xp, self.weights
        if weights is None or bool(xp.min(weights) == xp.max(weights)):
            return replace(self, weights=None)
        weights = weights / xp.max(weights)  # their sum must not overflow
        weights /= xp.mean(weights)
        return replace(self, weights=weights)

    def on(self, backend: Backend) -> "Rows":
        """The same rows on another device."""
        X, Y = backend.put(self.X), backend.put(self.Y)
        weights = None if self.weights is None else backend.put(self.weights)
        return replace(self, X=X, Y=Y, weights=weights)

    @property
    def losses(self) -> np.ndarray:
        """The first target, on the host."""
        return to_host(self.Y[:, 0])

    def evaluated(self, function: Callable[[Array], Array]) -> Array:
        """A function of the standardised rows, a block at a time."""
        return self.xp.concat([function(self.block(span)) for span in spans(self.n, _BLOCK_ROWS)])

    def with_targets(self, Y: Array) -> "Rows":
        """The same rows with other targets, (n, k), from the host or from their own device."""
        return replace(self, Y=like(Y, self.X, self.xp.float64) if isinstance(Y, np.ndarray) else Y)

    def keys(self, offset: float) -> np.ndarray:
        """A number in [0, 1) for each row, that sets its fold and its place in a random order.

        It depends only on the row's position or group, so a worker can find it alone. Multiples of
        an irrational number are spread evenly, so folds are of like size. `offset` turns them.
        """
        labels = np.arange(self.n) if self.positions is None else self.positions
        if self.groups is not None and np.ptp(self.groups):
            labels = self.groups
        keys = labels * _IRRATIONAL + offset
        return keys - np.floor(keys)

    def split(self, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the rows to train on, and of about `share` of them to hold out."""
        order = rng.permutation(self.n if self.groups is None else self.groups.max() + 1)
        if self.groups is not None:
            order = np.argsort(order[self.groups], kind="stable")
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


def first_twins(X: Array) -> np.ndarray:
    """For each column, the first that equals it. Only look-alikes are compared in full."""
    xp, twins = namespace(X), np.arange(X.shape[1])
    probe = to_host(X[:: max(1, X.shape[0] // _PROBE_ROWS), :])
    alike: dict[bytes, list[int]] = {}
    for column in range(X.shape[1]):
        earlier = alike.setdefault(probe[:, column].tobytes(), [])
        equal = (twin for twin in earlier if bool(xp.all(X[:, column] == X[:, twin])))
        twins[column] = next(equal, column)
        if twins[column] == column:
            earlier.append(column)
    return twins
