"""The mean and the scale of many rows, by the steps that fit those of a few."""

from dataclasses import dataclass, replace

import numpy as np

from condrisk.learners._degenerate import EXACT
from condrisk.learners.adaptive._candidates import flat_fit
from condrisk.learners.adaptive._objectives import LogScale, Mean, Objective
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.staged._cascade import Stage
from condrisk.learners.staged._job import Job, Starts
from condrisk.learners.staged._location_scale import (
    CLIPPED_SHARE,
    best_freedom,
    is_wild,
    log_unit,
    scale_bounds,
    variance_floor,
)
from condrisk.learners.staged.passes._batch import Batch
from condrisk.learners.staged.passes._regress import Regression
from condrisk.learners.staged.passes._sampled import Sampled, Towards


@dataclass(frozen=True)
class _Location:
    objective: Objective = Mean()  # noqa: RUF009

    def rows(self, e: np.ndarray) -> None:
        return None

    def target(self, e: np.ndarray) -> np.ndarray:
        return e

    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray:
        return e - values


class _Nothing(_Location):
    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.zeros_like(e)


@dataclass(frozen=True)
class _Scale:
    """The logarithm of the scale, less `shift`."""

    shift: float
    objective: Objective

    def rows(self, e: np.ndarray) -> None:
        return None

    def target(self, e: np.ndarray) -> np.ndarray:
        return e * np.exp(-self.shift)

    def removed(self, e: np.ndarray, values: np.ndarray) -> np.ndarray:
        return e * np.exp(-values)


@dataclass(frozen=True)
class _Precision:
    """The mean as an `Aim`, for batches that have a first location and scale.

    Residuals are clipped at `bound` scales, and `refund` scales go back to every row.
    """

    floor: float
    bound: float = np.inf
    refund: float = 0.0
    objective: Objective = Mean()  # noqa: RUF009

    def batch(self, batch: Batch) -> Batch:
        (_, location), _ = batch.stages
        residuals, scale, precision = self.parts(batch)
        target = location + self._clipped(residuals, scale) + self.refund * scale
        return replace(batch, weights=precision, e=target, stages=())

    def parts(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's residual, scale and precision."""
        raw = np.exp(batch.stages[1][1])
        variance = raw**2 + self.floor
        return batch.e * raw, np.sqrt(variance), batch.weights / variance

    def sums(self, batch: Batch) -> np.ndarray:
        """The variance that clipping keeps, all of it, and the two sides of the refund's ratio."""
        residuals, scale, precision = self.parts(batch)
        clipped = self._clipped(residuals, scale)
        return np.array([clipped**2, residuals**2, residuals - clipped, scale]) @ precision

    def _clipped(self, residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.clip(residuals, -self.bound * scale, self.bound * scale)


def fit_location_scale(rows: Sampled, job: Job, starts: Starts) -> Sampled:
    """`rows` with the two stages taken out."""
    basis, rng, mean = job.fitter.basis, job.fitter.rng, Towards(_Location())
    first = rows.fit(mean, rows.placed(mean, basis, rng, starts[0]))
    pilot = rows.without(mean.goal, _location(first, rows.sample))
    if _largest(pilot.sample) < EXACT and pilot.whole.total(_largest, max) < EXACT:
        # What is left is rounding, whose tail could be of any shape.
        flat = Blend((flat_fit(0.0),), np.ones(1), pilot.sample.d)
        return pilot.without(_Nothing(), Stage("scale", flat, 0.0, 0.0))

    # The first scale only weights the mean, so the sample is enough for it.
    goal = _Scale(log_unit(pilot.sample.e, pilot.sample.weights), LogScale())
    rough = pilot.rehearse(Towards(goal), pilot.placed(Towards(goal), basis, rng, starts[1]))
    pilot = pilot.without(goal, _scale(rough, goal, pilot.sample))

    location = pilot.fit(_by_precision(pilot), first.fit)
    rows = rows.without(mean.goal, _location(location, rows.sample), location.leverage)

    goal = replace(goal, objective=LogScale(best_freedom(pilot.sample.e, pilot.sample.weights)))
    aim, alike = Towards(goal), rows.sample.d == rough.inputs
    start = rough.fit if alike else rows.placed(aim, basis, rng, starts[1])
    scale = rows.fit(aim, rows.rehearse(aim, start).fit)
    return rows.without(goal, _scale(scale, goal, rows.sample), scale.leverage)


def _largest(batch: Batch) -> float:
    return float(np.abs(batch.e).max())


def _location(found: Regression, sample: Batch) -> Stage:
    return Stage.of("location", found.blend, sample.values(found.blend))


def _scale(found: Regression, goal: _Scale, sample: Batch) -> Stage:
    blend, bounds = (
        replace(found.blend, shift=goal.shift),
        scale_bounds(found.bounds, found.last.largest),
    )
    bounds = bounds[0] + goal.shift, bounds[1] + goal.shift
    return Stage.of("scale", blend, np.clip(sample.values(blend), *bounds), *bounds)


def _by_precision(pilot: Sampled) -> _Precision:
    """The sample says where to clip, and all the rows say whether to."""
    sample = pilot.sample
    plain = _Precision(variance_floor(sample.stages[1][1], sample.weights))
    residuals, scale, _ = plain.parts(sample)
    tamed = replace(plain, bound=float(np.quantile(np.abs(residuals) / scale, 1 - CLIPPED_SHARE)))
    kept, whole, cut, room = pilot.whole.total(tamed.sums)
    return replace(tamed, refund=float(cut / room)) if is_wild(kept, whole) else plain
