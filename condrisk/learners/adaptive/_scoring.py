"""Penalised Fisher scoring, with the penalties learned as it goes.

A round estimates the curvature from a few rows per parameter, updates the penalties, and takes
quasi-Newton steps on all the rows with that curvature as the preconditioner. So the Gram matrix,
which is the costly part, never grows with the number of rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, like, namespace, spans
from condrisk.learners.adaptive._prior import Prior
from condrisk.learners.adaptive._problem import Passes, Problem, Totals, transposed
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


class _Inverse:
    """(curvature + diag(extra))^-1, where the curvature is dense in part and else diagonal."""

    def __init__(
        self, gram: np.ndarray, diagonal: np.ndarray, dense: np.ndarray, extra: np.ndarray
    ) -> None:
        # The Gram matrix comes from float32 blocks, and is only positive to about this share.
        matrix = gram + np.diag(extra[dense] + 5e-6 * np.diag(gram))
        scale = np.outer(*2 * [1 / np.sqrt(np.diag(matrix))])
        self.dense, self.matrix = dense, np.linalg.inv(matrix * scale) * scale
        self.variance = np.empty(dense.size)
        self.variance[dense] = np.diag(self.matrix)
        self.variance[~dense] = 1 / (diagonal + extra[~dense])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        result = vector * self.variance
        result[self.dense] = self.matrix @ vector[self.dense]
        return result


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

    def round(self, learn: bool = True, steps: int = _STEPS) -> None:
        """Improve the parameters, and first, if `learn`, the penalties."""
        fit, phi = self.fit, self.dispersion
        gram, diagonal = self._sketch.curvature(fit.theta)
        gram, diagonal, prior = gram / phi, diagonal / phi, fit.prior
        typical = float(np.mean(np.diag(gram)))
        for _ in range(learn * (3 if self.linear else 1)):
            inverse = _Inverse(gram, diagonal, prior.dense, prior.precision)
            mode = fit.theta
            if self.linear:
                mode = mode - inverse(self._slope(self.totals, mode, prior, phi))
            self.freedom = float(np.sum(np.clip(1 - prior.precision * inverse.variance, 0, 1)))
            prior = prior.updated(mode, inverse.variance, 1e4 * max(typical, 1.0))
        extra = prior.precision + fit.damping * typical * prior.curved
        self.fit = replace(fit, prior=prior)
        self._descend(_Inverse(gram, diagonal, prior.dense, extra), phi, steps)

    @staticmethod
    def _slope(totals: Totals, theta: np.ndarray, prior: Prior, phi: float) -> np.ndarray:
        return totals.gradient / phi + prior.precision * theta

    def _descend(self, inverse: _Inverse, phi: float, steps: int) -> None:
        """L-BFGS from the preconditioner. The first step's length steers the damping."""
        theta, prior, damping = self.fit.theta, self.fit.prior, self.fit.damping

        def height(totals: Totals, at: np.ndarray) -> float:
            return totals.loss / phi + 0.5 * prior.precision @ at**2

        first = value = height(self.totals, theta)
        slope = self._slope(self.totals, theta, prior, phi)
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for step in range(steps):
            move = -_two_loop(slope, history, inverse)
            promise = -slope @ move
            if promise < 2 * _NEGLIGIBLE and step:
                break
            for length in (1.0, 0.3, 0.09, 0.02, 0.003, 3e-4):
                trial = theta + length * move
                with np.errstate(all="ignore"):
                    totals = self.passes.totals(trial)
                    reached = height(totals, trial)
                if reached <= value - 0.1 * length * promise and np.isfinite(totals.gradient).all():
                    break
            else:
                damping *= 10 if not step and promise > 2 * _NEGLIGIBLE else 1
                break
            if not step:
                damping *= 0.2 if length == 1 else 0.7 / length
            new_slope = self._slope(totals, trial, prior, phi)
            if (trial - theta) @ (new_slope - slope) > 0:
                history.append((trial - theta, new_slope - slope))
            theta, slope, value, self.totals = trial, new_slope, reached, totals
        self.gain = first - value
        self.fit = replace(self.fit, theta=theta, damping=float(np.clip(damping, 1e-8, 1e3)))

    def out_of_fold(self) -> np.ndarray:
        """What each row would be given by a fit that left out its fold, to first order.

        Leaving out a fold moves the parameters by one Newton step along that fold's gradient.
        """
        fit, problem, phi = self.fit, self.passes.problem, self.dispersion
        folds = problem.folds(_FOLDS)
        share = max(1 - 1 / len(folds), 0.5) / phi
        gram, diagonal = self._sketch.curvature(fit.theta)
        extra = fit.prior.precision + fit.prior.curved * _STIFFNESS * np.mean(np.diag(gram)) / phi
        inverse = _Inverse(gram * share, diagonal * share, fit.prior.dense, extra)
        values = []
        for fold in folds:
            passes = Passes(fit.term, problem[fold])
            own = passes.totals(fit.theta).gradient
            move = inverse((own - self.totals.gradient * passes.problem.n / problem.n) / phi)
            nudge = 1.0 if self.linear else 0.05
            up, down = (passes.values(fit.theta + s * move) for s in (nudge, -nudge))
            values.append(passes.values(fit.theta) + (up - down) / (2 * nudge))
        return np.concatenate(values)


def _two_loop(
    slope: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], inverse: _Inverse
) -> np.ndarray:
    """The L-BFGS inverse Hessian times `slope` (Nocedal and Wright, Numerical Optimization)."""
    shares = []
    for move, change in reversed(history):
        shares.append(move @ slope / (move @ change))
        slope = slope - shares[-1] * change
    result = inverse(slope)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        result += (share - change @ result / (move @ change)) * move
    return result
