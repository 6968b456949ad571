"""Penalised Fisher scoring, with the penalties learned as it goes.

A round estimates the curvature from a few rows per parameter, updates the penalties, and takes
quasi-Newton steps on all the rows with that curvature as the preconditioner. So the Gram matrix,
which is the costly part, never grows with the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace, spans
from condrisk.learners.adaptive._descent import Inverse, Landscape, descend
from condrisk.learners.adaptive._prior import Prior
from condrisk.learners.adaptive._problem import Passes, Problem, transposed
from condrisk.learners.adaptive._terms import Term

_ROWS_PER_PARAMETER = 12
_FEWEST_SKETCHED = 4096
_STEPS = 6
_NEGLIGIBLE = 0.2  # in units of log-likelihood
_LEAST_DISPERSION = 1e-12
_FOLDS = 10
_STIFFNESS = 1e-4
_PREDICT_ROWS = 2048


@dataclass(frozen=True)
class Fit:
    """One candidate with its parameters: a `Surface`, and the start of any later fit."""

    name: str
    term: Term
    theta: np.ndarray
    prior: Prior
    damping: float = 0.1

    def __call__(self, Z: Array) -> Array:
        theta = like(self.theta, Z)
        blocks = (transposed(Z[span, :]) for span in spans(Z.shape[0], _PREDICT_ROWS))
        values = [self.term.run(theta, self.term.prepare(block)).value for block in blocks]
        return namespace(Z).concat(values)[:, None]

    def gradient(self, Z: Array) -> Array:
        blocks = (transposed(Z[span, :]) for span in spans(Z.shape[0], _PREDICT_ROWS))
        slopes = [self.term.gradient(self.theta, block).T for block in blocks]
        return namespace(Z).concat(slopes)[:, None, :]


class Scoring:
    """A fit in progress. `gain` is what the last round added to the penalised log-likelihood."""

    def __init__(self, fit: Fit, problem: Problem) -> None:
        self.fit, self.passes = fit, Passes(fit.term, problem)
        self.totals = self.passes.totals(fit.theta)
        self.linear = not fit.prior.curved.any()
        self.freedom, self.gain = 0.0, np.inf
        rows = max(_FEWEST_SKETCHED, _ROWS_PER_PARAMETER * int(fit.prior.dense.sum()))
        self._sketch = Passes(fit.term, problem.sketch(rows))

    @property
    def dispersion(self) -> float:
        n = self.passes.problem.n
        return max(self.totals.dispersion, _LEAST_DISPERSION) * n / max(n - self.freedom, 0.1 * n)

    def round(self, learn: bool = True) -> None:
        """Improve the parameters, and first, if `learn`, the penalties."""
        fit, phi = self.fit, self.dispersion
        gram, diagonal = self._sketch.curvature(fit.theta)
        gram, diagonal, prior = gram / phi, diagonal / phi, fit.prior
        typical = float(np.mean(np.diag(gram)))
        for _ in range(learn * (3 if self.linear else 1)):
            inverse = Inverse(gram, diagonal, prior.dense, prior.precision)
            mode = fit.theta
            if self.linear:
                mode = mode - inverse(Landscape(phi, prior.precision).slope(self.totals, mode))
            self.freedom = float(np.sum(np.clip(1 - prior.precision * inverse.variance, 0, 1)))
            prior = prior.updated(mode, inverse.variance, 1e4 * max(typical, 1.0))
        extra = prior.precision + fit.damping * typical * prior.curved
        inverse = Inverse(gram, diagonal, prior.dense, extra)
        start, landscape = (fit.theta, self.totals, _STEPS), Landscape(phi, prior.precision)
        theta, self.totals, self.gain, length = descend(
            self.passes.totals, landscape, inverse, *start, negligible=_NEGLIGIBLE
        )
        # The first step's length says how far the quadratic model can be trusted.
        damping = fit.damping * (0.2 if length == 1 else 0.7 / length if length else 10)
        self.fit = Fit(fit.name, fit.term, theta, prior, float(np.clip(damping, 1e-8, 1e3)))

    def stiffened(self, share: float = 1.0) -> tuple[Inverse, np.ndarray]:
        """The inverse curvature of a `share` of the rows, and the precisions added to it.

        A net's flat directions are stiffened, since a straight step along them goes astray.
        """
        prior, phi = self.fit.prior, self.dispersion
        gram, diagonal = self._sketch.curvature(self.fit.theta)
        extra = prior.precision + prior.curved * _STIFFNESS * np.mean(np.diag(gram)) / phi
        return Inverse(gram * share / phi, diagonal * share / phi, prior.dense, extra), extra

    def out_of_fold(self) -> np.ndarray:
        """What each row would be given by a fit that left out its fold, to first order.

        Leaving out a fold moves the parameters by one Newton step along that fold's gradient.
        """
        fit, problem, phi = self.fit, self.passes.problem, self.dispersion
        folds = problem.folds(_FOLDS)
        inverse, _ = self.stiffened(max(1 - 1 / len(folds), 0.5))
        values = []
        for fold in folds:
            passes = Passes(fit.term, problem[fold])
            own = passes.totals(fit.theta).gradient
            move = inverse((own - self.totals.gradient * passes.problem.n / problem.n) / phi)
            nudge = 1.0 if self.linear else 0.05
            up, down = (passes.values(fit.theta + s * move) for s in (nudge, -nudge))
            values.append(passes.values(fit.theta) + (up - down) / (2 * nudge))
        return np.concatenate(values)
