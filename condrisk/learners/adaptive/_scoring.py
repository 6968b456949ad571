"""Penalised Fisher scoring, with the penalties learned as it goes.

A round estimates the curvature from a few rows per parameter, updates the penalties, and takes
quasi-Newton steps on all the rows with that curvature as the preconditioner. So the Gram matrix,
which is the costly part, never grows with the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners.adaptive._descent import Inverse, Landscape, descend
from condrisk.learners.adaptive._objectives import LogOdds
from condrisk.learners.adaptive._passes import evaluate, passes_of, transposed_blocks
from condrisk.learners.adaptive._prior import Prior
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._terms import Term

_ROWS_PER_PARAMETER = 5
_SKETCHED, _SKETCH_WORK = (2048, 8192), 3e7  # rows, and their products where that allows more
_UPDATES, _SMALL = 3, 64  # of a linear fit's penalties in a round; twice as many if it is small
_STEPS = 8
_NEGLIGIBLE = 0.2  # in units of log-likelihood
# The error of a fit costs half a unit for each degree of freedom, and far less cannot matter.
_SHARE_OF_FREEDOM = 0.003
_LEAST_DISPERSION = 1e-12
_FOLDS = 10
_NUDGE = 0.01
_STIFFNESS = 1e-4


@dataclass(frozen=True)
class Fit:
    """One candidate with its parameters: a `Surface`, and the start of any later fit."""

    name: str
    term: Term
    theta: np.ndarray
    prior: Prior
    damping: float = 0.1

    def __call__(self, Z: Array) -> Array:
        return evaluate(self.term, self.theta, Z)[:, None]

    def gradient(self, Z: Array) -> Array:
        slopes = [self.term.gradient(self.theta, block).T for block in transposed_blocks(Z)]
        return namespace(Z).concat(slopes)[:, None, :]


class Scoring:
    """A fit in progress. `gain` is what the last round added to the penalised log-likelihood.

    `determined` is each parameter's degrees of freedom. `rows` is the size of the sketch.
    """

    def __init__(self, fit: Fit, problem: Problem, rows: int | None = None) -> None:
        self.fit, self.problem, self.passes = fit, problem, passes_of(fit.term, problem)
        self.totals = self.passes.totals(fit.theta)
        self.linear = not fit.prior.curved.any()
        self.determined, self.gain = np.zeros(fit.theta.size), np.inf
        dense = int(fit.prior.dense.sum())
        affordable = int(np.clip(_SKETCH_WORK / dense**2, *_SKETCHED))
        rows = rows or max(affordable, _ROWS_PER_PARAMETER * dense)
        self._sketch = passes_of(fit.term, problem.sketch(rows))
        self._kept: tuple[np.ndarray, np.ndarray] | None = None

    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The sketch's Gauss-Newton matrix. That of a linear fit stays put, but for log-odds."""
        if self._kept is not None:
            return self._kept
        curvature = self._sketch.curvature(self.fit.theta)
        if self.linear and not isinstance(self.problem.objective, LogOdds):
            self._kept = curvature
        return curvature

    @property
    def freedom(self) -> float:
        return float(self.determined.sum())

    @property
    def dispersion(self) -> float:
        n = self.problem.n
        return max(self.totals.dispersion, _LEAST_DISPERSION) * n / max(n - self.freedom, 0.1 * n)

    def round(self, learn: bool = True) -> None:
        """Improve the parameters, and first, if `learn`, the penalties."""
        fit, phi = self.fit, self.dispersion
        gram, diagonal = self.curvature()
        gram, diagonal, prior = gram / phi, diagonal / phi, fit.prior
        typical = float(np.mean(np.diag(gram)))
        updates = _UPDATES * (1 + (len(gram) <= _SMALL)) if self.linear else 1
        for _ in range(learn * updates):
            inverse = Inverse(gram, diagonal, prior.dense, prior.precision)
            mode = fit.theta
            if self.linear:
                mode = mode - inverse(Landscape(phi, prior.precision).slope(self.totals, mode))
            self.determined = np.clip(1 - prior.precision * inverse.variance, 0, 1)
            prior = prior.updated(mode, inverse.variance, 1e4 * max(typical, 1.0))
        extra = prior.precision + fit.damping * typical * prior.curved
        inverse = Inverse(gram, diagonal, prior.dense, extra)
        start, landscape = (fit.theta, self.totals, _STEPS), Landscape(phi, prior.precision)
        theta, self.totals, self.gain, length = descend(
            self.passes.totals,
            landscape,
            inverse,
            *start,
            negligible=max(_NEGLIGIBLE, _SHARE_OF_FREEDOM * self.freedom),
        )
        # The first step's length says how far the quadratic model can be trusted.
        damping = fit.damping * (0.2 if length == 1 else 0.7 / length if length else 10)
        self.fit = Fit(fit.name, fit.term, theta, prior, float(np.clip(damping, 1e-8, 1e3)))

    def stiffened(self, share: float = 1.0) -> tuple[Inverse, np.ndarray]:
        """The inverse curvature of a `share` of the rows, and the precisions added to it.

        A net's flat directions are stiffened, since a straight step along them goes astray.
        """
        prior, phi = self.fit.prior, self.dispersion
        gram, diagonal = self.curvature()
        extra = prior.precision + prior.curved * _STIFFNESS * np.mean(np.diag(gram)) / phi
        return Inverse(gram * share / phi, diagonal * share / phi, prior.dense, extra), extra

    def out_of_fold(self) -> np.ndarray:
        """What each row would be given by a fit that left out its fold, to first order.

        Leaving out a fold moves the parameters by one Newton step along that fold's gradient.
        """
        fit, problem, phi = self.fit, self.problem, self.dispersion
        folds = problem.folds(_FOLDS)
        inverse, _ = self.stiffened(max(1 - 1 / len(folds), 0.5))
        values = []
        for fold in folds:
            passes = passes_of(fit.term, problem[fold])
            own = passes.totals(fit.theta).gradient
            move = inverse((own - self.totals.gradient * problem[fold].n / problem.n) / phi)
            if self.linear:
                values.append(passes.values(fit.theta + move))
                continue
            here, there = (passes.values(fit.theta + s * move) for s in (0.0, _NUDGE))
            values.append(here + (there - here) / _NUDGE)
        return np.concatenate(values)
