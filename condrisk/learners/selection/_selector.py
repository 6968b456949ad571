"""One regression by any learner, in two steps: choose on a sample, and finish on every row."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import MEMORY, namespace
from condrisk._progress import report
from condrisk.learners._contracts import CandidateScore, Learner
from condrisk.learners.data._dataset import Dataset, InMemory, Sampled
from condrisk.learners.data._rows import Rows, Scaler
from condrisk.learners.features._base import Basis
from condrisk.learners.forms._composite import Sum
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Units
from condrisk.learners.neural._losses import Custom
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.neural._network import Network
from condrisk.learners.selection._blend import Blend, CrossFit
from condrisk.learners.selection._candidates import Candidate
from condrisk.learners.selection._search import FEWEST_TO_SEARCH, search
from condrisk.learners.selection._search_state import best_constant
from condrisk.learners.selection._stacking import ADMISSION
from condrisk.learners.solvers._scoring import FittedForm, Scoring

_SEARCH_ROWS, _BASIS_ROWS = 160_000, 50_000
_MOST_ROUNDS, _MOST_LINEAR_ROUNDS = 4, 12
_ROUNDS_WITHOUT_A_SEARCH = 8
_PICK = 0.5  # of the log-likelihood that picking an input can gain by chance
_PROMISING = 0.8
_NET_FOLDS = 3


@dataclass(frozen=True)
class Choice:
    """What a sample chose. `spare` is a basis that it found no use for, and that all rows may."""

    fit: CrossFit
    spare: FittedForm | None = None


@dataclass(frozen=True)
class Selector:
    """Fits the regressions of the staged method and of the default mean.

    Attributes
    ----------
    learner : Learner or None
        The user's, or None to search among each regression's own candidates.
    rng : Generator
    memory : int
        The bytes that may be spent on keeping a basis's features.
    familiar : frozenset of str, optional
        As in `Search`.
    offset : float
        As in `Rows.keys`. By default it is drawn, once, so that all regressions share their folds.
    """

    learner: Learner | None
    rng: np.random.Generator
    memory: int = MEMORY
    familiar: frozenset[str] | None = None
    offset: float = -1.0

    def __post_init__(self) -> None:
        if self.offset < 0:
            vars(self)["offset"] = self.rng.random()

    @property
    def trains_nets(self) -> bool:
        return isinstance(self.learner, MLP)

    def regressions(self, data: Dataset[Rows]) -> Sampled[Regression]:
        """The mean of the losses, with the sample and the precision that suit the learner.

        A search makes thousands of short passes over its sample, and waits for each. So that is
        read to the host, and only the passes over every row stay on a device.
        """
        if isinstance(self.learner, Basis):
            return Regression.sampled(data, _BASIS_ROWS, self.offset, 64)
        if self.learner is not None:
            return Regression.sampled(data, sys.maxsize, self.offset, 32)
        found = Regression.sampled(data, _SEARCH_ROWS, self.offset, 32)
        return replace(found, sample=found.sample.to_host())

    def choose(
        self, sample: Regression, candidates: Sequence[Candidate], start: Blend | None = None
    ) -> Choice:
        """Fit the sample. A form that is in `start` under the same name resumes from there."""
        if start is not None and start.inputs != sample.d:
            start = None
        if sample.n >= FEWEST_TO_SEARCH and sample.d and isinstance(self.learner, MLP):
            return Choice(self._nets(self.learner, sample, start))
        if sample.n >= FEWEST_TO_SEARCH and sample.d and isinstance(self.learner, Basis):
            form = self._basis(self.learner, sample, start)
            fit = self.if_significant(Sampled.of(sample), form)
            return Choice(fit, form if fit.blend.constant else None)
        sample = sample.to_host()
        blend = search(sample, candidates, self.rng, start, self.familiar)
        scorings = [Scoring(form, sample) for form in blend.forms]
        for scoring in scorings * (1 if blend.trials else _ROUNDS_WITHOUT_A_SEARCH):
            scoring.round()
        return Choice(CrossFit.of(blend, scorings, InMemory.of(sample)))

    def finish(self, data: Sampled[Regression], choice: Choice) -> CrossFit:
        """Refit what was chosen on every row, perhaps under other weights or another target."""
        blend = choice.fit.blend
        report("fitting every row")
        if choice.spare is not None:
            return self.if_significant(data, choice.spare)
        if not blend.forms:  # nets are too slow to train again
            return choice.fit
        scorings = [
            Scoring(form, data.sample, data.whole, memory=self.memory).settle(
                _MOST_LINEAR_ROUNDS if form.linear else _MOST_ROUNDS
            )
            for form in blend.forms
        ]
        return CrossFit.of(blend, scorings, data.whole)

    def if_significant(self, data: Sampled[Regression], form: FittedForm) -> CrossFit:
        """Fit a linear `form` on every row, and keep it only if it beats a constant.

        Its log marginal likelihood must lead by more than a search among the inputs explains.
        """
        level, d = best_constant(data.sample), data.sample.d
        for _ in range(2):
            start = replace(form, theta=level * np.eye(1, form.theta.size)[0])
            scoring = Scoring(start, data.sample, data.whole, memory=self.memory)
            flat = scoring.totals
            step = -flat.gradient[0] / flat.curvature
            if abs(step) < 0.02:
                break
            if abs(step) < 0.2:  # Newton's step then leaves about 0.02, and costs no pass
                level += float(step)
                continue
            # The sample knew too little even of the constant, as of a rare event's chance.
            constant = Scoring(FittedForm.constant(level), data.sample, data.whole)
            level = float(constant.settle(_MOST_LINEAR_ROUNDS, 0.01).fit.theta[0])
        # The best few of many inputs look better than they are.
        chosen = min(d, _slopes(form)) or d
        needed = ADMISSION + np.log(d) + _PICK * chosen * np.log(d / chosen)
        # What cannot win is dropped before it costs a second pass over the rows.
        lead = scoring.promise() + step * flat.gradient[0] / 2 / scoring.dispersion
        if lead > _PROMISING * needed:
            scoring.settle(_MOST_LINEAR_ROUNDS)
            gain = flat.loss + step * flat.gradient[0] / 2 - scoring.totals.loss
            lead = gain / scoring.dispersion - scoring.occam_penalty
        won = bool(lead > needed)
        trials = (
            CandidateScore("constant", float(not won), lead if won else 0.0, 0),
            CandidateScore(form.name, float(won), 0.0 if won else -lead, scoring.rounds),
        )
        blend = replace(Blend.flat(level + step, d), trials=trials)
        return CrossFit.of(blend, [scoring], data.whole) if won else CrossFit(blend)

    def _basis(self, basis: Basis, sample: Regression, start: Blend | None) -> FittedForm:
        """The basis as a form: drawn for the sample, or with the units that `start` has."""
        name, layer = type(basis).__name__, basis._layer(_as_rows(sample), self.rng)
        term = Sum((Affine(0), Units(layer, layer(sample.sample()).mean(axis=0))))
        fresh = FittedForm(name, term, np.zeros(term.size), term.prior())
        return next((form for form in (start.forms if start else ()) if form.name == name), fresh)

    def _nets(self, spec: MLP, problem: Regression, start: Blend | None) -> CrossFit:
        """A net for each fold, trained on the others. Their mean is the fit."""
        from condrisk.learners.neural._training import train

        xp, objective = namespace(problem.Z), problem.objective
        loss = Custom(
            lambda f, target: objective(f, target[:, 0])[0],
            lambda f, target: objective(f, target[:, 0])[1],
        )
        earlier = [part for part in (start.parts if start else ()) if isinstance(part, Network)]
        nets, folds = [], problem.folds(_NET_FOLDS)
        for k in range(_NET_FOLDS):
            held = folds.get(k, slice(0)) if len(folds) > 1 else slice(0)
            rest = problem.take(np.delete(np.arange(problem.n), held))
            target = xp.astype(rest.target, xp.float64)[:, None]
            resumed = earlier[k] if k < len(earlier) else None
            nets.append(
                train(spec, _as_rows(rest), target, loss, "auto", self.rng, start=resumed)[0]
            )
        blend = Blend(tuple(nets), np.full(_NET_FOLDS, 1 / _NET_FOLDS), problem.d)
        return CrossFit.of(blend, (), InMemory.of(problem))


def _as_rows(problem: Regression) -> Rows:
    xp, d = namespace(problem.Z), problem.d
    weights = xp.astype(problem.weights, xp.float64)
    return Rows(problem.Z, Scaler.identity(d), weights / xp.mean(weights), problem.groups)


def _slopes(form: FittedForm) -> int:
    terms = form.term.terms if isinstance(form.term, Sum) else ()
    return sum(term.d for term in terms if isinstance(term, Affine))
