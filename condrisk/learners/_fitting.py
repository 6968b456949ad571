"""A mean or a quantile from any learner: the one place that knows which solver fits which."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from condrisk._backend import Array, spans, take_rows, to_host
from condrisk._checks import check_choice, check_count, check_number
from condrisk._progress import within
from condrisk.errors import InputError
from condrisk.learners._contracts import Journal, Learner, SolverReport, Surface, Trial
from condrisk.learners._degenerate import exact_plane, repeats
from condrisk.learners._grouped import few_groups, fit_grouped_ridge
from condrisk.learners._rows import Rows, moments
from condrisk.learners._surfaces import Flat, Reading, Stack
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._race import FEWEST_TO_RACE, Blend
from condrisk.learners.features import ELM, RBF, Linear, Spline
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.neural._losses import HuberQuantile, Loss, Pinball, Squared
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.neural._network import Network
from condrisk.learners.solvers._blocks import MEMORY
from condrisk.learners.solvers._cuml import fit_cuml
from condrisk.learners.solvers._quantile import SOLVERS, fit_quantile
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import fit_ridge
from condrisk.learners.staged._fit import fit_staged
from condrisk.learners.staged._location_scale import fit_mean
from condrisk.learners.tails import EmpiricalTail

_BLOCK_ROWS = 1 << 16
_TARGETS_TO_LEARN = 3


@dataclass(frozen=True)
class Solver:
    """The caller's settings for a readout."""

    name: str = "auto"
    tol: float | None = None
    max_iter: int | None = None

    def check(self, learner: Learner | str) -> None:
        check_choice(self.name, "solver", ("auto", *SOLVERS))
        if self.tol is not None:
            check_number(self.tol, "tol", above=0, below=1)
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")
        if not isinstance(learner, MLP):
            return
        if self.name not in ("auto", "adam"):
            raise InputError(f"an MLP is trained by solver='adam'; got solver={self.name!r}")
        for setting, value in (("tol", self.tol), ("max_iter", self.max_iter)):
            if value is not None:
                raise InputError(
                    f"{setting}={value!r} has no part in training an MLP; "
                    "set its own epochs and patience instead"
                )


