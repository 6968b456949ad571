"""One way to fit a function to an objective, whichever learner supplies its form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, namespace, to_host
from condrisk.learners._contracts import Learner
from condrisk.learners._rows import Rows, Scaler
from condrisk.learners.adaptive._candidates import Candidate, Field
from condrisk.learners.adaptive._composite import Sum
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import FEWEST_TO_RACE, Blend, polish, race
from condrisk.learners.adaptive._scoring import Fit
from condrisk.learners.adaptive._terms import Affine, Units
from condrisk.learners.features._base import Basis
from condrisk.learners.neural._losses import Custom
from condrisk.learners.neural._mlp import MLP

_NET_FOLDS = 3


@dataclass(frozen=True)
class Fitter:
    """`learner` is the user's, or None to choose among each stage's own candidates.

    `familiar` is as in `Field`.
    """

    learner: Learner | None
    rng: np.random.Generator
    familiar: frozenset[str] | None = None

    def choose(
        self, problem: Problem, candidates: Sequence[Candidate], start: Blend | None = None
    ) -> tuple[Blend, np.ndarray]:
        """A fit on all the rows, and its out-of-fold predictions."""
        if start is not None and start.inputs != problem.d:
            start = None
        if isinstance(self.learner, MLP) and problem.n >= FEWEST_TO_RACE and problem.d:
            return self._cross_fit(self.learner, problem, start)
        if isinstance(self.learner, Basis) and problem.n >= FEWEST_TO_RACE:
            candidates = (self.basis,)
        return polish(problem, race(problem, candidates, self.rng, start, self.familiar), rounds=1)

    def refine(
        self, problem: Problem, blend: Blend, predictions: np.ndarray
    ) -> tuple[Blend, np.ndarray]:
        """The same structure under better weights or targets. Nets are too slow to redo."""
        if all(isinstance(part, Fit) for part in blend.parts):
            return polish(problem, blend)
        return blend, predictions

    def basis(self, field: Field) -> Fit:
        """The learner, which must be a basis, as a candidate."""
        assert isinstance(self.learner, Basis)
        layer = self.learner._layer(_as_rows(field.problem), self.rng)
        term = Sum((Affine(0), Units(layer, layer(field.sample).mean(axis=0))))
        theta = field.level * np.eye(1, term.size)[0]
        return Fit(type(self.learner).__name__, term, theta, term.prior())

    def _cross_fit(
        self, spec: MLP, problem: Problem, start: Blend | None
    ) -> tuple[Blend, np.ndarray]:
        """A net for each fold, trained on the others. Their mean is the fit."""
        from condrisk.learners.neural._network import Network
        from condrisk.learners.neural._training import train

        xp, objective = namespace(problem.Z), problem.objective
        loss = Custom(
            lambda f, target: objective(f, target[:, 0])[0],
            lambda f, target: objective(f, target[:, 0])[1],
        )
        earlier = [part for part in (start.parts if start else ()) if isinstance(part, Network)]
        nets, predictions = [], np.zeros(problem.n)
        for k, fold in enumerate(problem.folds(_NET_FOLDS)):
            rest = problem.take(np.delete(np.arange(problem.n), fold))
            target: Array = xp.astype(rest.target, xp.float64)[:, None]
            resumed = earlier[k] if k < len(earlier) else None
            net, _ = train(spec, _as_rows(rest), target, loss, "auto", self.rng, start=resumed)
            nets.append(net)
            predictions[fold] = to_host(net(xp.astype(problem.Z[fold, :], xp.float64)))[:, 0]
        return Blend(tuple(nets), np.full(len(nets), 1 / len(nets)), problem.d), predictions


def _as_rows(problem: Problem) -> Rows:
    xp, d = namespace(problem.Z), problem.d
    weights = xp.astype(problem.weights, xp.float64)
    identity = Scaler(np.arange(d), np.zeros(d), np.ones(d), d)
    return Rows(problem.Z, identity, weights / xp.mean(weights), problem.groups)
