"""A mean or a quantile from any learner: the one place that knows which solver fits which."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from condrisk._backend import MEMORY, like, to_host
from condrisk._checks import check_choice, check_count, check_number
from condrisk._progress import within
from condrisk.errors import InputError
from condrisk.learners._contracts import CandidateScore, FitLog, Learner, Surface
from condrisk.learners._surfaces import Flat, Reading, RiskModel, Stack
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._survey import Moments
from condrisk.learners.features import ELM, RBF, Linear, Spline
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.methods._default import best_method
from condrisk.learners.methods._degenerate import exact_plane, repeats, varies
from condrisk.learners.methods.staged._location_scale import fit_mean
from condrisk.learners.methods.staged._method import StagedMethod
from condrisk.learners.methods.staged._model import Staged
from condrisk.learners.neural._losses import HuberQuantile, Loss, Pinball, Squared
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.neural._network import Network
from condrisk.learners.selection._blend import Blend
from condrisk.learners.selection._search import FEWEST_TO_SEARCH
from condrisk.learners.selection._selector import Selector
from condrisk.learners.solvers._cuml import fit_cuml
from condrisk.learners.solvers._grouped import few_groups, fit_grouped_ridge
from condrisk.learners.solvers._pinball import pinball
from condrisk.learners.solvers._quantile import SOLVERS, fit_quantile
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import fit_ridge
from condrisk.learners.tails import EmpiricalTail, Tail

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
class Fitter:
    """Fits the mean or a quantile of a dataset's standardised targets.

    Attributes
    ----------
    data : Dataset of Rows
    learner : Learner or None
        None means "auto".
    rng : Generator
    log : FitLog
        Is told how each named fit went.
    penalty, solver, memory
        The caller's settings.
    """

    data: Dataset[Rows]
    learner: Learner | None
    rng: np.random.Generator
    log: FitLog
    penalty: float | str = "auto"
    solver: Solver = field(default_factory=Solver)
    memory: int = MEMORY

    @property
    def rows(self) -> Rows:
        """Every row, for what cannot be done by sums."""
        return self.data.take(np.arange(self.data.n))

    def on(self, step: Callable[[Rows], Rows]) -> Self:
        """The same for the targets that `step` gives."""
        return replace(self, data=self.data.map(step))

    def mean(self, name: str, start: Surface | None = None) -> Surface:
        """The conditional mean of each target."""
        if (plain := self._without_a_search()) is not None:
            return plain
        if isinstance(self.learner, Basis):
            return self.ridge(name, self._layer(self.learner, start))
        if isinstance(self.learner, MLP):
            return self.net(name, self.learner, Squared(), start)
        if self.penalty != "auto":
            return self._best_basis(name, lambda fitter: fitter.mean(name), np.square)
        return self._searched_means(name, start)

    def quantile(self, name: str, level: float, start: Surface | None = None) -> Surface:
        """The conditional quantile of the one target."""
        learner, head = self.learner, self.data.head()
        if not varies(self.data):
            return Flat(head.losses[:1].copy())
        if not head.d:
            law = EmpiricalTail().fit(self.rows.losses, repeats(self.rows))
            return Flat(np.array([law.value_at_risk(level)]))
        if isinstance(learner, Basis):
            return self._quantile_readout(name, self._layer(learner, start), level, start)
        if self.penalty == "auto" and (plane := exact_plane(self.data)) is not None:
            return plane
        if isinstance(learner, MLP):
            loss = Pinball(level) if learner.quantile_loss == "pinball" else HuberQuantile(level)
            return self.net(name, learner, loss, start)
        if self.penalty != "auto" or self.solver != Solver():
            fit = partial(Fitter.quantile, name=name, level=level)
            return self._best_basis(name, fit, partial(pinball, level=level))
        return self._staged_quantile(level, start)

    def staged(
        self, tail: Tail | None, start: RiskModel | None, levels: tuple[float, ...], rivals: bool
    ) -> RiskModel:
        """The staged model of the one target or, with `rivals`, the best at the rising `levels`.

        `tail` is the user's, or None for the default.
        """
        selector = Selector(self.learner, self.rng, self.memory)
        self.log.fold_offset = selector.offset
        model = StagedMethod(selector, tail, self.log).fit(self.data, start)
        if rivals and isinstance(model, Staged):
            return best_method(model, self.data, levels, selector, self.log)
        return model

    def ridge(self, name: str, layer: HiddenLayer) -> Surface:
        """The least-squares readout on `layer`."""
        if self.solver.name == "cuml":
            solved = fit_cuml(layer, self.rows, self.rows.Y, float(self.penalty), self.memory)
        elif (
            self.penalty == "auto"
            and self.data.head().groups is not None
            and few_groups(self.rows, layer)
        ):
            solved = fit_grouped_ridge(layer, self.rows, self.memory)
        else:
            solved = fit_ridge(layer, self.data, self.penalty, memory=self.memory)
        readout, self.log.reports[name] = solved
        return readout

    def net(self, name: str, spec: MLP, loss: Loss, start: Surface | None) -> Surface:
        """A network trained on `loss`."""
        from condrisk.learners.neural._training import train

        rows, earlier = self.rows, start if isinstance(start, Network) else None
        net, self.log.reports[name] = train(
            spec, rows, rows.Y, loss, self.penalty, self.rng, start=earlier
        )
        return net

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each target."""
        found = self.data.total(Moments.of_targets)
        return found.mean, found.deviation

    def _without_a_search(self) -> Surface | None:
        """The mean of targets that are constant or, for a learner that is no basis, affine."""
        if not self.data.head().d or not varies(self.data):
            return Flat(self.moments()[0])
        searches = self.penalty == "auto" and not isinstance(self.learner, Basis)
        return exact_plane(self.data) if searches else None

    def _searched_means(self, name: str, start: Surface | None) -> Surface:
        """Later targets skip the costly forms that no earlier one had a use for."""
        k, winners, parts = self.data.head().Y.shape[1], list[set[str]](), list[Surface]()
        for j, earlier in enumerate(start.parts if isinstance(start, Stack) else (start,) * k):
            one, label = self.on(partial(column, j)), name if k == 1 else f"{name} {j}"
            if k > 1 and (plain := one._without_a_search()) is not None:
                parts.append(plain)
                continue
            familiar = frozenset().union(*winners) if len(winners) >= _TARGETS_TO_LEARN else None
            selector = Selector(None, self.rng, self.memory, familiar)
            with within(label):
                resumed = earlier if isinstance(earlier, Blend) else None
                blend = fit_mean(selector.regressions(one.data), selector, resumed)
            self.log.trials[label] = blend.trials
            winners.append({trial.candidate for trial in blend.trials if trial.share})
            parts.append(blend)
        return parts[0] if k == 1 else Stack(tuple(parts))

    def _staged_quantile(self, level: float, start: Surface | None) -> Reading:
        """The staged method models the upper tail, so a low quantile is read from -y."""
        sign = 1.0 if level >= 0.5 else -1.0
        earlier = start.model if isinstance(start, Reading) and start.sign == sign else None
        model = self.on(partial(_times, sign)).staged(None, earlier, (max(level, 1 - level),), True)
        return Reading(model, "var", max(level, 1 - level), sign)

    def _quantile_readout(
        self, name: str, layer: HiddenLayer, level: float, start: Surface | None
    ) -> Surface:
        solver = self.solver
        warm = start if isinstance(start, Readout) and start.layer.width == layer.width else None
        readout, self.log.reports[name] = fit_quantile(
            layer,
            self.data,
            *(level, self.penalty, solver.name, self.rng),
            start=warm,
            memory=self.memory,
            tol=solver.tol,
            max_iter=solver.max_iter,
        )
        return readout

    def _layer(self, basis: Basis, start: Surface | None) -> HiddenLayer:
        """A warm start keeps a full set of random units. Knots belong to the rows at hand."""
        drawn = basis.units if isinstance(basis, ELM | RBF) else None
        if isinstance(start, Readout) and start.layer.units == drawn:
            return start.layer
        return basis._layer(self.data.head().lead or self.data.sample(), self.rng)

    def _best_basis(
        self,
        name: str,
        fit: Callable[["Fitter"], Surface],
        loss: Callable[[np.ndarray], np.ndarray],
    ) -> Surface:
        """A given penalty or solver belongs to a readout, so "auto" then picks among bases."""
        sample = self.data.sample()
        split = sample.split(0.2, self.rng)
        if sample.n < FEWEST_TO_SEARCH or not split[1].size:
            return fit(replace(self, learner=Linear()))
        train, held = map(sample.take, split)
        weights = None if held.weights is None else to_host(held.weights)
        bases, losses = (Linear(), Spline(), ELM()), []
        for basis in bases:
            trial = fit(replace(self, data=InMemory.of(train), learner=basis, log=FitLog()))
            errors = loss(to_host(held.Y - trial(held.block())))
            losses.append(np.average(errors.sum(axis=1), weights=weights))
        best = int(np.argmin(losses))
        deficits = held.n / 2 * np.log((np.array(losses) + 1e-300) / (losses[best] + 1e-300))
        self.log.trials[name] = tuple(
            CandidateScore(type(basis).__name__, float(k == best), float(deficits[k]), 1)
            for k, basis in enumerate(bases)
        )
        return fit(replace(self, learner=bases[best]))


def column(j: int, rows: Rows) -> Rows:
    return replace(rows, Y=rows.Y[:, j : j + 1])


def standardised(centre: np.ndarray, unit: np.ndarray, rows: Rows) -> Rows:
    Y = rows.Y - like(centre, rows.Y, rows.xp.float64)
    Y /= like(unit, Y)
    return replace(rows, Y=Y)


def _times(factor: float, rows: Rows) -> Rows:
    return replace(rows, Y=factor * rows.Y)
