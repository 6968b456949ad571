"""A keyed Brownian bridge: the path at one time does not depend on the other times asked for.

Each year is one exact step. It is halved on whole weeks, a week on whole days, and a day on binary
fractions, until a cut falls on the time that is wanted. Every cut has a draw of its own.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from condrisk._backend import Array, like
from condrisk.scenarios.models._gaussian import LinearSDE
from condrisk.scenarios.models._sampling import Draws

YEAR = 365
WEEK = 7
_FINEST = 2.0**-8
"""In days, about six minutes. Times within one such piece share a draw."""


class _Point(NamedTuple):
    day: float
    z: Array


def as_days(years: float) -> float:
    """Rounded, so that k / 365 is a whole day."""
    days = years * YEAR
    nearest = round(days / _FINEST) * _FINEST
    return nearest if abs(days - nearest) < 1e-6 else days


def cuts(end: float, longest: float, weekday: int) -> list[float]:
    """The days, up to `end`, that the bridge cuts at until no piece is over `longest` days."""

    def inside(left: float, right: float) -> list[float]:
        if right - left <= longest:
            return [right]
        middle = _middle(left, right, weekday)
        return inside(left, middle) + inside(middle, right)

    years = (inside(k * YEAR, (k + 1.0) * YEAR) for k in range(math.ceil(end / YEAR)))
    return [day for year in years for day in year if day <= end]


@dataclass(frozen=True)
class BrownianBridge:
    """Exact paths of a linear SDE.

    `noisy` marks the coordinates that take a draw. Day 0 is so many days into a week as `weekday`.
    """

    system: LinearSDE
    noisy: np.ndarray
    draws: Draws
    weekday: int

    def walk(self, z: Array, days: Sequence[float], end: float = math.inf) -> Iterator[Array]:
        """The coordinates on each of the increasing, positive `days`, given `z` on day 0.

        A finite `end` cuts the last year short, which saves draws but ties the paths to it.
        """
        left = _Point(0.0, z)
        for year in range(math.ceil(days[-1] / YEAR)):
            day = min((year + 1.0) * YEAR, end)
            step = self.system.step((day - left.day) / YEAR)
            mean = left.z @ like(step.transition.T.copy(), z) + like(step.offset, z)
            right = _Point(day, mean + self._noise(step.root, year, 0, z))
            inside = days[bisect_right(days, left.day) : bisect_right(days, day)]
            yield from self._through(left, right, inside, year, 1)
            left = right

    def _through(
        self, left: _Point, right: _Point, days: Sequence[float], year: int, node: int
    ) -> Iterator[Array]:
        """The `days` are after `left`, and up to `right`."""
        inside = days[: bisect_left(days, right.day)]
        if inside and right.day - left.day <= _FINEST:
            yield from (self._between(left, right, day, year, node).z for day in inside)
        elif inside:
            day = _middle(left.day, right.day, self.weekday)
            middle = self._between(left, right, day, year, node)
            split = bisect_right(inside, middle.day)
            yield from self._through(left, middle, inside[:split], year, 2 * node)
            yield from self._through(middle, right, inside[split:], year, 2 * node + 1)
        yield from (right.z for _ in days[len(inside) :])

    def _between(self, left: _Point, right: _Point, day: float, year: int, node: int) -> _Point:
        law, pull = self.system.bridge((day - left.day) / YEAR, (right.day - day) / YEAR)
        z = self._noise(law.root, year, node, left.z)
        z += left.z @ like(law.transition.T.copy(), z)
        z += right.z @ like(pull.T.copy(), z)
        z += like(law.offset, z)
        return _Point(day, z)

    def _noise(self, root: np.ndarray, year: int, node: int, reference: Array) -> Array:
        loadings = like(root[:, self.noisy].T.copy(), reference)
        return like(self.draws(year, node), reference) @ loadings


def _middle(start: float, end: float, weekday: int) -> float:
    centre = (start + end) / 2
    whole = WEEK * round((centre + weekday) / WEEK) - weekday, math.floor(centre + 0.5)
    return next((float(day) for day in whole if start < day < end), centre)