@dataclass(frozen=True)
class Fitting:
    """Settings for fits on `rows`. A `learner` of None means "auto". Targets are standardised."""

    rows: Rows
    learner: Learner | None
    rng: np.random.Generator
    journal: Journal
    penalty: float | str = "auto"
    solver: Solver = field(default_factory=Solver)
    memory: int = MEMORY

    def mean(self, name: str, Y: Array, start: Surface | None = None) -> Surface:
        """The conditional mean of each column of Y, (n, k). `name` is for the journal."""
        learner = self.learner
        if (plain := self._without_a_search(Y)) is not None:
            return plain
        if isinstance(learner, Basis):
            return self.ridge(name, self._layer(learner, start), Y)
        if isinstance(learner, MLP):
            return self.net(name, learner, Y, Squared(), start)
        if self.penalty != "auto":
            return self._best_basis(name, Y, lambda f, T: f.mean(name, T), lambda r: r * r)
        return self._adaptive_means(name, Y, start)

    def _adaptive_means(self, name: str, Y: Array, start: Surface | None) -> Surface:
        """The columns share their rows, and later ones skip the forms that no earlier one used."""
        k, order = Y.shape[1], self.rows.shuffled(self.rng)
        problem, winners = Problem.of(self.rows, Y[:, 0], order), list[set[str]]()
        parts: list[Surface] = []
        for j, earlier in enumerate(start.parts if isinstance(start, Stack) else (start,) * k):
            column, label = Y[:, j : j + 1], name if k == 1 else f"{name} {j}"
            if k > 1 and (plain := self._without_a_search(column)) is not None:
                parts.append(plain)
                continue
            familiar = frozenset().union(*winners) if len(winners) >= _TARGETS_TO_LEARN else None
            with within(label):
                blend = fit_mean(
                    problem.aimed(to_host(column)[order, 0], problem.objective),
                    Fitter(None, self.rng, familiar),
                    earlier if isinstance(earlier, Blend) else None,
                )
            self.journal.trials[label] = blend.trials
            winners.append({trial.candidate for trial in blend.trials if trial.share})
            parts.append(blend)
        return parts[0] if k == 1 else Stack(tuple(parts))

    def _without_a_search(self, Y: Array) -> Surface | None:
        """The mean of targets that are constant or, for a learner that is no basis, affine."""
        rows = self.rows
        if not rows.d or not bool(rows.xp.any(Y[:1, :] != Y)):
            return Flat(moments(Y, rows.weights)[0])
        searches = self.penalty == "auto" and not isinstance(self.learner, Basis)
        return exact_plane(rows, Y) if searches else None

    def quantile(self, name: str, y: Array, level: float, start: Surface | None = None) -> Surface:
        """The conditional quantile of y, (n,)."""
        rows, learner = self.rows, self.learner
        if not rows.d or not bool(rows.xp.any(y != y[0])):
            return Flat(np.array([EmpiricalTail().fit(y, repeats(rows)).value_at_risk(level)]))
        if isinstance(learner, Basis):
            layer, solver = self._layer(learner, start), self.solver
            fits = isinstance(start, Readout) and start.layer.width == layer.width
            warm = cast(Readout, start) if fits else None
            settings = (level, self.penalty, solver.name, self.rng)
            readout, report = fit_quantile(
                layer,
                rows,
                y,
                *settings,
                start=warm,
                memory=self.memory,
                tol=solver.tol,
                max_iter=solver.max_iter,
            )
            return self._reported(name, readout, report)
        if self.penalty == "auto" and (plane := exact_plane(rows, y[:, None])) is not None:
            return plane
        if isinstance(learner, MLP):
            loss = Pinball(level) if learner.quantile_loss == "pinball" else HuberQuantile(level)
            return self.net(name, learner, y[:, None], loss, start)
        if self.penalty != "auto" or self.solver != Solver():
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

    def ridge(self, name: str, layer: HiddenLayer, Y: Array) -> Surface:
        """The least-squares readout of Y, (n, k), on `layer`."""
        if self.solver.name == "cuml":
            solved = fit_cuml(layer, self.rows, Y, float(self.penalty), self.memory)
            return self._reported(name, *solved)
        if self.penalty == "auto" and few_groups(self.rows, layer):
            return self._reported(name, *fit_grouped_ridge(layer, self.rows, Y, self.memory))
        readout, report = fit_ridge(layer, self.rows, Y, self.penalty, memory=self.memory)
        return self._reported(name, readout, report)

    def net(self, name: str, spec: MLP, Y: Array, loss: Loss, start: Surface | None) -> Surface:
        """A network trained on `loss`."""
        from condrisk.learners.neural._training import train

        earlier = start if isinstance(start, Network) else None
        net, report = train(spec, self.rows, Y, loss, self.penalty, self.rng, start=earlier)
        return self._reported(name, net, report)

    def fitted(self, surface: Surface) -> Array:
        """The surface on the training rows, (n, k)."""
        blocks = (self.rows.block(span) for span in spans(self.rows.n, _BLOCK_ROWS))
        return self.rows.xp.concat([surface(Z) for Z in blocks])

    def _layer(self, basis: Basis, start: Surface | None) -> HiddenLayer:
        """A warm start keeps a full set of random units. Knots belong to the rows at hand."""
        drawn = basis.units if isinstance(basis, ELM | RBF) else None
        if isinstance(start, Readout) and start.layer.units == drawn:
            return start.layer
        return basis._layer(self.rows, self.rng)

    def _reported(self, name: str, surface: Surface, report: SolverReport) -> Surface:
        self.journal.reports[name] = report
        return surface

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
