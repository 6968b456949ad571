"""A mixture of experts by the EM algorithm, each step of which is a few weighted regressions.

Dempster, Laird and Rubin, "Maximum likelihood from incomplete data via the EM algorithm"; Jacobs,
Jordan, Nowlan and Hinton, "Adaptive mixtures of local experts".
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import stdtrit

from condrisk._backend import dot
from condrisk.errors import TailWarning
from condrisk.learners.data._dataset import Sampled
from condrisk.learners.forms._objectives import LogOdds, LogScale, Mean, Objective
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.mixture._model import LEVELS, Mixture, PartLaw, parts_of
from condrisk.learners.methods.staged._cascade import Cascade, Stage
from condrisk.learners.methods.staged._location_scale import Estimate, scale_of
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import (
    GENERAL,
    PART,
    PART_SCALE,
    SIMPLE,
    gently_additive,
)
from condrisk.learners.selection._search_state import Search
from condrisk.learners.selection._selector import Choice, Selector
from condrisk.learners.solvers._scoring import Scoring
from condrisk.learners.tails._queries import ask, fit_tail

_DEGREES_OF_FREEDOM = 8.0
_LEAST_RESPONSIBILITY = 1e-3
_FEWEST_ROWS = 10
_ROUGH_STEPS = 6
_LEAST_LOG_SCALE = -9.0
_MOST_TAIL_ROWS = 50_000

Regress: TypeAlias = Callable[[str, Sampled[Regression], Estimate | None], Choice]
"""Fits the regression of that name, given its last estimate if there is one."""


class EmptyPartError(Exception):
    """A part has lost nearly all its rows."""


@dataclass(frozen=True)
class _Assigned:
    """Rows, with each one's chance of being of each part and its weight in that part's location."""

    problem: Regression
    responsibilities: np.ndarray
    precisions: np.ndarray
    log_likelihood: float = 0.0
    residuals: np.ndarray | None = None

    @property
    def n(self) -> int:
        return self.problem.n

    def regression(
        self, target: np.ndarray, weights: np.ndarray, objective: Objective
    ) -> Regression:
        problem = self.problem.with_target(target, objective)
        kept = np.flatnonzero(weights > _LEAST_RESPONSIBILITY * np.max(weights, initial=0.0))
        problem = problem.with_weights(self.problem.w * weights)
        return problem.take(kept) if kept.size < problem.n / 2 else problem


@dataclass(frozen=True)
class Experts:
    """A mixture's functions, in the order of its outputs."""

    estimates: tuple[Estimate, ...]

    def assign(self, problem: Regression) -> _Assigned:
        """The E-step. Each part is taken to be Student's, so that no far row can sway it."""
        about, nu = self.estimates[0].subtracted(problem), _DEGREES_OF_FREEDOM
        outputs = [np.zeros(problem.n), *(each.values(about) for each in self.estimates[1:])]
        chances, locations, scales = map(np.array, parts_of(np.array(outputs).T))
        z = (about.y - locations) / scales
        spread = 1 + z * z / nu
        densities = chances / scales * spread ** (-(nu + 1) / 2) + 1e-300
        total = densities.sum(axis=0)
        likelihood = dot(problem.w, np.log(total))
        return _Assigned(
            problem, densities / total, densities / total / (spread * scales**2), likelihood, z
        )

    def model(self, laws: Sequence[PartLaw]) -> Mixture:
        return Mixture(Cascade(tuple(each.stage for each in self.estimates)), tuple(laws))

    def with_student_laws(self) -> Mixture:
        law = PartLaw(stdtrit(_DEGREES_OF_FREEDOM, LEVELS))
        return self.model([law] * ((len(self.estimates) + 1) // 3))

    def with_fitted_laws(self, sample: Regression) -> Mixture | None:
        """Each part with the default tail of its own residuals; None if one has an infinite ES."""
        rows, laws = self.assign(sample[: min(sample.n, _MOST_TAIL_ROWS)]), []
        assert rows.residuals is not None
        for z, belongs in zip(rows.residuals, rows.responsibilities, strict=True):
            kept = belongs > _LEAST_RESPONSIBILITY
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TailWarning)
                tail = fit_tail(None, z[kept], (rows.problem.w * belongs)[kept])
                quantiles = np.maximum.accumulate([ask(tail, "var", p) for p in LEVELS.tolist()])
                if not np.isfinite(ask(tail, "es", 0.99)):
                    return None
            laws.append(PartLaw(quantiles + 1e-6 * np.arange(LEVELS.size)))  # no ties
        return self.model(laws)


def maximise(
    rows: Sampled[_Assigned], location: Stage, last: Sequence[Estimate | None], regress: Regress
) -> Experts:
    """The M-step. `location` says how the first part's location is given to the other functions."""
    if rows.sample.responsibilities.sum(axis=1).min() < _FEWEST_ROWS:
        raise EmptyPartError
    estimates: list[Estimate] = []

    def fit(name: str, data: Sampled[Regression], low: float = -np.inf) -> Estimate:
        choice = regress(name, data, last[len(estimates)])
        stage = Stage(name, choice.fit.blend, 0.0, 0.0, low, -low)
        if np.isfinite(low) and choice.fit.extent is not None:
            bounded = scale_of(choice, 0.0, data.sample).stage
            stage = replace(stage, low=max(bounded.low, low), high=max(bounded.high, low))
        elif np.isfinite(low) and (before := last[len(estimates)]) is not None:
            stage = replace(before.stage, blend=stage.blend)
        estimates.append(Estimate(stage, choice))
        return estimates[-1]

    first = fit("part 1 location", rows.map(partial(_for_location, 0)))
    fed = replace(first.stage, centre=location.centre, spread=location.spread)
    estimates[0] = first = replace(first, stage=fed)
    rows = rows.map(partial(_about, first))
    for k in range(len(rows.sample.responsibilities)):
        shift = fit(f"part {k + 1} location", rows.map(partial(_for_location, k))) if k else None
        fit(f"part {k + 1} scale", rows.map(partial(_for_scale, k, shift)), _LEAST_LOG_SCALE)
        if k:
            fit(f"part {k + 1} odds", rows.map(partial(_for_odds, k)))
    return Experts(tuple(estimates))


def rough_experts(
    sample: Regression, location: Stage, responsibilities: np.ndarray, rng: np.random.Generator
) -> tuple[Experts, float]:
    """A few steps with simple forms, from a staged fit's `location`; and their log-likelihood."""

    def regress(name: str, data: Sampled[Regression], last: Estimate | None) -> Choice:
        blend = location.blend if last is None else last.stage.blend
        if last is None and (name != "part 1 location" or blend.constant):
            search = Search(data.sample, rng)
            form = gently_additive(search)
            form = replace(form, theta=search.level * np.eye(1, form.theta.size)[0])
            blend = Blend((form,), np.ones(1), data.sample.d)
        forms = (Scoring(form, data.sample).settle(1 if last else 2).fit for form in blend.forms)
        return Choice(CrossFit(replace(blend, parts=tuple(forms))))

    rows = _Assigned(sample, responsibilities, responsibilities)
    last: Sequence[Estimate | None] = (None,) * (3 * len(responsibilities) - 1)
    for _ in range(_ROUGH_STEPS):
        experts = maximise(Sampled.of(rows), location, last, regress)
        rows, last = experts.assign(sample), experts.estimates
    return experts, rows.log_likelihood


def fit_mixture(data: Sampled[Regression], rough: Experts, selector: Selector) -> Mixture | None:
    """One step that chooses each function's form on the sample, and one on every row."""
    location = rough.estimates[0].stage
    familiar = frozenset({"constant", "additive", *(form.name for form in location.blend.forms)})

    def choose(name: str, rows: Sampled[Regression], last: Estimate | None) -> Choice:
        lists = {"part 1 location": GENERAL, "part 1 scale": PART_SCALE}
        candidates = lists.get(name, SIMPLE if name.endswith("scale") else PART)
        return replace(selector, familiar=familiar).choose(rows.sample, candidates)

    def finish(name: str, rows: Sampled[Regression], last: Estimate | None) -> Choice:
        assert last is not None
        return Choice(selector.finish(rows, last.choice))

    try:
        chosen = maximise(Sampled.of(rough.assign(data.sample)), location, rough.estimates, choose)
        experts = maximise(data.map(chosen.assign), location, chosen.estimates, finish)
    except EmptyPartError:
        return None
    return experts.with_fitted_laws(data.sample)


def _about(location: Estimate, rows: _Assigned) -> _Assigned:
    return replace(rows, problem=location.subtracted(rows.problem))


def _for_location(k: int, rows: _Assigned) -> Regression:
    return rows.regression(rows.problem.y, rows.precisions[k], Mean())


def _for_scale(k: int, shift: Estimate | None, rows: _Assigned) -> Regression:
    residuals = rows.problem.y - (0.0 if shift is None else shift.values(rows.problem))
    return rows.regression(residuals, rows.responsibilities[k], LogScale(_DEGREES_OF_FREEDOM))


def _for_odds(k: int, rows: _Assigned) -> Regression:
    among = rows.responsibilities[: k + 1].sum(axis=0) + 1e-300
    return rows.regression(rows.responsibilities[k] / among, among, LogOdds())
