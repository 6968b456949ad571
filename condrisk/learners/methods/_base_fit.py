"""What is kept of a base fit, so that a refit can repeat its choices and move its functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from condrisk._backend import to_host
from condrisk.learners._contracts import FitLog, Surface
from condrisk.learners._surfaces import Stack
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._composite import Sum
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Units
from condrisk.learners.neural._network import Network
from condrisk.learners.selection._blend import Blend
from condrisk.learners.selection._candidates import additive, delta_gamma
from condrisk.learners.selection._search import search
from condrisk.learners.solvers._lbfgs import Posterior, Preconditioner, descend
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._scoring import FittedForm, Scoring

T = TypeVar("T")

_MOST_STEPS = 25
_NEGLIGIBLE = 0.5  # in units of log-likelihood
_RELATIVE = 1e-5
_LARGEST_MOVE = 0.3
_PROBE_ROWS = 25_000


class CannotFollowError(Exception):
    """The new data does not have the form that the first fit has."""


@dataclass(frozen=True)
class _Anchor:
    """One part at the first fit.

    The posterior is tilted so that the part is exactly at rest there. So the same data gives the
    same model, and a change in the data gives a change in proportion to it, however far the first
    fit was from converging.
    """

    posterior: Posterior
    inverse: Preconditioner
    weight: float


class BaseFit:
    """A first refit, to the base's own data, records. Each later one works on a `replay`.

    Attributes
    ----------
    log : FitLog
        The base fit's.
    exact : bool
        Whether refits work in float64 and to convergence, so that they are smooth in the data.
    doubts : list of str
        Why this refit may not rely on the base.
    """

    def __init__(self, log: FitLog, exact: bool, decisions: list[Any] | None = None) -> None:
        self.log, self.exact, self.recording = log, exact, decisions is None
        self.doubts: list[str] = []
        self._decisions = [] if decisions is None else decisions
        self._position = 0

    def replay(self) -> "BaseFit":
        return BaseFit(self.log, self.exact, self._decisions)

    def decide(self, choose: Callable[[], T]) -> T:
        """What `choose` gave at this point of the recording."""
        if self.recording:
            self._decisions.append(choose())
        self._position += 1
        return self._decisions[self._position - 1]

    def regression(self, data: Dataset[Rows]) -> Regression:
        return Regression.of(data.sample(data.n), bits=64 if self.exact else 32)

    def follow(
        self,
        name: str,
        surface: Surface,
        problem: Regression,
        gain: float = 1.0,
        probe: bool = False,
    ) -> Blend:
        """A function of one output, moved to suit `problem`.

        A readout keeps its penalty, times `gain`. With `probe`, new structure is looked for.
        """
        blend = surface if isinstance(surface, Blend) else Blend((surface,), np.ones(1), problem.d)
        penalty = gain * self.log.reports[name].penalty if name in self.log.reports else 0.0
        fits, before, after = [], np.zeros(problem.n), np.zeros(problem.n)
        for share, part in zip(blend.shares, blend.parts, strict=True):
            fit, old, new = self._moved(_as_form(part), problem, penalty)
            fits.append(fit)
            before += share * old
            after += share * new
        self._check(name, problem, before, after)
        if probe and blend.trials:
            self._probe(name, problem, after)
        return replace(blend, parts=tuple(fits))

    def _moved(
        self, fit: FittedForm, problem: Regression, penalty: float
    ) -> tuple[FittedForm, np.ndarray, np.ndarray]:
        weight = float(problem.w.sum())
        base = self.decide(lambda: _anchor(fit, problem, weight, penalty))
        passes = passes_of(fit.term, problem)
        before = to_host(passes.values(fit.theta))
        if self.recording:
            return fit, before, before
        dispersion = base.posterior.dispersion * weight / base.weight
        theta = descend(
            passes.totals,
            replace(base.posterior, dispersion=dispersion),
            base.inverse,
            fit.theta,
            passes.totals(fit.theta),
            _MOST_STEPS,
            negligible=0.0 if self.exact else _NEGLIGIBLE,
            relative=_RELATIVE,
        ).theta
        return replace(fit, theta=theta), before, to_host(passes.values(theta))

    def _check(self, name: str, problem: Regression, before: np.ndarray, after: np.ndarray) -> None:
        """Doubt a fit that has moved far, or that suits the new rows worse than the first did."""
        weights = problem.w
        losses = problem.objective(after, problem.y)[0]
        mean = float(np.average(losses, weights=weights))
        error = float(np.linalg.norm(weights * (losses - mean)) / weights.sum())
        first_mean, first_error = self.decide(lambda: (mean, error))
        if mean - first_mean > 3 * np.hypot(error, first_error) + 0.01 * abs(first_mean) + 1e-6:
            self.doubts.append(f"the {name} fits the new data worse than it did the first")
        # Targets are standardised and scales are logarithms, so one bound serves both.
        if np.sqrt(np.mean((after - before) ** 2)) > _LARGEST_MOVE * max(1.0, before.std()):
            self.doubts.append(f"the {name} has moved far")

    def _probe(self, name: str, problem: Regression, values: np.ndarray) -> None:
        """Look in the residuals for structure that was not there when the form was chosen."""
        residuals = problem.y - values
        head = problem.with_target(residuals / (residuals.std() or 1.0))[
            : min(problem.n, _PROBE_ROWS)
        ]
        found = search(
            head, (delta_gamma if problem.d > 1 else additive,), np.random.default_rng(0)
        )
        signal = max(found.trials[0].deficit, 0.0) if found.trials else 0.0
        if signal > 2 * self.decide(lambda: signal) + 5:
            self.doubts.append(f"the {name} has structure that the first fit lacks")


def _anchor(fit: FittedForm, problem: Regression, weight: float, penalty: float) -> _Anchor:
    scoring = Scoring(fit, problem)
    phi = scoring.dispersion
    if penalty:  # a readout's own, on the mean loss
        precision = np.where(fit.prior.pool < 0, fit.prior.precision, penalty * weight / phi)
        scoring.fit = replace(fit, prior=replace(fit.prior, precision=precision))
    precision = scoring.stiffened()
    inverse = scoring.preconditioner(precision)
    return _Anchor(
        Posterior(phi, precision, fit.theta, scoring.totals.gradient / phi), inverse, weight
    )


def _as_form(part: Surface) -> FittedForm:
    """A readout or a net as a fit whose hidden layer is fixed."""
    if isinstance(part, FittedForm):
        return part
    if not isinstance(part, Readout | Network):
        raise CannotFollowError
    layer = part.layer if isinstance(part, Readout) else part.last_layer()
    term = Sum((Affine(0), Units(layer, np.zeros(layer.width))))
    return FittedForm("readout", term, np.append(part.intercept, part.coef[:, 0]), term.prior())


def columns(surface: Surface | None) -> tuple[Surface, ...]:
    """A surface of k outputs as k surfaces of one."""
    assert surface is not None
    if isinstance(surface, Stack):
        return surface.parts
    if not isinstance(surface, Readout | Network):
        return (surface,)
    pairs = zip(surface.coef.T, surface.intercept, strict=True)
    return tuple(replace(surface, coef=c[:, None], intercept=np.array([b])) for c, b in pairs)
