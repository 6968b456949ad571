"""A mean or a quantile from any learner: the one place that knows which solver fits which."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, take_rows, to_host
from condrisk.errors import InputError
from condrisk.learners._contracts import Journal, Learner, SolverReport, Surface, Trial
from condrisk.learners._degenerate import exact_plane
from condrisk.learners._rows import Rows, moments
from condrisk.learners._surfaces import Flat, Reading, Stack
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import FEWEST_TO_RACE, Blend
from condrisk.learners.features import ELM, Linear, Spline
from condrisk.learners.features._base import Basis
from condrisk.learners.neural._losses import HuberQuantile, Loss, Pinball, Squared
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.neural._network import Network
from condrisk.learners.solvers._blocks import MEMORY
from condrisk.learners.solvers._quantile import fit_quantile
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import fit_ridge
from condrisk.learners.staged._fit import fit_staged
from condrisk.learners.staged._location_scale import fit_mean
from condrisk.learners.tails import EmpiricalTail


@dataclass(frozen=True)
class Fitting:
    """Settings for fits on `rows`. A `learner` of None means "auto". Targets are standardised."""

    rows: Rows
    learner: Learner | None
    rng: np.random.Generator
    journal: Journal
    penalty: float | str = "auto"
    solver: str = "auto"
    memory: int = MEMORY

    def mean(self, name: str, Y: Array, start: Surface | None = None) -> Surface:
        """The conditional mean of each column of Y, (n, k). `name` is for the journal."""
        rows, learner = self.rows, self.learner
        if not rows.d or not bool(rows.xp.any(Y != Y[:1, :])):
            return Flat(moments(Y, rows.weights)[0])
        if isinstance(learner, Basis):
            layer = start.layer if isinstance(start, Readout) else learner._layer(rows, self.rng)
            readout, report = fit_ridge(layer, rows, Y, self.penalty, memory=self.memory)
            return self._reported(name, readout, report)
        if self.penalty == "auto" and (plane := exact_plane(rows, Y)) is not None:
            return plane
        if isinstance(learner, MLP):
            return self._net(name, learner, Y, Squared(), start)
        if self.penalty != "auto":
            return self._best_basis(name, Y, lambda f, T: f.mean(name, T), lambda r: r * r)
        k = Y.shape[1]
        if k == 1:
            order = rows.shuffled(self.rng)
            earlier = start if isinstance(start, Blend) else None
            blend = fit_mean(Problem.of(rows, Y[:, 0], order), Fitter(None, self.rng), earlier)
            self.journal.trials[name] = blend.trials
            return blend
        starts = start.parts if isinstance(start, Stack) else (None,) * k
        return Stack(tuple(self.mean(f"{name} {j}", Y[:, j : j + 1], starts[j]) for j in range(k)))

    def quantile(self, name: str, y: Array, level: float, start: Surface | None = None) -> Surface:
        """The conditional quantile of y, (n,)."""
        rows, learner = self.rows, self.learner
        if isinstance(learner, MLP) and self.solver not in ("auto", "adam"):
            raise InputError(f"an MLP is trained by solver='adam'; got solver={self.solver!r}")
        if not rows.d or not bool(rows.xp.any(y != y[0])):
            weights = None if rows.weights is None else to_host(rows.weights)
            return Flat(np.array([EmpiricalTail().fit(y, weights).value_at_risk(level)]))
        if isinstance(learner, Basis):
            warm = start if isinstance(start, Readout) else None
            layer = warm.layer if warm else learner._layer(rows, self.rng)
            settings = (level, self.penalty, self.solver, self.rng)
            readout, report = fit_quantile(
                layer, rows, y, *settings, start=warm, memory=self.memory
            )
            return self._reported(name, readout, report)
        if self.penalty == "auto" and (plane := exact_plane(rows, y[:, None])) is not None:
            return plane
        if isinstance(learner, MLP):
            loss = Pinball(level) if learner.quantile_loss == "pinball" else HuberQuantile(level)
            return self._net(name, learner, y[:, None], loss, start)
        if self.penalty != "auto" or self.solver != "auto":
            return self._best_basis(
                name,
                y[:, None],
                lambda f, T: f.quantile(name, T[:, 0], level),
                lambda r: np.maximum(level * r, (level - 1) * r),
            )
        # The staged method models the upper tail, so a low quantile is read from the mirror image.
        sign = 1.0 if level >= 0.5 else -1.0
        earlier = start.model if isinstance(start, Reading) and start.sign == sign else None
        model = fit_staged(rows, sign * y, Fitter(None, self.rng), None, self.journal, earlier)
        return Reading(model, "var", max(level, 1 - level), sign)

    def _reported(self, name: str, surface: Surface, report: SolverReport) -> Surface:
        self.journal.reports[name] = report
        return surface

    def _net(self, name: str, spec: MLP, Y: Array, loss: Loss, start: Surface | None) -> Surface:
        from condrisk.learners.neural._training import train

        earlier = start if isinstance(start, Network) else None
        net, report = train(spec, self.rows, Y, loss, self.penalty, self.rng, start=earlier)
        return self._reported(name, net, report)

    def _best_basis(
        self,
        name: str,
        Y: Array,
        fit: Callable[["Fitting", Array], Surface],
        loss: Callable[[np.ndarray], np.ndarray],
    ) -> Surface:
        """A given penalty or solver belongs to a readout, so "auto" then picks among bases."""
        kept, held = self.rows.split(0.2, self.rng)
        if self.rows.n < FEWEST_TO_RACE or not held.size:
            return fit(replace(self, learner=Linear()), Y)
        train, judge = self.rows.take(kept), self.rows.take(held)
        weights = None if judge.weights is None else to_host(judge.weights)
        bases, losses = (Linear(), Spline(), ELM()), []
        for basis in bases:
            trial = replace(self, rows=train, learner=basis, journal=Journal())
            residuals = take_rows(Y, held) - fit(trial, take_rows(Y, kept))(judge.block())
            losses.append(np.average(loss(to_host(residuals)).sum(axis=1), weights=weights))
        best = int(np.argmin(losses))
        deficits = held.size / 2 * np.log((np.array(losses) + 1e-300) / (losses[best] + 1e-300))
        self.journal.trials[name] = tuple(
            Trial(type(basis).__name__, float(k == best), float(deficits[k]), 1)
            for k, basis in enumerate(bases)
        )
        return fit(replace(self, learner=bases[best]), Y)
