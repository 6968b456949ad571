"""Small `Surface`s that the methods build theirs from, and the base of every risk model."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, filled, like, namespace
from condrisk.learners._contracts import Surface

MEASURES = ("mean", "var", "es")
_STEP = 1e-6


@dataclass(frozen=True)
class Flat:
    """The same k values for every row."""

    values: np.ndarray

    def __call__(self, Z: Array) -> Array:
        return filled((Z.shape[0], 1), 0.0, Z) + like(self.values, Z)

    def gradient(self, Z: Array) -> Array:
        return filled((Z.shape[0], self.values.size, Z.shape[1]), 0.0, Z)


@dataclass(frozen=True)
class Stack:
    """The outputs of several surfaces, side by side."""

    parts: tuple[Surface, ...]

    def __call__(self, Z: Array) -> Array:
        return namespace(Z).concat([part(Z) for part in self.parts], axis=1)

    def gradient(self, Z: Array) -> Array:
        return namespace(Z).concat([part.gradient(Z) for part in self.parts], axis=1)


@dataclass(frozen=True)
class RiskModel:
    """A surface whose few outputs u give the mean, VaR and ES of each row by a formula."""

    surface: Surface

    def read(self, u: Array, measure: str, level: float) -> Array:
        """(n, k) -> (n,). Raises `InputError` for a level that the model cannot serve."""
        raise NotImplementedError

    def gradient(self, Z: Array, measure: str, level: float) -> Array:
        """(n, d). The surface's gradient is exact; the formula is differenced in float64.

        An infinite ES is so for every Z, and gets zero.
        """
        u = self.surface(Z)
        if measure == "es" and bool(namespace(u).all(self.read(u, measure, level) == np.inf)):
            return filled(Z.shape, 0.0, Z)
        partials = [
            (self.read(u + step, measure, level) - self.read(u - step, measure, level))
            / (2 * _STEP)
            for step in (like(_STEP * row, u) for row in np.eye(u.shape[1]))
        ]
        return (namespace(u).stack(partials, axis=1)[:, None, :] @ self.surface.gradient(Z))[
            :, 0, :
        ]


@dataclass(frozen=True)
class Reading:
    """One measure of a risk model, times `sign`, as a surface of its own."""

    model: RiskModel
    measure: str
    level: float
    sign: float = 1.0

    def __call__(self, Z: Array) -> Array:
        return self.sign * self.model.read(self.model.surface(Z), self.measure, self.level)[:, None]

    def gradient(self, Z: Array) -> Array:
        return self.sign * self.model.gradient(Z, self.measure, self.level)[:, None, :]


def surface_of(model: Surface | RiskModel) -> Surface:
    """The fitted functions under a risk model or a reading of one; any other surface is its own."""
    model = model.model if isinstance(model, Reading) else model
    return model.surface if isinstance(model, RiskModel) else model
