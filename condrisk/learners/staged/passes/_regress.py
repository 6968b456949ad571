"""Penalised Fisher scoring over `Parts`, for a term that is linear in its parameters.

It works in float64 and holds no rows out, so that the order of the sums cannot change a choice.
The marginal likelihood sets the penalties, and Akaike's criterion says whether X matters at all.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from condrisk._backend import like, to_host
from condrisk.learners._contracts import Trial
from condrisk.learners.adaptive._candidates import flat_fit
from condrisk.learners.adaptive._descent import Inverse, Landscape, descend
from condrisk.learners.adaptive._objectives import Mean, Objective
from condrisk.learners.adaptive._race import Blend
from condrisk.learners.adaptive._scoring import Fit
from condrisk.learners.adaptive._table import ADMISSION
from condrisk.learners.features._inplace import filled
from condrisk.learners.staged.passes._batch import Batch
from condrisk.learners.staged.passes._parts import Parts

_SETTLED = 2.0  # a step that promises less log-likelihood is taken on trust, and is the last
_ROUNDS, _STEPS, _UPDATES = 12, 4, 12
_ENOUGH_PASSES = 10
_ROUNDING = 1e-10
_LEAST_DISPERSION = 1e-12


class Aim(Protocol):
    """What is to be fitted. It may be sent to a worker."""

    @property
    def objective(self) -> Objective: ...

    def batch(self, batch: Batch) -> Batch:
        """The rows that take part, with the target as e."""


@dataclass(frozen=True)
class Expansion:
    """The loss about one point, as sums over `n` rows.

    `gram` is the curvature in the parameters, or 0 if it was not needed. `noise` and `curvature`
    are the sums of the rows' squared slopes and of their curvatures. `low` and `high` bound the
    fit, and `largest` the size of a target.
    """

    loss: float
    gradient: np.ndarray
    gram: Any
    noise: float
    curvature: float
    n: int
    low: float
    high: float
    largest: float

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(
            self.loss + other.loss,
            self.gradient + other.gradient,
            self.gram + other.gram,
            self.noise + other.noise,
            self.curvature + other.curvature,
            self.n + other.n,
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.largest, other.largest),
        )

    def moved(self, step: np.ndarray) -> "Expansion":
        """That of a squared error, `step` away, where the noise falls as the loss does."""
        gradient = self.gradient + self.gram @ step
        loss = self.loss + 0.5 * float((self.gradient + gradient) @ step)
        noise = self.noise * loss / (self.loss or 1.0)
        return replace(self, loss=loss, gradient=gradient, noise=noise)


def _expand(aim: Aim, fit: Fit, curved: bool, batch: Batch) -> Expansion:
    """The Gram matrix is left out unless `curved`, or unless it moves with the parameters."""
    batch = aim.batch(batch)
    xp, theta = batch.rows.xp, like(fit.theta, batch.rows.X, batch.rows.xp.float64)
    targets, weights = like(batch.e, theta), like(batch.weights, theta)
    sums, gradient, gram, values = filled((3,), 0.0, theta), xp.zeros_like(theta), 0.0, []
    for span, design in batch.designs(fit.term):
        values.append(theta @ design)
        loss, slope, curvature = aim.objective(values[-1], targets[span])
        slope, stiffness = slope * weights[span], curvature * weights[span]
        sums += xp.stack([loss @ weights[span], slope @ slope, xp.sum(stiffness)])
        gradient += design @ slope
        if curved or not isinstance(curvature, float):
            scaled = design * xp.sqrt(stiffness)
            gram += scaled @ scaled.T
    f = to_host(xp.concat(values)) if values else np.zeros(0)
    loss, noise, curvature = to_host(sums).tolist()
    bounds = float(f.min(initial=np.inf)), float(f.max(initial=-np.inf))
    sums = (loss, to_host(gradient), to_host(gram), noise, curvature, f.size)
    return Expansion(*sums, *bounds, float(np.abs(batch.e).max(initial=0.0)))


@dataclass(frozen=True)
class Regression:
    """A fit, the best constant `level`, and the log-likelihood by which the fit is ahead of it.

    `inputs` is the number of columns, and `passes` the number made.
    """

    fit: Fit
    level: float
    lead: float
    freedom: float
    last: Expansion
    inputs: int
    passes: int

    @property
    def matters(self) -> bool:
        """Whether the fit beats the constant by more than a search among the inputs explains."""
        return bool(self.lead > ADMISSION + np.log(self.inputs))

    @property
    def blend(self) -> Blend:
        flat = flat_fit(self.level)
        won, lead = float(self.matters), self.lead
        trials = (
            Trial(flat.name, 1 - won, lead if won else 0.0, 0),
            Trial(self.fit.name, won, 0.0 if won else -lead, self.passes),
        )
        return Blend((self.fit if won else flat,), np.ones(1), self.inputs, trials)

    @property
    def bounds(self) -> np.ndarray:
        """The range of `blend` over the rows, as of the last pass."""
        return np.array([self.last.low, self.last.high] if self.matters else [self.level] * 2)

    @property
    def leverage(self) -> float:
        """The share of its own Newton step by which the average row has drawn the fit."""
        freedom = self.freedom if self.matters else 0.0
        return freedom / max(self.last.n - freedom, 0.1 * self.last.n)


def regress(
    parts: Parts,
    aim: Aim,
    fit: Fit,
    inputs: int,
    *,
    enough: float = _SETTLED,
    optional: bool = False,
) -> Regression:
    """Improve `fit` until a step promises less than `enough`.

    An `optional` fit is given up as soon as it seems not to matter.
    """
    passes = 0

    def expand(theta: np.ndarray, curved: bool = False) -> Expansion:
        nonlocal passes
        passes += 1
        return parts.total(partial(_expand, aim, replace(fit, theta=theta), curved))

    here, freedom = expand(fit.theta, True), 0.0
    for _ in range(_ROUNDS):
        phi = max(here.noise / here.curvature, _LEAST_DISPERSION)
        phi *= here.n / max(here.n - freedom, 0.1 * here.n)
        fit, inverse, freedom = _learned(fit, here, phi)
        landscape = Landscape(phi, fit.prior.precision)
        slope = landscape.slope(here, fit.theta)
        step = -inverse(slope)
        level, gain = _against_a_constant(here, fit.theta, step)
        stepped = replace(fit, theta=fit.theta + step)
        lead = gain / phi - (freedom - 1)
        found = Regression(stepped, level, lead, freedom, here, inputs, passes)
        if -0.5 * float(slope @ step) < enough or (optional and not found.matters):
            return found
        if isinstance(aim.objective, Mean):  # the expansion is exact, and needs no more passes
            fit, here = stepped, here.moved(step)
            continue
        went = descend(expand, landscape, inverse, fit.theta, here, _STEPS, negligible=enough)
        gram = went.totals.gram if np.ndim(went.totals.gram) else here.gram
        fit, here = replace(fit, theta=went.theta), replace(went.totals, gram=gram)
        if went.gain < enough * (1 if passes < _ENOUGH_PASSES else 10):
            break
    return replace(found, fit=fit, last=here, passes=passes)


def _learned(fit: Fit, here: Expansion, phi: float) -> tuple[Fit, Inverse, float]:
    """`fit` with penalties that suit the expansion, their inverse curvature, and its freedom."""
    gram, prior = here.gram / phi, fit.prior
    ceiling = 1e4 * max(float(np.mean(np.diag(gram))), 1.0)
    for update in range(_UPDATES + 1):
        inverse = Inverse(gram, np.zeros(0), prior.dense, prior.precision, _ROUNDING)
        mode = fit.theta - inverse(Landscape(phi, prior.precision).slope(here, fit.theta))
        better = prior.updated(mode, inverse.variance, ceiling)
        if update == _UPDATES or np.abs(np.log(better.precision / prior.precision)).max() < 0.1:
            break
        prior = better
    freedom = float(np.sum(np.clip(1 - prior.precision * inverse.variance, 0, 1)))
    return replace(fit, prior=prior), inverse, freedom


def _against_a_constant(
    here: Expansion, theta: np.ndarray, step: np.ndarray
) -> tuple[float, float]:
    """The best constant by the expansion, and how much lower the loss is at theta + `step`."""
    level = float((here.gram[0] @ theta - here.gradient[0]) / here.gram[0, 0])
    flat = level * np.eye(1, theta.size)[0] - theta
    return level, here.moved(flat).loss - here.moved(step).loss
