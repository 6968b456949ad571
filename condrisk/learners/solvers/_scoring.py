"""Penalised Fisher scoring, with the penalties learned as it goes.

A round takes the curvature, updates the penalties, and makes quasi-Newton steps with that curvature
as the preconditioner. In float32 the curvature comes from a sketch of a few rows to a parameter, so
the Gram matrix, which is the costly part, does not grow with the rows. In float64 that of a linear
form comes from every row, so the result does not depend on how the rows are cut into blocks.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from condrisk._backend import MEMORY, Array, namespace
from condrisk.learners.data._dataset import Dataset, InMemory, add_each
from condrisk.learners.forms._base import Term
from condrisk.learners.forms._objectives import LogOdds, Mean
from condrisk.learners.forms._passes import Passes, Totals, evaluate, passes_of, transposed_blocks
from condrisk.learners.forms._prior import Prior
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine
from condrisk.learners.solvers._lbfgs import Posterior, Preconditioner, descend

_ROWS_PER_PARAMETER = 5
_SKETCHED, _SKETCH_WORK = (2048, 8192), 3e7  # rows, and their products where that allows more
_FEWEST_IN_A_BLOCK = 256
_UPDATES, _SMALL = 3, 64  # of a linear fit's penalties in a round; twice as many if it is small
_EXACT_UPDATES, _CROSS_UPDATES = 12, 8  # the many cross terms of a quadratic settle slowly
_STEPS = 8
_LEAST_DISPERSION = 1e-12
_STIFFNESS = 1e-4
_TRUSTED_MOVE = 0.03  # of the predictions, as a root mean square

# In units of log-likelihood. A fit's own error costs half a unit for each effective parameter.
_NEGLIGIBLE, _NEGLIGIBLE_PER_PARAMETER = 0.2, 0.003
_TRUSTED = 2.0
_SETTLED = 5.0


@dataclass(frozen=True)
class FittedForm:
    """A term with its parameters: a `Surface` of one output, and the start of any later fit.

    `fold_moves`, (folds, parameters), is how `theta` would move if each fold were left out.
    """

    name: str
    term: Term
    theta: np.ndarray
    prior: Prior
    damping: float = 0.1
    fold_moves: np.ndarray | None = None

    @classmethod
    def constant(cls, level: float) -> "FittedForm":
        return cls("constant", Affine(0), np.array([level]), Affine(0).prior())

    @property
    def linear(self) -> bool:
        """Whether it is linear in its parameters."""
        return not self.prior.curved.any()

    def __call__(self, Z: Array) -> Array:
        return evaluate(self.term, self.theta, Z)[:, None]

    def gradient(self, Z: Array) -> Array:
        blocks = transposed_blocks(self.term, Z)
        slopes = [self.term.gradient(self.theta, block).T for block in blocks]
        return namespace(Z).concat(slopes)[:, None, :]


class _Block:
    """A term's passes over one block, and over the `share` of it that is the sketch."""

    def __init__(self, term: Term, share: float, memory: int, problem: Regression) -> None:
        self.term, self.problem, self.passes = term, problem, passes_of(term, problem, memory)
        self._rows = max(round(share * problem.n), _FEWEST_IN_A_BLOCK)

    @cached_property
    def _sketch(self) -> Passes:
        sketch = self.problem.sketch(self._rows)
        return self.passes if sketch is self.problem else passes_of(self.term, sketch)

    def totals(self, theta: np.ndarray) -> Totals:
        if not self.problem.n:
            return Totals(0.0, np.zeros_like(theta), 0.0, 0.0, 0)
        return self.passes.totals(theta)

    def curvature(self, theta: np.ndarray) -> tuple:
        return self._sketch.curvature(theta) if self.problem.n else (0.0, 0.0)

    def both(self, theta: np.ndarray) -> tuple:
        return self.totals(theta), *self.curvature(theta)


