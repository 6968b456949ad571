"""Economic capital: the conditional ES of the loss over the capital horizon.

Default is rare, so it is integrated out, not drawn. Each market path has one outcome for each step
in which the counterparty could default, and one for survival, all with known probabilities.
Then

    ES = min over v of  v + E[(loss - v)+] / (1 - level)

(Rockafellar and Uryasev, "Optimization of conditional value-at-risk"). The minimiser is the VaR,
so an error in the VaR reaches the ES only at second order.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from condrisk._backend import Array, Backend, assign, filled, into, like, namespace, read, to_host
from condrisk.engine.adjustments._cash_flows import XVACashFlows
from condrisk.engine.adjustments._regression import or_one
from condrisk.errors import DataWarning

_HORIZON_SLACK = 0.25
_VARIANCE_LOST = 0.15
_RANK_CUTOFF = 1e-6
_MIN_TAIL_PATHS = 10
_SETTLED = 1e-4
"""A gain in the mean ES over two steps, as a share of the mean distance from loss to VaR."""


class Defaults(NamedTuple):
    """Of `XVACashFlows`, on one device: `default_loss`, `survival`, and the timeline's calls."""

    loss: Array
    survival: Array
    position: Array
    sampled: bool

    @classmethod
    def of(cls, flows: XVACashFlows, backend: Backend) -> "Defaults":
        put, timeline = backend.put, flows.timeline
        loss, survival, position = map(put, (flows.default_loss, flows.survival, timeline.position))
        return cls(loss, survival, position, timeline.rule == "sampled")


@dataclass(frozen=True)
class Horizons:
    """From the start of each step: the step in which the horizon ends, and the part of it used."""

    times: np.ndarray
    years: float
    last: np.ndarray
    part: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, years: float, nearest: bool) -> "Horizons":
        """With `nearest`, each horizon ends on the date that is nearest to it."""
        starts, steps = np.r_[0.0, times[:-1]], np.arange(len(times))
        ends = np.minimum(starts + years, times[-1])
        last = np.maximum(np.searchsorted(times, ends - 1e-9), steps)
        part = np.minimum((ends - starts[last]) / (times - starts)[last], 1.0)
        if nearest:
            last, part = np.maximum(last - (part <= 0.5), steps), np.ones(len(times))
        return cls(times, years, last, part)

    def warn_if_coarse(self, n_paths: int, level: float) -> None:
        """Warn if the dates miss the horizon, or the paths are too few for the level."""
        starts = np.r_[0.0, self.times[:-1]]
        lengths, spans = (self.times - starts)[self.last], self.times[self.last] - starts
        wanted = np.minimum(self.years, self.times[-1] - starts)
        # Reserves that are interpolated within a step vary less than they should.
        misses = np.maximum(
            np.abs(spans - (1 - self.part) * lengths - wanted) / _HORIZON_SLACK,
            self.part * (1 - self.part) * lengths / _VARIANCE_LOST,
        )
        if misses[worst := int(misses.argmax())] > self.years:
            warnings.warn(
                f"capital_horizon is {self.years:g} years, but from time {starts[worst]:.3g} the "
                f"date that serves for it is {spans[worst]:.3g} years on; simulate a finer grid",
                DataWarning,
                stacklevel=4,
            )
        if n_paths * (1 - level) < _MIN_TAIL_PATHS:
            warnings.warn(
                f"{n_paths} paths leave under {_MIN_TAIL_PATHS} beyond capital_level {level:g}, so "
                "capital and KVA may be too low; simulate more paths",
                DataWarning,
                stacklevel=4,
            )

    def outcomes(
        self, step: int, defaults: Defaults, reserves: Array, funding: Array
    ) -> tuple[Array, Array]:
        """What is spent over the horizon or is then still reserved, and its probability.

        Both are (outcomes, paths): a default in each step, then survival. `reserves` is CVA + FVA
        on each date, with today last, and `funding` is each step's funding cost. All are deflated.
        """
        xp, last, part = namespace(reserves), int(self.last[step]), float(self.part[step])
        kept = part * reserves[last, :] + (1 - part) * (reserves[last - 1, :] - funding[last, :])
        costs = xp.concat([defaults.loss[step : last + 1, :], kept[None, :]])
        _add_running_sums(costs[1:, :], funding[step : last + 1, :])
        end = defaults.survival[last : last + 1, :]
        if defaults.sampled and part < 1:
            end = xp.where(defaults.position[0, last, :] <= part, end, 1.0)
        else:
            end = end**part
        # Row k is first the chance of lasting k steps, and then that of default in the next.
        chances = filled((costs.shape[0], end.shape[1]), 1.0, end)
        chances[1:-1, :], chances[-1:, :] = defaults.survival[step:last, :], end
        alive = xp.cumulative_prod(chances, axis=0)
        chances[:-1, :], chances[-1, :] = alive[:-1, :] - alive[1:, :], alive[-1, :]
        return costs, xp.broadcast_to(xp.maximum(chances, 0.0), costs.shape)


