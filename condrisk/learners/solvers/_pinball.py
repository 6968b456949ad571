"""The problem that every quantile solver is given, and the steps that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.optimize import brentq

from condrisk._backend import Array, namespace, to_host
from condrisk.learners.solvers._design import Design

NEGLIGIBLE = 1e-14
"""A loss this small, on a standardised target, is rounding."""

_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Problem:
    """Minimise sum of shares * pinball(y - A beta) + penalty |beta[1:] - anchor[1:]|^2.

    `shares` add up to 1 and stand for `count` observations. `moments` estimates
    A' diag(shares) A from a sample; it shapes the solvers' steps and not their answer.
    """

    design: Design
    y: Array
    shares: Array
    count: float
    level: float
    penalty: float
    anchor: np.ndarray
    moments: np.ndarray

    @property
    def tail(self) -> float:
        """The probability on the rarer side of the quantile."""
        return min(self.level, 1 - self.level)

    @property
    def ridge(self) -> np.ndarray:
        """The diagonal of the penalty's Hessian."""
        return np.r_[0.0, np.full(self.design.p - 1, 2 * self.penalty)]

    def pull(self, beta: np.ndarray) -> np.ndarray:
        """The penalty's gradient."""
        return self.ridge * (beta - self.anchor)

    def residuals(self, beta: np.ndarray) -> Array:
        return self.y - self.design.times(beta)

    def objective(self, beta: np.ndarray, residuals: Array) -> float:
        loss = float(self.shares @ pinball(residuals, self.level))
        return loss + 0.5 * float(self.pull(beta) @ (beta - self.anchor))

    def density(self, residuals: Array) -> float:
        """The residuals' density at zero, roughly: exact for an exponential tail."""
        above = residuals if self.level >= 0.5 else -residuals
        excess = float(self.shares @ self.design.xp.clip(above, 0.0, math.inf))
        spread = float(self.shares @ self.design.xp.abs(residuals))
        return self.tail / max(excess / self.tail, 0.1 * spread, NEGLIGIBLE)

    def whitener(self, density: float) -> np.ndarray:
        """T such that, in steps T theta, the objective's Hessian is about `density` times I."""
        return np.linalg.inv(cholesky(self.moments + np.diag(self.ridge / density))).T

    def band(self, residuals: Array, share: float) -> float:
        """The half-width about zero that holds about `share` of the residuals' weight."""
        step = max(1, min(self.design.n // _SAMPLE_ROWS, int(share * self.design.n) // 200))
        sizes, weights = np.abs(to_host(residuals[::step])), to_host(self.shares[::step])
        # The margin keeps the row that sets the width clear of the edge.
        return max(1.001 * left_quantile(sizes, weights, share), 1e-4 * sizes @ weights, NEGLIGIBLE)

    def line_search(
        self,
        beta: np.ndarray,
        residuals: Array,
        step: np.ndarray,
        slopes: Callable[[Array], Array],
    ) -> tuple[np.ndarray, Array]:
        """beta and its residuals at the best point along `step`, for a loss of given `slopes`."""
        moves = self.design.times(step)
        weighted = self.shares * moves
        pull, bend = float(self.pull(beta) @ step), float(self.ridge @ step**2)
        seen: dict[float, float] = {}

        def derivative(t: float) -> float:
            if t not in seen:
                seen[t] = pull + t * bend - float(weighted @ slopes(residuals - t * moves))
            return seen[t]

        if derivative(0.0) >= 0:
            return beta, residuals
        low, high = 0.0, 1.0
        while derivative(high) < 0 and high < 1e9:
            low, high = high, 4 * high
        if derivative(high) > 0:
            # brentq leaves its function in a reference cycle, which must not hold on to the rows.
            high = brentq(
                lambda t, f: f(t), low, high, (derivative,), xtol=1e-14, rtol=1e-2, disp=False
            )
        return beta + high * step, residuals - high * moves


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped. `gap` is relative to the objective."""

    beta: np.ndarray
    iterations: int
    gap: float


def pinball(residuals: Array, level: float) -> Array:
    return namespace(residuals).maximum(level * residuals, (level - 1) * residuals)


def relative(gap: float, objective: float) -> float:
    return 0.0 if gap <= NEGLIGIBLE else gap / max(objective, NEGLIGIBLE)


def left_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The least value with at least `level` of the weight at or below it."""
    level = min(level, 1.0) * (1 - 1e-12)  # rounding must not carry a tie to the next value
    if weights.min() == weights.max():
        rank = math.ceil(level * values.size) - 1
        return float(np.partition(values, rank)[rank])
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with the diagonal raised as little as rounding makes necessary."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        diagonal = np.diag(np.diag(matrix) + 1e-8 * np.trace(matrix) / len(matrix))
    for jitter in (1e-14, 1e-12, 1e-9, 1e-6):
        try:
            return np.linalg.cholesky(matrix + jitter * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(matrix + diagonal)


def solve_factored(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return cho_solve((lower.T, False), vector, check_finite=False)
