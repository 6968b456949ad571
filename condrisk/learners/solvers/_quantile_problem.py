"""Penalised quantile regression on a dataset, and the passes over it that the solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from condrisk._backend import Array, to_host
from condrisk.learners.data._dataset import Dataset, add_each
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._design import pick
from condrisk.learners.solvers._factors import cholesky, inverted, solve_factored
from condrisk.learners.solvers._pinball import left_quantile, smooth_slopes
from condrisk.learners.solvers._pinball_block import PinballBlock

NEGLIGIBLE = 1e-14
"""A loss this small, on a standardised target, is rounding."""

LEAST_BAND_SHARE = 0.005
"""The narrowest band that is read from a sample of residuals, as a share of the rows."""

_SAMPLED_RESIDUALS, _SAMPLED_IN_BAND = 20_000, 200
# Directions in which the band has no rows get this share of the typical curvature.
_DAMPING = 0.01
# With no length over twice the one before, interpolating between them cannot raise the loss.
_LENGTHS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 3.0])
_MOST_RESCALINGS = 12


@dataclass(frozen=True)
class Point:
    """Coefficients `beta`, with the `residuals` and `shares` of an even sample of the rows."""

    beta: np.ndarray
    residuals: np.ndarray
    shares: np.ndarray

    def band(self, share: float) -> float:
        """The half-width about zero that holds about `share` of the residuals' weight."""
        sizes = np.abs(self.residuals)
        # A band with too few of the sampled rows is scaled down from a wider one.
        seen = max(share, min(LEAST_BAND_SHARE, _SAMPLED_IN_BAND / sizes.size))
        # The margin keeps the row that sets the width clear of the edge.
        width = 1.001 * left_quantile(sizes, self.shares, seen)
        least = 1e-4 * sizes @ self.shares
        return float(max(width * share / seen, least, NEGLIGIBLE))


@dataclass(frozen=True)
class NewtonStep:
    """A Newton `step` on the smoothed loss, and the `fall` in the objective that it promises.

    `objective` is the unsmoothed one before the step, and `factor` the Hessian's Cholesky factor.
    """

    step: np.ndarray
    fall: float
    objective: float
    factor: np.ndarray


