"""The inputs as the default learner sees them: near normal, beside their common factors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from condrisk._backend import Array, like, namespace, to_host
from condrisk.learners._contracts import Surface
from condrisk.learners.data._rows import Rows, Scaler

_FEWEST_ROWS = 300
_HEAVY = 0.8  # the quartiles' estimate of the standard deviation, over the actual one
_MOST_COPIES, _COPIES_OF_MANY = 24, 6
_FEWEST_FOR_FACTORS, _MOST_FACTORS = 24, 10
_SCALES = np.logspace(-3, 0.5, 15)
_SHAPE_ROWS = 1024


@dataclass(frozen=True)
class InputMap:
    """From standardised inputs z to [u, some of z, principal components of u].

    u is z, but in the `warped` columns it is gain asinh((z - centre) / scale) + offset. That is
    Johnson's transformation, which is a logarithm on a long tail and straight in the middle.

    Attributes
    ----------
    low, high : ndarray of shape (d,)
        Bounds that z is first clipped to.
    warped : ndarray of int
    warps : ndarray of shape (4, warped)
        The centres, scales, gains and offsets.
    copies : ndarray of int
        The warped columns that are also passed on as they are, for a loss in proportion to them.
    loadings : ndarray of shape (d, factors)
    """

    low: np.ndarray
    high: np.ndarray
    warped: np.ndarray
    warps: np.ndarray
    copies: np.ndarray
    loadings: np.ndarray

    @classmethod
    def fit(cls, sample: Rows) -> "InputMap":
        Z, d = to_host(sample.block()), sample.d
        rising = np.sort(np.array(Z.T, order="C"), axis=1)
        found = {j: _warp(rising[j]) for j in range(d) if _has_a_long_tail(rising[j])}
        warped, warps = np.array(list(found), int), np.reshape(list(found.values()), (-1, 4)).T
        bounds = np.full(d, np.inf)
        plain = cls(-bounds, bounds, warped, warps, warped, np.zeros((d, 0)))
        U = plain._normalised(Z)
        if warped.size > _MOST_COPIES:
            useful = _most_useful(Z[:, warped], U[:, warped], to_host(sample.Y))
            plain = replace(plain, copies=warped[useful])
        return replace(plain, loadings=_common_factors(U))

    def __call__(self, Z: Array) -> Array:
        xp = namespace(Z)
        if self.idle:
            Z = xp.minimum(xp.maximum(Z, like(self.low, Z)), like(self.high, Z))
        parts = [self._normalised(Z)]
        if self.copies.size:
            parts.append(xp.take(Z, like(self.copies, Z, xp.int64), axis=1))
        if self.loadings.size:
            parts.append(parts[0] @ like(self.loadings, Z))
        return xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]

    @property
    def idle(self) -> int:
        """The number of inputs that are held to their range."""
        return int(np.isfinite(self.high).sum())

    def rows(self, rows: Rows) -> Rows:
        """The rows with the mapped inputs in place of their own."""
        if not (self.warped.size or self.loadings.size or self.idle):
            return rows
        X = rows.evaluated(self)
        return replace(rows, X=X, scaler=Scaler.identity(X.shape[1]), lead=None)

    def chain(self, Z: Array, gradient: Array) -> Array:
        """A gradient in the mapped inputs, (n, k, columns), as one in Z, (n, k, d)."""
        xp, d = namespace(Z), self.low.size
        through = np.vstack([np.eye(d), np.zeros((self.copies.size, d)), self.loadings.T])
        total = gradient @ like(through, Z) * self._slopes(Z)[:, None, :]
        if self.copies.size:
            total += gradient[:, :, d : d + self.copies.size] @ like(np.eye(d)[self.copies], Z)
        inside = (like(self.low, Z) <= Z) & (like(self.high, Z) >= Z)
        return total * xp.astype(inside, Z.dtype)[:, None, :]

    def holding_idle_inputs(self, Z: np.ndarray, gradient: np.ndarray, least: float) -> "InputMap":
        """With each input that moves no output by `least` a deviation held to its range in Z.

        Its fitted effect is noise, which an extrapolation would magnify. `gradient` is a model's in
        the mapped inputs, on the leading rows of Z.
        """
        few = Z[: len(gradient)]
        effects = self.chain(few, gradient) / self._slopes(few)[:, None, :]
        idle = np.sqrt(np.mean(effects**2, axis=0)).max(axis=0) < least
        low, high = np.where(idle, Z.min(axis=0), -np.inf), np.where(idle, Z.max(axis=0), np.inf)
        return replace(self, low=low, high=high)

    def _spread_out(self, Z: Array) -> tuple[Array, ...]:
        """Whether each column is warped, then each of `warps` for every column."""
        table = np.array([[0.0], [0.0], [1.0], [1.0], [0.0]]).repeat(self.low.size, axis=1)
        table[0, self.warped], table[1:, self.warped] = 1.0, self.warps
        return like(table[0], Z) > 0, *(like(row, Z) for row in table[1:])

    def _normalised(self, Z: Array) -> Array:
        if not self.warped.size:
            return Z
        xp, (warped, centre, scale, gain, offset) = namespace(Z), self._spread_out(Z)
        return xp.where(warped, gain * xp.asinh((Z - centre) / scale) + offset, Z)

    def _slopes(self, Z: Array) -> Array:
        xp, (warped, centre, scale, gain, _) = namespace(Z), self._spread_out(Z)
        return xp.where(warped, gain / xp.sqrt((Z - centre) ** 2 + scale**2), xp.ones_like(Z))


@dataclass(frozen=True)
class Mapped:
    """A surface of the mapped inputs, as one of the standardised inputs."""

    inputs: InputMap
    surface: Surface

    def __call__(self, Z: Array) -> Array:
        return self.surface(self.inputs(Z))

    def gradient(self, Z: Array) -> Array:
        return self.inputs.chain(Z, self.surface.gradient(self.inputs(Z)))


def _has_a_long_tail(rising: np.ndarray) -> bool:
    """Ties, as in a flag or a payoff that is mostly zero, are no tail."""
    n = rising.size
    spread = (rising[3 * n // 4] - rising[n // 4]) / 1.349
    distinct = np.count_nonzero(rising[1:] != rising[:-1])
    return bool(n >= _FEWEST_ROWS and distinct > n / 2 and 0 < spread < _HEAVY * rising.std())


def _warp(rising: np.ndarray) -> list[float]:
    """The transformation that makes the normal probability plot straightest."""
    n, levels = rising.size, (np.arange(_SHAPE_ROWS) + 0.5) / _SHAPE_ROWS
    values, normal = rising[(levels * n).astype(int)], ndtri(levels)
    scales = (rising[3 * n // 4] - rising[n // 4]) * _SCALES
    trials = [(centre, scale) for centre in rising[[0, n // 2, -1]] for scale in scales]
    centres, scales = np.transpose(trials)[:, :, None]
    bent = np.arcsinh((values - centres) / scales)
    mean, deviation = bent.mean(axis=1), bent.std(axis=1)
    best = int(np.argmax(np.einsum("ij,j", bent, normal) / deviation))
    return [*trials[best], 1 / deviation[best], -mean[best] / deviation[best]]


def _most_useful(Z: np.ndarray, U: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The few columns of Z that tell most of Y beyond what their warps U do."""
    extra = Z - U * (np.sum(Z * U, axis=0) / np.sum(U * U, axis=0))
    extra -= extra.mean(axis=0)
    scores = np.sum((extra.T @ Y) ** 2, axis=1) / (np.sum(extra**2, axis=0) + 1e-300)
    return np.sort(np.argsort(-scores, kind="stable")[:_COPIES_OF_MANY])


def _common_factors(U: np.ndarray) -> np.ndarray:
    """The principal components that stand clear of the rest, each of variance one."""
    n, d = U.shape
    if d < _FEWEST_FOR_FACTORS:
        return np.zeros((d, 0))
    values, vectors = np.linalg.eigh(U.T @ U / n)
    # Twice Marchenko and Pastur's bound on the largest eigenvalue of independent inputs.
    bound = 2 * np.mean(values) * (1 + np.sqrt(d / n)) ** 2
    chosen = np.flatnonzero(values > bound)[::-1][:_MOST_FACTORS]
    vectors = vectors[:, chosen] * np.where(vectors[:, chosen].sum(axis=0) < 0, -1, 1)
    return vectors / np.sqrt(values[chosen])
