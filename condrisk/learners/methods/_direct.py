"""Quantiles fitted directly, at the levels asked for, with a tail on the residuals of each."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners.data._dataset import InMemory, Sampled
from condrisk.learners.forms._objectives import Quantile
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods.staged._cascade import Cascade, InStages, Stage
from condrisk.learners.methods.staged._location_scale import Estimate
from condrisk.learners.methods.staged._shape import quantile_of, smoothed_quantile
from condrisk.learners.methods.staged._tail import fit_residual_tail
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import gently_additive
from condrisk.learners.selection._search_state import Search
from condrisk.learners.selection._selector import Choice, Selector
from condrisk.learners.solvers._scoring import Scoring
from condrisk.learners.tails import Tail
from condrisk.learners.tails._queries import ask


@dataclass(frozen=True)
class Direct(InStages):
    """The outputs are the mean, then the quantile at each of the rising `levels`.

    Any other level is read from the tail of the nearest one below it, or of the first. Running
    maxima keep the levels from crossing. `offsets` take each tail's VaR at its own level to the
    residuals' quantile, which a smooth tail misses beside a jump.
    """

    levels: tuple[float, ...]
    tails: tuple[Tail, ...]
    offsets: np.ndarray

    def read(self, u: Array, measure: str, level: float) -> Array:
        if measure == "mean":
            return u[:, 0]
        xp, own = namespace(u), max(int(np.searchsorted(self.levels, level, side="right")) - 1, 0)

        def at(j: int, level: float) -> Array:
            offset = float(self.offsets[j]) if measure == "var" else 0.0
            return u[:, 1 + j] + ask(self.tails[j], measure, level) + offset

        value = at(own, level)
        if own + 1 < len(self.levels) and level >= self.levels[own]:
            value = xp.minimum(value, at(own + 1, self.levels[own + 1]))
        for j in range(own + (level >= self.levels[own])):
            value = xp.maximum(value, at(j, self.levels[j]))
        return value if measure == "var" else xp.maximum(value, self.read(u, "var", level))


def rough_quantile(
    sample: Regression, level: float, rng: np.random.Generator
) -> tuple[Choice, Quantile]:
    """An additive quantile of a sample, and the smoothed pinball loss that suits its residuals."""
    form = gently_additive(Search(sample, rng))
    form = replace(
        form, theta=quantile_of(sample.y, sample.w, level) * np.eye(1, form.theta.size)[0]
    )
    for _ in range(2):
        residuals = sample.y - CrossFit(Blend((form,), np.ones(1), sample.d)).values(sample)
        residuals -= quantile_of(residuals, sample.w, level) - 1e-5
        objective = pinball_about(residuals, sample.w, level)
        problem = replace(sample, objective=objective)
        scoring = Scoring(form, problem).settle(3)
        form = scoring.fit
    blend = Blend((form,), np.ones(1), sample.d)
    return Choice(CrossFit.of(blend, [scoring], InMemory.of(problem))), objective


def pinball_about(residuals: np.ndarray, weights: np.ndarray, level: float) -> Quantile:
    """The smoothed pinball loss, in the units of residuals about their quantile."""
    excess, unit = smoothed_quantile(residuals, weights, level)
    return replace(unit, width=unit.width * excess, density=unit.density / excess)


def fit_direct(
    data: Sampled[Regression],
    location: Stage,
    rough: dict[float, tuple[Choice, Quantile]],
    selector: Selector,
    repeats: float | None,
) -> Direct:
    """Finish the `rough` quantiles, by rising level, on rows that have `location` as an input."""
    stages, tails, offsets = [location], [], []
    for level, (choice, objective) in rough.items():
        fit = selector.finish(data.map(partial(replace, objective=objective)), choice)
        stages.append(Stage(f"quantile {level:g}", fit.blend, 0.0, 0.0))
        residuals = data.map(Estimate(stages[-1], Choice(fit)).subtracted)
        tails.append(fit_residual_tail(residuals, None, repeats))
        own = quantile_of(residuals.sample.y, residuals.sample.w, level)
        offsets.append(own - ask(tails[-1], "var", level))
    return Direct(Cascade(tuple(stages)), tuple(rough), tuple(tails), np.array(offsets))