@dataclass(frozen=True)
class QuantileProblem:
    """Minimise the sum of shares * pinball(y - A beta) + penalty |beta[1:] - anchor[1:]|^2.

    Attributes
    ----------
    blocks : Dataset of PinballBlock
    layer : HiddenLayer
        A is [1, layer(Z)].
    count : float
        The number of observations that the rows stand for.
    level, penalty : float
    anchor : ndarray of shape (p,)
    moments : ndarray of shape (p, p)
        A' diag(shares) A, from a sample. It shapes the solvers' steps and not their answer.
    narrow : bool
        Whether A is in float32.
    memory : int
        The bytes that A, and the rows taken from it, may fill.
    """

    blocks: Dataset[PinballBlock]
    layer: HiddenLayer
    count: float
    level: float
    penalty: float
    anchor: np.ndarray
    moments: np.ndarray
    narrow: bool
    memory: int

    @property
    def n(self) -> int:
        return self.blocks.n

    @property
    def p(self) -> int:
        return self.anchor.size

    @property
    def block(self) -> PinballBlock:
        """The one block of a problem that is in memory."""
        return self.blocks.total(lambda only: only)

    @property
    def tail(self) -> float:
        """The probability on the rarer side of the quantile."""
        return min(self.level, 1 - self.level)

    @property
    def ridge(self) -> np.ndarray:
        """The diagonal of the penalty's Hessian."""
        return 2 * self.penalty * (np.arange(self.p) > 0)

    def pull(self, beta: np.ndarray) -> np.ndarray:
        """The penalty's gradient."""
        return self.ridge * (beta - self.anchor)

    def sides(self, beta: np.ndarray) -> np.ndarray:
        """`PinballBlock.sides` of all the rows. One pass."""
        return self.blocks.total(partial(_sides, beta))

    def objective(self, beta: np.ndarray, sides: np.ndarray | None = None) -> float:
        """One pass, unless the residuals' `sides` are known."""
        above, below = self.sides(beta) if sides is None else sides
        loss = self.level * above + (1 - self.level) * below
        return float(loss + 0.5 * self.pull(beta) @ (beta - self.anchor))

    def density(self, sides: np.ndarray) -> float:
        """The residuals' density at zero, roughly: exact for an exponential tail."""
        excess = sides[0] if self.level >= 0.5 else sides[1]
        return float(self.tail / max(excess / self.tail, 0.1 * sides.sum(), NEGLIGIBLE))

    def whitener(self, density: float) -> np.ndarray:
        """T such that, in steps T theta, the objective's Hessian is about `density` times I."""
        return inverted(cholesky(self.moments + np.diag(self.ridge / density))).T

    def point(self, beta: np.ndarray) -> Point:
        """One pass."""
        shares, residuals = self.blocks.total(partial(_sampled, beta, self._stride), _beside)
        return Point(beta, residuals, shares)

    def levelled(self, point: Point) -> tuple[Point, float]:
        """The point with the best intercept for its sample, and the sample's objective there."""
        shift = left_quantile(point.residuals, point.shares, self.level)
        beta, residuals = shifted(point.beta, shift), point.residuals - shift
        sides = np.maximum([residuals, -residuals], 0) @ point.shares / point.shares.sum()
        return Point(beta, residuals, point.shares), self.objective(beta, sides)

    def newton_step(self, beta: np.ndarray, band: float) -> NewtonStep:
        """One pass."""
        kernel = partial(PinballBlock.derivatives, beta=beta, level=self.level, band=band)
        sides, score, hessian = self.blocks.total(kernel, add_each)
        curvature = hessian[0, 0] or self.tail / band
        factor = cholesky(hessian + _DAMPING * curvature * self.moments + np.diag(self.ridge))
        downhill = score - self.pull(beta)
        step = solve_factored(factor, downhill)
        return NewtonStep(step, 0.5 * float(step @ downhill), self.objective(beta, sides), factor)

    def line_search(
        self,
        beta: np.ndarray,
        step: np.ndarray,
        slopes: Callable[[Array], Array],
        refine: bool = False,
    ) -> tuple[Point, float]:
        """The best point along `step` for a loss of the given `slopes`, and the step's multiple.

        One pass tries a range of multiples. It is repeated if the best is outside that range, and
        with `refine` once more if the loss is too far from quadratic to interpolate.
        """
        pull, bend, lengths = self.pull(beta) @ step, self.ridge @ step**2, _LENGTHS
        for _ in range(_MOST_RESCALINGS):
            kernel = partial(_along, beta, step, slopes, lengths, self._stride)
            falls, (shares, residuals, moves) = self.blocks.total(kernel, _add_along)
            rises = np.maximum.accumulate(pull + lengths * bend - falls)
            length = float(np.interp(0.0, rises, lengths)) if rises[0] < 0 else 0.0
            if length and not rises[1] <= 0 <= rises[-1]:
                lengths = lengths * (lengths[-1] / lengths[1]) ** (1 if rises[-1] < 0 else -1)
                continue
            j = int(np.searchsorted(rises, 0.0))
            bends = (np.diff(rises) / np.diff(lengths))[max(j - 2, 0) : j + 1]
            if not (refine and length and j > 1 and bends.max() > 1.3 * bends.min()):
                break
            lengths, refine = np.r_[0.0, np.linspace(lengths[j - 1], lengths[j], 7)], False
        return Point(beta + length * step, residuals - length * moves, shares), length

    def smooth_search(
        self, beta: np.ndarray, step: np.ndarray, band: float, refine: bool = False
    ) -> tuple[Point, float]:
        """`line_search` on the smoothed loss."""
        return self.line_search(
            beta, step, partial(smooth_slopes, level=self.level, band=band), refine
        )

    @property
    def _stride(self) -> int:
        """It leaves enough residuals to place the quantile, and the edge of a band about it."""
        in_band = min(self.tail * self.n, max(LEAST_BAND_SHARE * self.n, 5 * self.p))
        return max(1, min(self.n // _SAMPLED_RESIDUALS, int(in_band) // _SAMPLED_IN_BAND))


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped. `gap` is relative to the `objective`."""

    beta: np.ndarray
    objective: float
    iterations: int
    gap: float

    @classmethod
    def levelled(
        cls, problem: QuantileProblem, beta: np.ndarray, iterations: int, gap: float
    ) -> "Solution":
        """With the best intercept, or the least if several tie, for a problem in memory."""
        block = problem.block
        shift = left_quantile(to_host(block.residuals(beta)), to_host(block.shares), problem.level)
        return cls(shifted(beta, shift), problem.objective(shifted(beta, shift)), iterations, gap)


def _sides(beta: np.ndarray, block: PinballBlock) -> np.ndarray:
    return block.sides(block.residuals(beta))


def _sampled(beta: np.ndarray, stride: int, block: PinballBlock) -> np.ndarray:
    return block.thinned(stride, block.residuals(beta))


def _along(
    beta: np.ndarray,
    step: np.ndarray,
    slopes: Callable[[Array], Array],
    lengths: np.ndarray,
    stride: int,
    block: PinballBlock,
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's rate of fall at each of `lengths`, from 0, and a sample of residuals and moves."""
    xp, residuals, moves = block.design.xp, block.residuals(beta), block.moves(step)
    sample = block.thinned(stride, residuals, moves)
    weighted, first = block.shares * moves, slopes(residuals)
    falls = np.full(lengths.size, float(weighted @ first))
    for j in range(lengths.size - 1, 0, -1):
        changes = slopes(residuals - float(lengths[j]) * moves) - first
        falls[j] += float(weighted @ changes)
        # A row whose slope the longest step leaves alone has no part in a shorter one.
        if j == lengths.size - 1:
            index = xp.nonzero(changes != 0)[0]
            residuals, moves, weighted, first = (
                pick(each, index) for each in (residuals, moves, weighted, first)
            )
    return falls, sample


def _beside(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.hstack([first, second])


def _add_along(first: tuple, second: tuple) -> tuple:
    return first[0] + second[0], _beside(first[1], second[1])


def shifted(beta: np.ndarray, shift: float) -> np.ndarray:
    """`beta` with `shift` added to its intercept."""
    return np.r_[beta[0] + shift, beta[1:]]


def relative(gap: float, objective: float) -> float:
    return 0.0 if gap <= NEGLIGIBLE else gap / max(objective, NEGLIGIBLE)
