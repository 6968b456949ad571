"""Fitted functions in sequence, each of which sees the inputs and the outputs before it.

The scale of a book follows its value, and the shape of its tail follows both. Given those as
inputs, a later stage has a curve to learn where it would otherwise have a surface.
"""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners._surfaces import RiskModel
from condrisk.learners.forms._regression import Regression
from condrisk.learners.selection._blend import Blend


@dataclass(frozen=True)
class Stage:
    """A function kept within [low, high]. Later stages see (output - centre) / spread."""

    name: str
    blend: Blend
    centre: float
    spread: float
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(
        cls, name: str, blend: Blend, values: np.ndarray, low: float = -np.inf, high: float = np.inf
    ) -> "Stage":
        spread = 0.0 if blend.constant else float(values.std())
        return cls(name, blend, float(values.mean()), spread if spread > 1e-6 else 0.0, low, high)

    def moved(self, change: float) -> "Stage":
        """For a function that has risen by `change` throughout."""
        low, high = self.low + change, self.high + change
        return replace(self, centre=self.centre + change, low=low, high=high)

    def fed(self, values: Array) -> Array:
        return (values - self.centre) / self.spread

    def widen(self, problem: Regression, values: np.ndarray) -> Regression:
        """`problem` with this stage's `values` as a further input, unless they are constant."""
        return problem.with_input(self.fed(values)) if self.spread else problem


@dataclass(frozen=True)
class Cascade:
    """A `Surface` with one output for each stage."""

    stages: tuple[Stage, ...]

    def __call__(self, Z: Array) -> Array:
        return self._run(Z)[0]

    def _run(self, Z: Array) -> tuple[Array, Array]:
        """The outputs, and the inputs as the last stage leaves them."""
        xp, outputs = namespace(Z), []
        for stage in self.stages:
            outputs.append(xp.clip(stage.blend(Z), stage.low, stage.high))
            if stage.spread:
                Z = xp.concat([Z, stage.fed(outputs[-1])], axis=1)
        return xp.concat(outputs, axis=1), Z

    def gradient(self, Z: Array) -> Array:
        xp, d = namespace(Z), Z.shape[1]
        outputs, inputs = self._run(Z)
        gradients: list[Array] = []
        fed: list[Array] = []
        for k, stage in enumerate(self.stages):
            partial = stage.blend.gradient(inputs[:, : d + len(fed)])[:, 0, :]
            total = sum((partial[:, d + j, None] * g for j, g in enumerate(fed)), partial[:, :d])
            free = (outputs[:, k] > stage.low) & (outputs[:, k] < stage.high)
            gradients.append(total * xp.astype(free, Z.dtype)[:, None])
            if stage.spread:
                fed.append(gradients[-1] / stage.spread)
        return xp.stack(gradients, axis=1)


@dataclass(frozen=True)
class InStages(RiskModel):
    """A risk model whose surface is a `Cascade`."""

    @property
    def stages(self) -> tuple[Stage, ...]:
        assert isinstance(self.surface, Cascade)
        return self.surface.stages