class Scoring:
    """A fit in progress.

    Parameters
    ----------
    fit : FittedForm
        Where to start.
    sample : Regression
        The rows, or with `whole` a sample of them.
    whole : Dataset of Regression, optional
    sketch : int, optional
        The number of rows that give the curvature in float32.
    memory : int
        The bytes that may be spent on keeping a basis's features.

    Attributes
    ----------
    fit : FittedForm
    totals : Totals
        The sums at `fit`.
    determined : ndarray
        The share of each parameter that the data determines, and not the prior.
    gain : float
        What the last round added to the penalised log-likelihood.
    rounds : int
    """

    def __init__(
        self,
        fit: FittedForm,
        sample: Regression,
        whole: Dataset[Regression] | None = None,
        *,
        sketch: int | None = None,
        memory: int = MEMORY,
    ) -> None:
        self.fit, self._objective = (
            replace(fit, fold_moves=None),
            sample.objective,
        )
        self.determined, self.gain, self.rounds = np.zeros(fit.theta.size), np.inf, 0
        self._exact = fit.linear and sample.bits == 64
        whole, dense = whole or InMemory.of(sample), int(fit.prior.dense.sum())
        affordable = int(np.clip(_SKETCH_WORK / dense**2, *_SKETCHED))
        rows = whole.block.n if isinstance(whole, InMemory) else whole.n
        share = (
            1.0 if self._exact else (sketch or max(affordable, _ROWS_PER_PARAMETER * dense)) / rows
        )
        self._blocks = whole.map(partial(_Block, fit.term, share, memory))
        self.totals, *curvature = self._blocks.total(
            partial(_Block.both, theta=fit.theta), add_each
        )
        self._curvature, self._curvature_at = curvature, fit.theta

    @property
    def effective_parameters(self) -> float:
        return float(self.determined.sum())

    @property
    def occam_penalty(self) -> float:
        """By how much the log marginal likelihood falls short of the log-likelihood at `fit`.

        It is Laplace's approximation, with the posterior's correlations left out.
        """
        prior, widths = self.fit.prior, np.log1p(-np.minimum(self.determined, 1 - 1e-6))
        return float(np.sum((prior.precision * self.fit.theta**2 - widths)[prior.pool >= 0])) / 2

    @property
    def dispersion(self) -> float:
        """What the loss is divided by to make a log-likelihood, allowing for overfitting."""
        n, raw = self.totals.n, max(self.totals.dispersion, _LEAST_DISPERSION)
        return raw * n / max(n - self.effective_parameters, 0.1 * n)

    def measure(self, theta: np.ndarray) -> Totals:
        """One pass over the rows."""
        return self._blocks.total(partial(_Block.totals, theta=theta))

    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton matrix at `fit`. That of a linear form stays put, but for log-odds."""
        theta, moves = self.fit.theta, not self.fit.linear or isinstance(self._objective, LogOdds)
        if moves and theta is not self._curvature_at:
            self._curvature = self._blocks.total(partial(_Block.curvature, theta=theta), add_each)
            self._curvature_at = theta
        return self._curvature[0], self._curvature[1]

    def preconditioner(self, extra: np.ndarray, share: float = 1.0) -> Preconditioner:
        """The inverse of a `share` of the log-likelihood's curvature, plus the diagonal `extra`."""
        scale, dense = share / self.dispersion, self.fit.prior.dense
        return Preconditioner(*self.curvature(), dense, extra, scale, exact=self._exact)

    def stiffened(self) -> np.ndarray:
        """The precisions, raised on a net's flat directions, where a straight step goes astray."""
        prior = self.fit.prior
        return prior.precision + prior.curved * _STIFFNESS * self._typical_curvature()

    def round(self, learn: bool = True) -> None:
        """Improve the parameters, and first, if `learn`, the penalties."""
        if learn:
            self._learn_penalties()
        fit, self.rounds = self.fit, self.rounds + 1
        damped = fit.prior.precision + fit.damping * self._typical_curvature() * fit.prior.curved
        posterior, inverse = (
            Posterior(self.dispersion, fit.prior.precision),
            self.preconditioner(damped),
        )
        if self._exact and self._trusted_step(posterior, inverse):
            return
        negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_PER_PARAMETER * self.effective_parameters)
        theta, self.totals, self.gain, length = descend(
            self.measure, posterior, inverse, fit.theta, self.totals, _STEPS, negligible=negligible
        )
        # The first step's length says how far the quadratic model can be trusted.
        damping = fit.damping * (0.2 if length == 1 else 0.7 / length if length else 10)
        self.fit = replace(fit, theta=theta, damping=float(np.clip(damping, 1e-8, 1e3)))

    def promise(self) -> float:
        """A linear form's `gain` in its next round, as the curvature foretells it with no pass."""
        self._learn_penalties()
        precision = self.fit.prior.precision
        slope = Posterior(self.dispersion, precision).slope(self.totals, self.fit.theta)
        return float(slope @ self.preconditioner(precision)(slope)) / 2

    def settle(self, most: int, enough: float = _SETTLED) -> "Scoring":
        """Make rounds until one gains less than `enough`, or `most` of them."""
        for _ in range(most):
            self.round()
            if self.gain < enough:
                break
        return self

    def _typical_curvature(self) -> float:
        return float(np.mean(np.diag(self.curvature()[0]))) / self.dispersion

    def _learn_penalties(self) -> None:
        """A linear form's mode follows from the curvature, so its penalties need no passes."""
        fit, prior, determined = self.fit, self.fit.prior, self.determined
        updates = _UPDATES * (1 + (prior.dense.sum() <= _SMALL)) if fit.linear else 1
        updates = _CROSS_UPDATES if fit.linear and not prior.dense.all() else updates
        ceiling = 1e4 * max(self._typical_curvature(), 1.0)
        for _ in range(_EXACT_UPDATES if self._exact else updates):
            inverse, mode, before = self.preconditioner(prior.precision), fit.theta, prior.precision
            if fit.linear:
                mode = mode - inverse(Posterior(self.dispersion, before).slope(self.totals, mode))
            determined = np.clip(1 - before * inverse.variance, 0, 1)
            prior = prior.updated(mode, inverse.variance, ceiling)
            if np.abs(np.log(prior.precision / before)).max() < 0.1:
                break
        self.fit, self.determined = replace(fit, prior=prior), determined

    def _trusted_step(self, posterior: Posterior, inverse: Preconditioner) -> bool:
        """Take Newton's step with no pass, if it is small or the loss is quadratic."""
        totals, theta = self.totals, self.fit.theta
        slope = posterior.slope(totals, theta)
        step = -inverse(slope)
        promise, quadratic = float(-slope @ step / 2), isinstance(self._objective, Mean)
        if not self.fit.prior.dense.all():
            return False
        change = self.curvature()[0] @ step
        small = promise < _TRUSTED and step @ change < _TRUSTED_MOVE**2 * totals.curvature
        if not (small or quadratic):
            return False
        gradient = totals.gradient + change
        loss = totals.loss + float((totals.gradient + gradient) @ step) / 2
        noise = totals.dispersion * totals.curvature
        if quadratic:  # then the noise falls as the loss does
            noise *= max(loss, 0.0) / totals.loss if totals.loss > 0 else 0.0
        self.totals, self.gain = Totals(loss, gradient, noise, totals.curvature, totals.n), promise
        self.fit = replace(self.fit, theta=theta + step)
        self._curvature_at = self.fit.theta
        return True