def _add_running_sums(totals: Array, amounts: Array) -> None:
    if not isinstance(totals, np.ndarray):
        totals += namespace(totals).cumulative_sum(amounts, axis=0)
        return
    spent = np.zeros(totals.shape[1])
    for total, amount in zip(totals, amounts, strict=True):  # quicker than cumsum
        spent += amount
        total += spent


def conditional_value_at_risk(
    losses: Array, probabilities: Array, level: float, expect: Callable[[Array], Array]
) -> Array:
    """The VaR on each path, given what `expect` conditions on."""
    return affine_value_at_risk(
        losses, probabilities, level, _features(losses, probabilities, expect)
    )


def _features(losses: Array, probabilities: Array, expect: Callable[[Array], Array]) -> Array:
    """An orthonormal basis for the VaR, (features, paths), of mean zero.

    A tail has too few paths to fit a wide basis. So every path first teaches the location and
    scale of the loss on survival and on default, and the probability of default.
    """
    xp = namespace(losses)
    default = xp.sum(probabilities[:-1, :], axis=0)
    on_default = xp.sum(probabilities[:-1, :] * losses[:-1, :], axis=0) / or_one(default)
    targets = xp.stack([losses[-1, :], on_default, default])
    means = expect(targets)
    return orthonormal(xp.concat([means, expect(xp.abs(targets[:2, :] - means[:2, :]))]))


def orthonormal(features: Array) -> Array:
    """Rows of mean zero and variance one that span the same as those that vary."""
    xp = namespace(features)
    spread = xp.std(features, axis=1, keepdims=True)
    varies = to_host(spread[:, 0] > _RANK_CUTOFF * xp.max(xp.abs(features), axis=1))
    if not varies.any():
        return features[:0, :]
    standard = (features - xp.mean(features, axis=1, keepdims=True)) / or_one(spread)
    if not varies.all():
        standard = xp.stack([standard[row, :] for row in np.flatnonzero(varies).tolist()])
    _, sizes, basis = xp.linalg.svd(standard, full_matrices=False)
    sizes = to_host(sizes)
    return basis[: int(np.sum(sizes > _RANK_CUTOFF * sizes[0])), :] * features.shape[1] ** 0.5


def first_to_reach(values: Array, weights: Array, mass: float, *, share: bool = False) -> Array:
    """The least of the values up to which the weights pass `mass`, as a vector of one.

    With `share`, it is enough to reach that share of all the weight: the weighted quantile.
    """
    xp = namespace(values)
    values, weights = xp.reshape(values, (-1,)), xp.reshape(weights, (-1,))
    order = xp.argsort(values, stable=False)
    sums = xp.cumulative_sum(xp.take(weights, order))
    sums, side = (sums / sums[-1], "left") if share else (sums, "right")
    place = xp.searchsorted(sums, filled((1,), mass, sums), side=side)
    return xp.take(values, xp.take(order, xp.minimum(place, values.shape[0] - 1)))


def affine_value_at_risk(
    losses: Array, probabilities: Array, level: float, features: Array
) -> Array:
    """The VaR, affine in the features, that makes the mean ES least. The host takes the steps."""
    xp, n_paths = namespace(losses), losses.shape[1]
    quantile = first_to_reach(losses, probabilities, level, share=True)
    standard = losses - quantile
    constant, unit = read(quantile, xp.sum(probabilities * xp.abs(standard)) / n_paths).tolist()
    if features.shape[0] == 0 or unit == 0:
        return filled((n_paths,), constant, losses)
    design = xp.concat([filled((1, n_paths), 1.0, losses), features])
    standard /= unit
    weights = probabilities / (1 - level)
    beyond, ones = filled(standard.shape, 0.0, losses), filled(standard.shape[:1], 1.0, losses)
    flat_beyond, flat_standard = xp.reshape(beyond, (-1,)), xp.reshape(standard, (-1,))

    def mean_shortfall(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        var = like(coefficients, design) @ design
        assign(beyond, standard > var)
        into(beyond, "multiply", beyond, weights)
        slopes = 1 - ones @ beyond
        found = read(slopes @ var + flat_beyond @ flat_standard, design @ slopes) / n_paths
        return found[0], found[1:]

    lows: list[float] = []

    def stop_once_settled(intermediate_result: OptimizeResult) -> None:
        lows.append(intermediate_result.fun)
        if len(lows) > 2 and lows[-3] - lows[-1] < _SETTLED:
            raise StopIteration

    # BFGS copes with the kinks, but the slope need not vanish at one, so its gains are watched.
    start, options = np.zeros(design.shape[0]), {"gtol": 3e-3}
    best = minimize(mean_shortfall, start, jac=True, callback=stop_once_settled, options=options)
    return constant + unit * (like(best.x, design) @ design)
