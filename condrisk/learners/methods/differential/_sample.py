"""Rows with their derivatives, how much each is trusted, and the directions that matter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from condrisk._backend import spans
from condrisk.learners._contracts import Surface
from condrisk.learners.data._rows import Rows, Scaler

FOLDS = 4
_BLOCK_ROWS = 1 << 14
_EVEN_NOISE = 0.3  # of the mean variance, added to each so that no direction is taken for exact
_QUIETEST = 0.1  # likewise for the rows
_ROWS_PER_BIN, _MOST_BINS = 100, 12
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Sample:
    """Host rows of one target, in standard units.

    Attributes
    ----------
    Z, y, derivatives : ndarray of shape (n, d), (n,) and (n, d)
    weights : ndarray of shape (n,)
        Of mean 1.
    groups : ndarray of shape (n,)
        Integers from 0. A row with no group has its own.
    folds : ndarray of shape (n,)
        From 0 to `FOLDS` - 1. Fold 0 is held out of every candidate.
    flags : ndarray of shape (d,)
        Whether each input takes only two values. It then has no derivative, and zero stands in.
    """

    Z: np.ndarray
    y: np.ndarray
    derivatives: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    folds: np.ndarray
    flags: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Sample":
        Z, y, derivatives, weights, groups, folds = (
            each[index]
            for each in (self.Z, self.y, self.derivatives, self.weights, self.groups, self.folds)
        )
        groups = np.unique(groups, return_inverse=True)[1]
        return Sample(Z, y, derivatives, weights / weights.mean(), groups, folds, self.flags)

    def about(self, size: int) -> np.ndarray:
        """The rows of evenly spaced groups from each fold: about `size` of them, or all."""
        folds, step = np.zeros(self.groups.max() + 1, int), max(1, round(self.y.size / size))
        folds[self.groups] = self.folds
        chosen = np.concatenate([np.flatnonzero(folds == k)[::step] for k in range(FOLDS)])
        return np.flatnonzero(np.isin(self.groups, chosen))

    def rows(self, directions: np.ndarray | None = None) -> Rows:
        """The values alone, on the inputs or on Z @ directions."""
        Z = self.Z if directions is None else self.Z @ directions
        groups = self.groups if self.groups.max() + 1 < self.y.size else None
        rows = Rows(Z, Scaler.identity(Z.shape[1]), self.weights, groups, Y=self.y[:, None])
        return rows.normalised()

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.weights @ values / self.y.size

    def products(self, columns: np.ndarray) -> np.ndarray:
        """The weighted mean of each product of two columns."""
        return (columns.T * self.weights) @ columns / self.y.size

    def by_group(self, columns: np.ndarray) -> np.ndarray:
        """Weighted sums within groups, which are independent of one another."""
        return np.column_stack([np.bincount(self.groups, self.weights * c) for c in columns.T])

    def lead(self, gains: np.ndarray) -> float:
        """By how many standard errors the mean of `gains` is above zero."""
        error = np.linalg.norm(self.by_group((gains - self.mean(gains))[:, None]))
        return float(self.weights @ gains / max(float(error), 1e-300))

    def residuals(self, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
        """Of the values, (n,), and of the derivatives, (n, d)."""
        blocks = [self.Z[span] for span in spans(self.y.size, _BLOCK_ROWS)]
        values = np.concatenate([surface(Z)[:, 0] for Z in blocks])
        slopes = np.concatenate([surface.gradient(Z)[:, 0] for Z in blocks])
        return self.y - values, (self.derivatives - slopes) * ~self.flags

    @cached_property
    def spread(self) -> np.ndarray:
        """A root R of the inputs' covariance, less the flags: gradient @ R is per deviation."""
        values, vectors = np.linalg.eigh(self.products((self.Z - self.mean(self.Z)) * ~self.flags))
        return (vectors * np.sqrt(values.clip(0))) @ vectors.T

    def directions(self, centred: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Differential PCA: the indices along which the derivatives vary most, and by how much.

        Each index Z @ direction has a variance of one. What the derivatives have in common is a
        linear term, so it is left out if `centred`.
        """
        slopes = self.derivatives - centred * self.mean(self.derivatives)
        pulls = self.products(slopes) @ self.spread
        sizes, vectors = np.linalg.eigh(self.spread @ pulls)
        kept = np.flatnonzero(sizes > max(1e-8 * sizes[-1], _ROUNDING))[::-1]
        directions = pulls @ vectors[:, kept] / sizes[kept]
        # An eigenvector's sign is an accident of rounding.
        signs = np.sign(np.sqrt(np.arange(2, len(directions) + 2)) @ directions)
        return directions * np.where(signs < 0, -1, 1), sizes[kept]

    def with_flags(self, directions: np.ndarray) -> np.ndarray:
        """The directions, and one for each flag."""
        return np.hstack([directions, np.eye(self.flags.size)[:, self.flags]])


@dataclass(frozen=True)
class Trust:
    """Row i loses values[i] (y - f)^2 + slopes[i] |(derivatives - gradient f) @ root|^2.

    Each weight is the inverse of a variance, as in generalised least squares, so no setting
    balances values against derivatives. The weights of the values have a mean of about 1.
    """

    values: np.ndarray
    slopes: np.ndarray
    root: np.ndarray

    @classmethod
    def even(cls, sample: Sample) -> "Trust":
        """Before any residual is known: a slope over one deviation counts as a value does."""
        ones = np.ones(sample.y.size)
        noise = sample.products(sample.derivatives - sample.mean(sample.derivatives))
        return cls(ones, ones, _inverse_root(noise, sample.flags, 0.01))

    @classmethod
    def of(cls, sample: Sample, pilot: Surface) -> "Trust":
        """From the residuals of a first fit."""
        errors, misses = sample.residuals(pilot)
        variance = max(float(sample.mean(errors**2)), _ROUNDING)
        root = np.sqrt(variance) * _inverse_root(sample.products(misses), sample.flags, _ROUNDING)
        values, slopes = (
            _precisions(sample, sample.y - errors, squares)
            for squares in (errors**2, np.sum((misses @ root) ** 2, axis=1))
        )
        scale = sample.mean(values)
        return cls(values / scale, slopes / scale, root)

    def __getitem__(self, index: np.ndarray) -> "Trust":
        return replace(self, values=self.values[index], slopes=self.slopes[index])

    def alike(self) -> "Trust":
        """The same trust in every row."""
        return replace(self, values=np.ones_like(self.values), slopes=np.ones_like(self.slopes))

    def whitened(self, sample: Sample, errors: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The residuals as one vector, whose squares add up to the loss."""
        values, slopes = (np.sqrt(sample.weights * each) for each in (self.values, self.slopes))
        return np.concatenate([values * errors, (slopes[:, None] * misses @ self.root).ravel()])


def _inverse_root(noise: np.ndarray, flags: np.ndarray, least: float) -> np.ndarray:
    smooth = np.flatnonzero(~flags)
    variances, vectors = np.linalg.eigh(noise[np.ix_(smooth, smooth)])
    variances = variances.clip(0) + max(_EVEN_NOISE * variances.mean(), least / smooth.size)
    return np.eye(flags.size)[:, smooth] @ (vectors / np.sqrt(variances)) @ vectors.T


def _precisions(sample: Sample, fitted: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The mean of `squares`, over its mean among rows of a like fitted value.

    Paths far out of the money have little noise, and fix the level of the whole surface.
    """
    count, mean = min(fitted.size // _ROWS_PER_BIN, _MOST_BINS), sample.mean(squares)
    if count < 2 or mean <= _ROUNDING**2 or np.ptp(fitted) < 1e-6:
        return np.ones(fitted.size)
    bins = np.array_split(np.argsort(fitted, kind="stable"), count)
    centres, variances = (
        [np.average(each[rows], weights=sample.weights[rows]) for rows in bins]
        for each in (fitted, squares)
    )
    return (1 + _QUIETEST) / (np.interp(fitted, centres, variances) / mean + _QUIETEST)
