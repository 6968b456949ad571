"""The steps in order: a pilot, the weights, the check, the candidates, and the choice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from condrisk._progress import report
from condrisk.learners._contracts import CandidateScore, Learner, SolverReport, Surface
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.methods.differential._agreement import ALARM, DOUBT, disagreement
from condrisk.learners.methods.differential._layers import (
    basis_layers,
    default_layers,
    default_net,
    trained_layer,
)
from condrisk.learners.methods.differential._least_squares import Equations
from condrisk.learners.methods.differential._sample import Sample, Trust
from condrisk.learners.neural._mlp import MLP
from condrisk.learners.selection._blend import Blend

_PLAIN = "without derivatives"
_PERHAPS, _CLEARLY = 1.0, 2.0  # standard errors
_FAR, _BEYOND_OVERFITTING = 1.25, 25.0  # ratios of mean squared errors
_SMALLEST_SHARE = 0.02
_PILOT_ROWS, _CHECKED_ROWS = 4_000, 20_000


@dataclass(frozen=True)
class Outcome:
    """A fit, or None where the one without derivatives stands. `gap` is their `disagreement`."""

    surface: Surface | None
    gap: float = 0.0
    trials: tuple[CandidateScore, ...] = ()
    report: SolverReport | None = None


class _Verdict(NamedTuple):
    """Whether the values cast doubt on the derivatives, and the gap if it is beyond doubt."""

    doubted: bool
    gap: float


@dataclass(frozen=True)
class _Candidate:
    """A layer, its penalty, and its residuals on the held-out fold."""

    equations: Equations
    penalty: float
    residuals: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class DifferentialMethod:
    """Fits one target. `learner` is None for "auto"; the rest are the caller's settings."""

    sample: Sample
    learner: Learner | None
    penalty: float | str
    rng: np.random.Generator
    memory: int

    def fit(self, plain: Surface, fit_plain: Callable[[Rows], Surface]) -> Outcome:
        """`plain` is the fit to the values of all rows, and `fit_plain` makes one on others."""
        sample = self.sample
        report("weighing the derivatives")
        layers = default_layers(sample, self.rng)
        pilot = self._on(sample.about(_PILOT_ROWS))._pilot(layers)
        trust = Trust.of(sample, pilot)
        rival, training = fit_plain(sample[sample.folds > 0].rows()), None
        if self.learner is None:
            rival = self._fairer(plain, rival)
            tried = self._tried(layers, trust) | self._net(None, trust)[0]
            doubted, gap = self._verdict(tried, trust, rival)
        else:
            few = sample.about(_CHECKED_ROWS)
            doubted, gap = self._on(few)._checked(layers, trust[few], rival)
        if gap:
            return Outcome(None, gap)
        if isinstance(self.learner, MLP):
            tried, training = self._net(self.learner, trust, self.penalty)
        elif isinstance(self.learner, Basis):
            layers = basis_layers(self.learner, sample, self.rng)
            tried = self._tried(layers, trust, self.penalty)
            # A basis that cannot follow the surface would serve the quiet rows at the cost of the
            # rest, and its slopes at the cost of its values.
            if (shortfall := self._shortfall(tried, trust, pilot)) > _PERHAPS:
                trust, doubted = trust.alike(), doubted or shortfall > _CLEARLY
                tried = self._tried(layers, trust, self.penalty)
        elif self.penalty != "auto":
            layers = {name: each.equations.layer for name, each in tried.items()}
            tried = self._tried(layers, trust, self.penalty)
        return self._chosen(tried, trust, plain, rival, training, doubted)

    def _on(self, rows: np.ndarray) -> "DifferentialMethod":
        return replace(self, sample=self.sample[rows])

    def _fairer(self, plain: Surface, rival: Surface) -> Surface:
        """The search on all rows may have found a form that the one on fewer missed.

        Overfitting by the default cannot explain so wide a lead, so it then stands for itself.
        """
        held = self.sample[self.sample.folds == 0]
        own, other = (held.mean((held.y - each(held.Z)[:, 0]) ** 2) for each in (plain, rival))
        return plain if _BEYOND_OVERFITTING * own < other else rival

    def _pilot(self, layers: dict[str, HiddenLayer]) -> Surface:
        even = Trust.even(self.sample)
        best = self._best(self._tried(layers, even), even)
        return best.equations.solved(best.penalty)

    def _checked(self, layers: dict[str, HiddenLayer], trust: Trust, rival: Surface) -> _Verdict:
        """By the default's layers, since a learner's bias is no fault of the derivatives.

        The net is dear, so it is trained only to confirm an alarm.
        """
        tried = self._tried(layers, trust)
        if not (verdict := self._verdict(tried, trust, rival)).gap:
            return verdict
        return self._verdict(tried | self._net(None, trust)[0], trust, rival)

    def _shortfall(self, tried: dict[str, _Candidate], trust: Trust, pilot: Surface) -> float:
        """By how many standard errors the learner's best misses the values more than `pilot`."""
        held, errors = self.sample[self.sample.folds == 0], self._best(tried, trust).residuals[0]
        return held.lead(errors**2 - held.residuals(pilot)[0] ** 2)

    def _tried(
        self, layers: dict[str, HiddenLayer], trust: Trust, penalty: float | str = "auto"
    ) -> dict[str, _Candidate]:
        held, tried = self.sample[self.sample.folds == 0], {}
        for name, layer in layers.items():
            report(name)
            equations = Equations.of(layer, self.sample, trust, self.memory)
            own = equations.best_penalty(1) if isinstance(penalty, str) else float(penalty)
            tried[name] = _Candidate(equations, own, held.residuals(equations.solved(own, 0)))
        return tried

    def _net(
        self, spec: MLP | None, trust: Trust, penalty: float | str = "auto"
    ) -> tuple[dict[str, _Candidate], SolverReport | None]:
        spec = default_net(self.sample.y.size) if spec is None else spec
        if (trained := trained_layer(spec, self.sample, trust, penalty, self.rng)) is None:
            return {}, None
        return self._tried({"network": trained[0]}, trust, penalty), trained[1]

    def _whitened(self, residuals: list[tuple[np.ndarray, np.ndarray]], trust: Trust) -> np.ndarray:
        held = self.sample.folds == 0
        rows, trust = self.sample[held], trust[held]
        return np.column_stack([trust.whitened(rows, *each) for each in residuals])

    def _best(self, tried: dict[str, _Candidate], trust: Trust) -> _Candidate:
        whitened = self._whitened([each.residuals for each in tried.values()], trust)
        return list(tried.values())[int(np.argmin(np.sum(whitened**2, axis=0)))]

    def _verdict(self, tried: dict[str, _Candidate], trust: Trust, rival: Surface) -> _Verdict:
        gap = partial(disagreement, self._best(tried, trust).equations, self.sample, rival)
        return _Verdict(True, gap(ALARM)) if gap(DOUBT) else _Verdict(False, 0.0)

    def _chosen(
        self,
        tried: dict[str, _Candidate],
        trust: Trust,
        plain: Surface,
        rival: Surface,
        training: SolverReport | None,
        doubted: bool,
    ) -> Outcome:
        """The default blends, and any other learner takes one. Each is solved on every row.

        The values alone choose if the derivatives are `doubted`, or clearly harm the values.
        """
        held = self.sample[self.sample.folds == 0]
        residuals = [*(each.residuals for each in tried.values()), held.residuals(rival)]
        whitened = self._whitened(residuals, trust)
        shares, values = self._shares(whitened), whitened[: held.y.size]
        errors = np.column_stack([each[0] for each in residuals])
        ours, theirs = (errors @ shares) ** 2, errors[:, -1] ** 2
        # A few large errors make a lead uncertain, however large it is.
        far = held.mean(ours) > _FAR * held.mean(theirs)
        if doubted or far or held.lead(ours - theirs) > _CLEARLY:
            shares = self._shares(np.sqrt(held.weights)[:, None] * errors)
        variance = max(float(np.mean((values @ shares) ** 2)), 1e-300)
        deficits = (np.sum(whitened**2, axis=0) - np.sum((whitened @ shares) ** 2)) / variance / 2
        scores = zip([*tried, _PLAIN], shares.tolist(), deficits.tolist(), strict=True)
        trials = tuple(CandidateScore(*score, 1) for score in scores)
        if not shares[:-1].any():
            return Outcome(None, trials=trials)
        parts, penalties = list[Surface](), np.zeros(len(tried))
        for k, each in enumerate(tried.values()):
            if shares[k]:
                auto = self.penalty == "auto"
                penalties[k] = each.equations.best_penalty() if auto else each.penalty
                parts.append(each.equations.solved(penalties[k]))
        parts += [plain] * bool(shares[-1])
        solve = training or SolverReport("ridge", float(penalties[np.argmax(shares[:-1])]))
        blend = Blend(tuple(parts), shares[shares > 0], held.Z.shape[1])
        return Outcome(parts[0] if len(parts) == 1 else blend, 0.0, trials, solve)

    def _shares(self, residuals: np.ndarray) -> np.ndarray:
        """The weights, adding up to 1, that leave the least of these columns."""
        losses = np.sum(residuals**2, axis=0)
        if self.learner is not None or losses.min() < 1e-20:
            return np.eye(losses.size)[np.argmin(losses)]
        # The least |R s|^2 + (1 - sum s)^2 is in proportion to the least on the simplex.
        design = np.vstack([np.linalg.qr(residuals, "r") / np.sqrt(losses.min()), 0 * losses + 1])
        shares = nnls(design, np.eye(len(design))[-1], maxiter=100 * losses.size)[0]
        shares[shares < _SMALLEST_SHARE * shares.sum()] = 0
        return shares / shares.sum()
