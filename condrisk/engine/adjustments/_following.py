"""How initial margin moves when the P&L that it covers moves a little, on the same paths.

To first order a quantile moves by the mean change in the loss, given that the loss is at the
quantile (Gouriéroux, Laurent and Scaillet, "Sensitivity analysis of Values at Risk"). That is
linear in the change, so it is smooth in a bump and adds up over trades, whatever made the margin.
"""

from typing import NamedTuple

import numpy as np

from condrisk.scenarios._cube import Cube

_NEAREST = 0.25
_FURTHEST = 1.5
_BANDWIDTH = 0.15
_ROWS_TO_A_FEATURE = 25
_SHRINKAGE = 2.0


class Response(NamedTuple):
    """The relative change in margin, (dates, paths), and each path's part in its error."""

    slope: np.ndarray
    influence: np.ndarray


def state_features(cube: Cube, n_dates: int) -> np.ndarray:
    """Bounded functions of the value and the factors, (dates, features, paths)."""
    grids = [cube.values, *(cube.factors[name] for name in sorted(cube.factors))]
    features = np.empty((n_dates, 1 + len(grids), cube.n_paths))
    for k, grid in enumerate(grids, 1):
        centred = grid[:n_dates] - grid[:n_dates].mean(axis=1, keepdims=True)
        size = np.abs(centred)
        size += 3 * size.mean(axis=1, keepdims=True) + 1e-9 * np.abs(grid[:n_dates, :1]) + 1e-300
        features[:, k] = 3 * centred / size
    features[:, 0] = features[:, 1] ** 2
    return features


class MarginFollower:
    """Regresses a change in the losses on the losses, near the margin.

    On each date the slope depends on the state, and is fitted to the upper quarter or so of the
    losses. What it leaves over at the margin itself is pooled over the dates.
    """

    def __init__(
        self, losses: np.ndarray, margin: np.ndarray, features: np.ndarray, times: np.ndarray
    ) -> None:
        self._losses, self._features, self._fits = losses, features, []
        margin = margin[: len(losses)]
        typical = margin.mean(axis=1, keepdims=True)
        floored = margin + 0.02 * typical + 1e-300
        # With it, a change can be of one size on every path, as well as in proportion.
        self._inverse = 0.3 * typical / (floored + 0.3 * typical)
        depth = losses / floored if typical.all() else losses * (typical > 0) / floored
        for date, own in enumerate(depth):
            rows = np.flatnonzero(own > _NEAREST)
            design = self._design(date, rows, 1 + len(rows) // _ROWS_TO_A_FEATURE)
            weights = np.minimum(own[rows], _FURTHEST) ** 2
            gram = (design * (weights * losses[date, rows])) @ design.T
            ridge = _SHRINKAGE * gram[0, 0] / max(len(rows), 1) * (np.arange(len(gram)) > 0)
            solver = np.linalg.pinv(gram + np.diag(ridge), hermitian=True) @ (design * weights)
            self._fits.append((rows, solver))
        steps = np.diff(times, prepend=0.0)[: len(losses), None]
        self._kernel = steps * np.clip(1 - ((depth - 1) / (2 * _BANDWIDTH)) ** 2, 0.0, None)

    def response(self, change: np.ndarray) -> Response:
        """To first order."""
        slope = np.empty(change.shape)
        for date, (rows, solver) in enumerate(self._fits):
            first, *others = solver @ change[date, rows]
            slope[date] = first + others[0] * self._inverse[date] if others else first
            if len(others) > 1:
                slope[date] += np.dot(others[1:], self._features[date, : len(others) - 1])
        left_over = np.einsum("dp,dp->p", self._kernel, change - slope * self._losses)
        mass = np.einsum("dp,dp->p", self._kernel, self._losses)
        pooled = left_over.mean() / (mass.mean() or 1.0)
        return Response(slope + pooled, (left_over - pooled * mass) / (mass.mean() or 1.0))

    def factor(self, change: np.ndarray) -> Response:
        """What the margin is multiplied by. A change that is unrelated adds its variance."""
        slope, influence = self.response(change)
        unrelated, size = (
            np.einsum("dp,dp->d", grid, grid)
            for grid in (change - slope * self._losses, self._losses)
        )
        share = np.divide(unrelated, size, out=np.zeros_like(size), where=size > 0)
        return Response(np.sqrt((1 + slope) ** 2 + share[:, None]), influence)

    def _design(self, date: int, rows: np.ndarray, width: int) -> np.ndarray:
        own = np.ones(len(rows)), self._inverse[date, rows]
        return np.vstack([*own, self._features[date][:, rows]])[:width]


def on_every_date(grid: np.ndarray, n_dates: int) -> np.ndarray:
    """A last date with no close-out has the margin of the date before, and moves with it."""
    return grid if len(grid) == n_dates else np.vstack([grid, grid[-1:]])
