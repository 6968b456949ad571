"""From the stages' outputs to the mean, VaR and ES."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, filled, is_symbolic, like, namespace
from condrisk.errors import TailWarning
from condrisk.learners._surfaces import RiskModel
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.methods.staged._cascade import InStages
from condrisk.learners.methods.staged._shape import QuantileMap
from condrisk.learners.tails import Tail
from condrisk.learners.tails._queries import TailGrid, ask


@dataclass(frozen=True)
class Staged(InStages):
    """y = location + scale T(e), with outputs (location, log scale, the shape's steps).

    T(e) = e + offset + the sum over knots of kink (e - knot)+, so its ES needs only the tail's
    own and `stop_losses`, the mean of (e - knot)+ at each knot. `floor` and `cap` are bounds that
    the losses were seen to pile up on.
    """

    quantile_map: QuantileMap
    tail: Tail
    stop_losses: np.ndarray
    floor: float
    cap: float

    def read(self, u: Array, measure: str, level: float) -> Array:
        if measure == "mean":
            return self.bounded(u[:, 0])
        var = ask(self.tail, "var", level)
        es = max(var, ask(self.tail, "es", level)) if measure == "es" else var
        if math.isinf(es):
            return self.bounded(filled((u.shape[0],), es, u))
        at = (like([value], u) for value in (var, es, 1 - level))
        return self.bounded(self.var_and_es(u, *at)[measure == "es"])

    def bounded(self, values: Array) -> Array:
        return namespace(values).clip(values, self.floor, self.cap)

    def var_and_es(self, u: Array, var: Array, es: Array, share: Array) -> tuple[Array, Array]:
        """Those of y, from those of e and the `share` of its law that lies in the tail."""
        xp, knots = namespace(u), like(self.quantile_map.knots, u)
        offset, kinks = self.quantile_map.parts(_shape_outputs(u))
        over = xp.clip(var[:, None] - knots, 0.0, None)
        gap = (es - var)[:, None]
        beyond = xp.minimum(like(self.stop_losses, u) / share[:, None], gap)
        further = xp.where(var[:, None] >= knots, gap, beyond)
        scale = xp.exp(u[:, 1])
        quantile = u[:, 0] + scale * (var + offset + xp.sum(kinks * over, axis=1))
        spacing = es - var + xp.sum(kinks * further, axis=1)
        return quantile, quantile + scale * xp.clip(spacing, 0.0, None)


@dataclass(frozen=True)
class WithAtom(RiskModel):
    """y = `atom` with a chance that depends on X, and else follows `rest`.

    The outputs are the chance's log-odds, then those of `rest`. `below` is the share of the rest
    that lies under the atom, or None where that depends on X.
    """

    rest: Staged
    tail_grid: TailGrid
    atom: float
    below: float | None

    def read(self, u: Array, measure: str, level: float) -> Array:
        xp = namespace(u)
        other, u = xp.clip(ACTIVATIONS["sigmoid"].value(-u[:, 0]), 1e-100, None), u[:, 1:]
        if measure == "mean":
            return self.rest.bounded(self.atom + other * (u[:, 0] - self.atom))
        below = self._below(u)
        # The level within the rest: where VaR is under the atom, over it, or on it.
        under, over = level / other, 1 - (1 - level) / other
        # The grid is silent, so the tail itself is asked for the furthest level that is read.
        furthest = level if is_symbolic(u) else max(float(xp.max(over)), 1e-6)
        if math.isinf(ask(self.rest.tail, measure, furthest)):
            return self.rest.bounded(filled((u.shape[0],), math.inf, u))
        own = xp.minimum(under, xp.maximum(over, below))
        var, es = self.tail_grid.at(own)
        var, es = self.rest.var_and_es(u, var, es, xp.clip(1 - own, 1e-12, None))
        atom = like([self.atom], u)
        var = xp.where(
            over > below,
            xp.maximum(var, atom),
            xp.where(under < below, xp.minimum(var, atom), atom),
        )
        if measure == "es":
            var = xp.maximum(var, atom + other * (1 - own) / (1 - level) * (es - atom))
        return self.rest.bounded(var)

    def _below(self, u: Array) -> Array:
        if self.below is not None:
            return like([self.below], u)
        z = (self.atom - u[:, 0]) * namespace(u).exp(-u[:, 1])
        return self.tail_grid.level_of(self.rest.quantile_map.inverse(_shape_outputs(u), z))


@dataclass(frozen=True)
class Discrete(RiskModel):
    """y takes one of the rising `values`. Output j is the log-odds of passing value j, once there.

    The chances multiply to the survival function, which gives every measure exactly. Above
    `max_level`, a value too rare to have been drawn could matter.
    """

    values: np.ndarray
    max_level: float

    def read(self, u: Array, measure: str, level: float) -> Array:
        xp, softplus = namespace(u), ACTIVATIONS["softplus"].value
        survival = xp.exp(-xp.cumulative_sum(softplus(-u), axis=1))
        values, steps = like(self.values, u), like(np.diff(self.values), u)
        if measure == "mean":
            return values[0] + survival @ steps
        if level > self.max_level:
            warnings.warn(
                f"level {level:.12g} is beyond the sample, which supports levels up to "
                f"{self.max_level:.12g}. y took only {self.values.size} values and no larger one "
                "is allowed for, which may understate the risk. Use more rows.",
                TailWarning,
                stacklevel=2,
            )
        passed = survival > 1 - level
        var = xp.take(values, xp.sum(xp.astype(passed, xp.int64), axis=1))
        if measure == "var":
            return var
        beyond = xp.where(passed, xp.zeros_like(survival), survival) @ steps
        return xp.minimum(var + beyond / (1 - level), values[-1:])

    def gradient(self, Z: Array, measure: str, level: float) -> Array:
        """VaR is a staircase, and a difference across one of its steps would be a spike."""
        return filled(Z.shape, 0.0, Z) if measure == "var" else super().gradient(Z, measure, level)


def _shape_outputs(u: Array) -> Array:
    """u[:, 2:], which the array API leaves undefined when it is empty."""
    return u[:, 2:] if u.shape[1] > 2 else u[:, :0]
