"""One block's part in the passes of a quantile regression."""

import numpy as np

from condrisk._backend import Array, filled, like, to_host
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._design import DesignMatrix, pick
from condrisk.learners.solvers._pinball import smooth_slopes


class PinballBlock:
    """One block of rows with its design matrix A. It remembers its last residuals and slopes.

    That memory changes no result beyond rounding. A block that is kept between passes reads A once
    to a Newton step, and one that is rebuilt for each pass, as on Dask, starts from nothing.

    Attributes
    ----------
    rows : Rows
    design : DesignMatrix
    y, shares : array of shape (rows.n,)
        The target, and each row's share of the weight of all `n` rows of the dataset.
    first : int
        The position of the block's first row in the dataset.
    """

    def __init__(self, layer: HiddenLayer, n: int, narrow: bool, memory: int, rows: Rows) -> None:
        xp, self.rows, self.y = rows.xp, rows, rows.Y[:, 0]
        self.design = DesignMatrix(layer, rows, xp.float32 if narrow else xp.float64, memory)
        self.shares = filled((rows.n,), 1 / n, self.y) if rows.weights is None else rows.weights / n
        self.first = 0 if rows.positions is None or rows.n == n else int(rows.positions[0])
        zero = np.zeros(self.design.p)
        self._beta, self._residuals = zero, self.y
        self._step, self._moves = zero, self.y[:0]
        self._score, self._slopes = zero, like(0.0, self.y)
        self._smoothing, self._smoothed = (zero, 0.0, 0.0), self.y[:0]
        self._derivatives: tuple | None = None

    def residuals(self, beta: np.ndarray) -> Array:
        """y - A beta."""
        change, step = beta - self._beta, self._step
        length = float(change @ step / (step @ step or 1.0))
        if not change[1:].any():
            self._residuals = self._residuals - float(change[0]) if change[0] else self._residuals
        elif length and np.abs(change - length * step).max() <= 1e-15 * np.abs(beta).max():
            self._residuals = self._residuals - length * self._moves
        elif change @ change < beta @ beta:  # the smaller product has the smaller rounding
            self._residuals = self._residuals - self.design.times(change)
        else:
            self._residuals = self.y - self.design.times(beta)
        self._beta = beta
        return self._residuals

    def moves(self, step: np.ndarray) -> Array:
        """A step."""
        if step is not self._step:
            self._step, self._moves = step, self.design.times(step)
        return self._moves

    def slopes(self, beta: np.ndarray, level: float, band: float) -> Array:
        """The slopes of the smoothed loss at `beta`."""
        if beta is not self._smoothing[0] or (level, band) != self._smoothing[1:]:
            self._smoothed = smooth_slopes(self.residuals(beta), level, band)
            self._smoothing, self._derivatives = (beta, level, band), None
        return self._smoothed

    def score(self, slopes: Array) -> np.ndarray:
        """A' (shares slopes). Only the rows whose slope has changed are read."""
        self._score = self._score + self.design.total(self.shares * (slopes - self._slopes))
        self._slopes = slopes
        return self._score

    def derivatives(self, beta: np.ndarray, level: float, band: float) -> tuple:
        """The residuals' `sides`, and the smoothed loss's score and Hessian."""
        design, slopes = self.design, self.slopes(beta, level, band)
        if self._derivatives is None:
            residuals = self.residuals(beta)
            index = design.xp.nonzero(design.xp.abs(residuals) < band)[0]
            # Ties can crowd the band far past what an estimate of the Hessian needs.
            thinning = max(1, index.shape[0] // max(4000, 12 * design.p))
            index = index[::thinning]
            hessian = design.gram(index, pick(self.shares, index) * (thinning / (2 * band)))
            self._derivatives = self.sides(residuals), self.score(slopes), hessian
        return self._derivatives

    def sides(self, residuals: Array) -> np.ndarray:
        """The weighted sums of the residuals' positive parts, and of their negative parts."""
        xp = self.design.xp
        size, mean = float(self.shares @ xp.abs(residuals)), float(self.shares @ residuals)
        return np.array([size + mean, size - mean]) / 2

    def thinned(self, stride: int, *columns: Array) -> np.ndarray:
        """The shares and `columns`, on the host, at every `stride`-th position of the dataset."""
        span = slice(min(-self.first % stride, self.rows.n), None, stride)
        return np.array([to_host(column[span]) for column in (self.shares, *columns)])
