"""The default for VaR and ES: the staged method, unless a rival is better at the levels asked.

Location and scale cannot describe a loss that jumps. So the staged fit meets two rivals, a mixture
and a direct fit of each quantile, on the pinball loss out of fold.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from condrisk._progress import within
from condrisk.errors import TailWarning
from condrisk.learners._contracts import CandidateScore, FitLog
from condrisk.learners._surfaces import RiskModel
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods._direct import fit_direct, rough_quantile
from condrisk.learners.methods._jackknife import out_of_fold
from condrisk.learners.methods.mixture._method import (
    EmptyPartError,
    Experts,
    fit_mixture,
    rough_experts,
)
from condrisk.learners.methods.mixture._start import Clusters, clusters_of
from condrisk.learners.methods.staged._cascade import InStages
from condrisk.learners.methods.staged._location_scale import Estimate
from condrisk.learners.methods.staged._model import Staged
from condrisk.learners.methods.staged._shape import quantile_of
from condrisk.learners.selection._blend import CrossFit
from condrisk.learners.selection._selector import Choice, Selector
from condrisk.learners.solvers._pinball import pinball

_JUDGED_ROWS, _ROUGH_ROWS = 40_000, 10_000
_FEWEST_ROWS, _FEWEST_BREACHES = 500, 20
_FEWEST_STEPS = 2
_THIRD_PART = 25.0  # the log-likelihood that it must add
# In standard errors of the difference in pinball loss.
_HOPELESS, _CLEARLY = 1.5, 1.5
# One Newton step does not quite take a fold out of a quantile fit. This, over the root of the
# number of breaches, is what the direct fit keeps of its lead in sample.
_HEAD_START = 12.0


@dataclass(frozen=True)
class _Judge:
    """The pinball loss on `rows`, relative to that of a constant, summed over `levels`."""

    rows: Regression
    levels: tuple[float, ...]

    @cached_property
    def _units(self) -> list[float]:
        y, w = self.rows.y, self.rows.w
        flat = (pinball(y - quantile_of(y, w, level), level) for level in self.levels)
        return [float(np.average(loss, weights=w)) + 1e-300 for loss in flat]

    def of_quantiles(self, quantiles: list[np.ndarray]) -> np.ndarray:
        each = zip(quantiles, self.levels, self._units, strict=True)
        return self.rows.w * sum(pinball(self.rows.y - q, level) / unit for q, level, unit in each)

    def of_model(self, model: RiskModel, outputs: np.ndarray | None = None) -> np.ndarray:
        outputs = out_of_fold(model.surface, self.rows) if outputs is None else outputs
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TailWarning)
            return self.of_quantiles([model.read(outputs, "var", level) for level in self.levels])

    def lead(self, losses: np.ndarray, others: np.ndarray) -> float:
        """By how many standard errors `losses` are below `others`."""
        gains = others - losses
        if self.rows.groups is not None:
            gains = np.bincount(np.unique(self.rows.groups, return_inverse=True)[1], gains)
        return float(gains.sum() / (np.sqrt(gains.size) * gains.std() + 1e-300))


def best_method(
    staged: Staged, data: Dataset[Rows], levels: tuple[float, ...], selector: Selector, log: FitLog
) -> RiskModel:
    """`staged`, or a rival that beats it. `log` is left with the winner's choices."""
    if data.n < _FEWEST_ROWS:
        return staged
    losses = selector.regressions(data)
    rows = losses.sample[: min(losses.sample.n, _JUDGED_ROWS)]
    # A level that the rows can hardly reach is judged at the nearest that they can.
    judge = _Judge(
        rows, tuple(sorted({min(level, 1 - _FEWEST_BREACHES / rows.n) for level in levels}))
    )
    outputs = out_of_fold(staged.surface, rows)
    models: dict[str, InStages] = {"staged": staged}
    scores, best = {"staged": judge.of_model(staged, outputs)}, "staged"
    z = (rows.y - outputs[:, 0]) * np.exp(-outputs[:, 1])
    starts = _starts(z, rows.w, len(staged.stages) - 2 >= _FEWEST_STEPS)
    # Separate bumps are evidence in themselves. Without them, a mixture must be clearly better.
    apart = any(clusters.apart for clusters in starts)
    needed = 0.0 if apart else _CLEARLY
    few = slice(0, min(rows.n, _ROUGH_ROWS * (1 + apart)))
    with within("mixture"):
        shares = [clusters.responsibilities(z[few]) for clusters in starts]
        experts = _best_start(staged, shares, rows[few], selector)
        if (
            experts is not None
            and judge.lead(judge.of_model(experts.with_student_laws()), scores[best])
            > needed - _HOPELESS
            and (mixture := fit_mixture(losses, experts, selector)) is not None
        ):
            models["mixture"], scores["mixture"] = mixture, judge.of_model(mixture)
            best = "mixture" if judge.lead(scores["mixture"], scores[best]) > needed else best
    with within("direct quantiles"):
        location = Estimate(staged.stages[0], Choice(CrossFit.kept_in(staged.stages[0].blend)))
        inputs = location.fed(rows)
        rough = {level: rough_quantile(inputs, level, selector.rng) for level in judge.levels}
        fitted = ((choice.fit.values(inputs), level) for level, (choice, _) in rough.items())
        direct = judge.of_quantiles([q + quantile_of(rows.y - q, rows.w, p) for q, p in fitted])
        if judge.lead(direct, scores[best]) > _CLEARLY:
            widened = losses.map(location.fed)
            models["direct"] = fit_direct(widened, location.stage, rough, selector, data.repeats())
            scores["direct"] = judge.of_model(models["direct"])
            head_start = _HEAD_START / np.sqrt(rows.n * (1 - judge.levels[-1]))
            if judge.lead(scores["direct"], scores[best]) > _CLEARLY + head_start:
                best = "direct"
    _record(log, models, best, {name: judge.lead(scores[best], s) for name, s in scores.items()})
    return models[best]


def _best_start(
    staged: Staged, starts: list[np.ndarray], rows: Regression, selector: Selector
) -> Experts | None:
    """A rough mixture from each set of responsibilities; the one of more parts if it earns them."""
    found = []
    for responsibilities in starts:
        with suppress(EmptyPartError):
            found.append(rough_experts(rows, staged.stages[0], responsibilities, selector.rng))
    if not found:
        return None
    return found[-1][0] if found[-1][1] > found[0][1] + _THIRD_PART else found[0][0]


def _starts(z: np.ndarray, weights: np.ndarray, shape_moves: bool) -> list[Clusters]:
    """None, unless the residuals `z` have separate bumps or a shape that moves with X."""
    two, three = (clusters_of(z, weights, count) for count in (2, 3))
    if two is None:
        return []
    third = [three] if three and three.log_likelihood > two.log_likelihood + _THIRD_PART else []
    third = [clusters for clusters in third if clusters.apart or shape_moves]
    return [two, *third] if two.apart or shape_moves or third else []


def _record(
    log: FitLog, models: dict[str, InStages], best: str, deficits: dict[str, float]
) -> None:
    if len(models) == 1:
        return
    if best != "staged":
        stages = models[best].stages
        log.trials.clear()
        log.trials.update({stage.name: stage.blend.trials for stage in stages})
    scores = (CandidateScore(name, float(name == best), z, 0) for name, z in deficits.items())
    log.trials["method"] = tuple(scores)
