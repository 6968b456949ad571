"""Two netting sets, and their whole book by nested simulation. It shares no code with the engine.

The market is two independent Brownian motions. On each date, from each state of a grid and each
set of survivors, inner paths are simulated over the capital horizon, with every combination of
defaults at its probability. The figures on later dates are interpolated between the states.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.stats import norm, qmc

import condrisk as cr

STEP, DATES, HORIZON = 0.5, 4, 2
SPREAD, HURDLE, LEVEL, LOSS = 0.02, 0.1, 0.975, 0.6
_REACH, _FINE = 6.0, 601


@dataclass(frozen=True)
class Pair:
    """The sets' values have this correlation. With `together`, they have one counterparty."""

    correlation: float
    hazard: float
    together: bool = False

    def values(self, x, y):
        other = self.correlation * x + np.sqrt(1 - self.correlation**2) * y
        return 5 + 10 * x, 2 + 8 * other

    def book(self, n_paths, seed):
        """The arguments of `xva_book`."""
        moves = np.random.default_rng(seed).normal(0, STEP**0.5, (2, DATES, n_paths))
        x, y = moves.cumsum(axis=1)
        times = STEP * np.arange(1, DATES + 1)
        cubes = {
            name: cr.Cube(times, values, {"x": x, "y": y}, maturity=times[-1])
            for name, values in zip("AB", self.values(x, y), strict=True)
        }
        return cubes, cr.Terms(
            counterparty_hazard=self.hazard,
            funding_spread=SPREAD,
            hurdle_rate=HURDLE,
            counterparty="both" if self.together else None,
        )

    def defaults(self, alive, steps):
        """Each set's step of default, -1 if past or `steps` if later, and the chance of both."""
        chances = -np.diff(np.exp(-self.hazard * STEP * np.arange(steps + 1)), append=0.0)
        fates = [list(enumerate(chances)) if own else [(-1, 1.0)] for own in alive]
        if self.together:
            return [((step, step), chance) for step, chance in fates[0]]
        return [((a, b), p * q) for (a, p), (b, q) in product(*fates)]


def nested(pair, inner=2048, states=21):
    """Today's FVA, KVA and capital."""
    normals = norm.ppf(qmc.Sobol(2 * HORIZON, seed=0).random(inner)).T.reshape(2, HORIZON, inner)
    moves = STEP**0.5 * normals.cumsum(axis=1)
    axis, fine = np.linspace(-_REACH, _REACH, states), np.linspace(-_REACH, _REACH, _FINE)
    survivors = [(True, True)] + [(True, False), (False, True)] * (not pair.together)
    later = {}
    for date in reversed(range(DATES)):
        x, y = np.meshgrid(axis, axis, indexing="ij") if date else np.zeros((2, 1, 1))
        paths = np.stack([x.ravel(), y.ravel()])[:, None, :, None] + moves[:, :, None]
        for alive in survivors:
            found = _from_inner_paths(pair, later, date, alive, paths[:, : DATES - date])
            if date == 0:
                return dict(zip(("fva", "kva", "capital"), found[1:, 0], strict=True))
            splines = (RectBivariateSpline(axis, axis, row.reshape(x.shape)) for row in found)
            later[date, alive] = np.stack([spline(fine, fine).ravel() for spline in splines])


def _from_inner_paths(pair, later, date, alive, paths):
    """CVA, FVA, KVA and capital in each outer state. `paths` is (2, steps, states, inner)."""
    values, steps = np.array(pair.values(*paths)), paths.shape[1]
    cells = np.rint((np.clip(paths, -_REACH, _REACH) / _REACH + 1) / 2 * (_FINE - 1)).astype(int)
    cells = cells[0] * _FINE + cells[1]
    means, costs, chances = np.zeros((3, paths.shape[2])), [], []
    for fates, chance in pair.defaults(alive, steps):
        spent = 0.0
        for step in range(steps):
            left = tuple(fate > step for fate in fates)
            table = later.get((date + step + 1, left))
            cva, fva, kva, capital = np.zeros(4) if table is None else table[:, cells[step]]
            lost = LOSS * np.tensordot(np.equal(fates, step), np.maximum(values[:, step], 0), 1)
            position, at_risk = np.tensordot(left, values[:, step], 1), np.maximum(capital, kva)
            funding = SPREAD * STEP * np.maximum(position - cva - fva - at_risk, 0)
            spent = spent + lost + funding
            if step == 0:
                owed = np.exp(-HURDLE * STEP) * (kva + HURDLE * STEP * at_risk) + 0 * lost
                means += chance * np.mean([lost + cva, funding + fva, owed], axis=-1)
        costs.append(spent + cva + fva)
        chances.append(np.full(paths.shape[3], chance / paths.shape[3]))
    costs, chances = np.hstack(costs), np.hstack(chances)
    order = np.argsort(-costs, axis=1)
    tail = np.diff(np.minimum(chances[order].cumsum(axis=1), 1 - LEVEL), prepend=0.0)
    shortfall = (tail * np.take_along_axis(costs, order, 1)).sum(axis=1) / (1 - LEVEL)
    return np.vstack([means, np.maximum(shortfall - means[0] - means[1], 0)])
