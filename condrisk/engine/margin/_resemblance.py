"""Whether a cube is of the book and the market that a margin was fitted to.

Two things can show that it is not: inputs where the fit had none, and a P&L that stands to the
margin otherwise than it did. Errors are taken over paths, since the dates of one are dependent.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from condrisk.errors import DataWarning

_STANDARD_ERRORS = 4.0
_FEW_PATHS = 3.0  # A fit to few paths does worse on fresh ones than its own folds show.
# What must be left of a difference beyond its noise: about 5% of margin, in either statistic.
_TOLERANCE = np.array([0.01] * 6 + [0.004] * 6)
_NEAR_BREACH, _SHARPNESS = 0.8, 8.0
_FLOOR = 0.1  # of a date's mean margin, so that paths with next to none have little say
_APART = 1.2  # A low margin is this many times under the mean, and a high one over it.
_LEAST_PART = 0.1  # of the nodes; a smaller part is not tested
_LEEWAY, _FAR_DATES, _FAR_PATHS, _BY_CHANCE = 0.25, 1 / 3, 0.1, 0.002
_MOST_PINNED = 0.3
_PARTS = (
    "",
    " on early dates",
    " on middle dates",
    " on late dates",
    " where the margin is low",
    " where the margin is high",
)


@dataclass(frozen=True)
class Resemblance:
    """What the fitted cube was like."""

    n_paths: int
    total: float
    """The sum of its losses, by which it is known again. In sample they look smaller."""
    ends: np.ndarray
    """(2, dates, regressors): their least and greatest standardised values."""
    typical: np.ndarray
    """(dates,): the mean margin."""
    silent: np.ndarray
    """(dates,): whether no path had any P&L."""
    moments: np.ndarray
    """(3, statistics): each one's mean over the paths, its deviation and its range."""

    @classmethod
    def of(cls, regressors: np.ndarray, losses: np.ndarray, margin: np.ndarray) -> "Resemblance":
        ends = np.array([regressors.min(axis=1), regressors.max(axis=1)])
        typical = margin.mean(axis=1)
        sums, counts = _statistics(losses, margin, typical)
        mean = sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
        terms = _terms(sums, counts, mean)
        moments = np.array([mean, terms.std(axis=1), np.ptp(terms, axis=1)])
        moments[2, counts.sum(axis=1) < _LEAST_PART * counts[0].sum()] = np.inf
        return cls(
            losses.shape[1],
            float(losses.sum()),
            ends,
            typical,
            np.count_nonzero(losses, axis=1) == 0,
            moments,
        )

    def warn(
        self,
        names: tuple[str, ...],
        regressors: np.ndarray,
        losses: np.ndarray | None,
        margin: np.ndarray,
        pinned: np.ndarray,
    ) -> None:
        """`losses` is None where the cube's P&L cannot be set against the margin."""
        fault = None if losses is None else self._other_losses(losses, margin)
        if not fault and pinned.mean() > _MOST_PINNED + 2 / np.sqrt(min(len(pinned), self.n_paths)):
            fault = "its value is another function of the factors"
        if fault := fault or self._other_inputs(names, regressors):
            warnings.warn(
                f"the cube is unlike the one that the margin was fitted to: {fault}. The margin "
                "may be far off; if the book or the market has changed, fit it again",
                DataWarning,
                stacklevel=4,
            )

    def _other_inputs(self, names: tuple[str, ...], regressors: np.ndarray) -> str | None:
        low, high = self.ends[:, :, None]
        leeway, n = _LEEWAY * (high - low), regressors.shape[1]
        far = (regressors < low - leeway) | (regressors > high + leeway)
        dates = np.maximum((high > low).sum(axis=0), 1)
        strays = (far.sum(axis=0) >= _FAR_DATES * dates).sum(axis=0)
        most = int(strays.max())
        if most < _FAR_PATHS * n or bdtrc(most - 1, n, 1 / self.n_paths) > _BY_CHANCE:
            return None
        return (
            f"{names[int(strays.argmax())]!r} is well outside the range of the fit on {most:,} of "
            f"{n:,} paths"
        )

    def _other_losses(self, losses: np.ndarray, margin: np.ndarray) -> str | None:
        if self.total and math.isclose(losses.sum(), self.total, rel_tol=1e-12):
            return None
        if (bare := self.silent & ((losses != 0).mean(axis=1) > _FAR_PATHS)).any():
            moved = int((losses[bare] != 0).sum(axis=1).max())
            if bdtrc(moved - 1, losses.shape[1], 1 / self.n_paths) <= _BY_CHANCE:
                return f"it has P&L on {bare.sum():,} of the dates on which the fit had none"
        sums, counts = _statistics(losses, margin, self.typical)
        mean, deviation, reach = self.moments
        n, terms = losses.shape[1], _terms(sums, counts, mean)
        # Bernstein's bound: among few paths one rare path counts for more than a normal law says.
        noise = _STANDARD_ERRORS * deviation * np.sqrt(1 / n + 1 / self.n_paths)
        noise += np.maximum(reach, 1.0) * (1 / n + _FEW_PATHS / self.n_paths)
        gap = terms.mean(axis=1)
        excess = np.abs(gap) / (noise + _TOLERANCE)
        if excess.max() <= 1:
            return None
        worst = int(excess.argmax())
        return (
            f"its {'P&L is' if worst < len(_PARTS) else 'worst losses are'} "
            f"{'larger' if gap[worst] > 0 else 'smaller'} against the margin"
            f"{'' if excess[worst - worst % len(_PARTS)] > 1 else _PARTS[worst % len(_PARTS)]}, "
            f"which is breached on {(losses > margin).mean():.1%} of dates and paths"
        )


def _statistics(
    losses: np.ndarray, margin: np.ndarray, typical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sums and counts, (statistics, paths), of two measures in [0, 1] over each of `_PARTS`.

    One is the size of the P&L against the margin, and the other a near breach.
    """
    unit = margin + _FLOOR * typical[:, None]
    ratio = np.divide(losses, unit, out=1e3 * np.sign(losses), where=unit > 0)
    size = np.abs(ratio) / (np.abs(ratio) + 1 / 3)
    near = (1 + np.tanh(_SHARPNESS * (ratio - _NEAR_BREACH))) / 2
    thirds = (3 * np.arange(len(losses)) // len(losses))[:, None]
    low, high = margin < typical[:, None] / _APART, margin > typical[:, None] * _APART
    live = (unit > 0) | (losses != 0)
    parts = [live & part for part in (True, thirds == 0, thirds == 1, thirds == 2, low, high)]
    sums = [measure.sum(axis=0, where=part) for measure in (size, near) for part in parts]
    return np.array(sums), np.array([part.sum(axis=0) for part in parts] * 2)


def _terms(sums: np.ndarray, counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each path's part in the gap between a ratio of sums and `mean`."""
    return (sums - mean[:, None] * counts) / np.maximum(counts.mean(axis=1, keepdims=True), 1)
