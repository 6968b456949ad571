"""The timeline of a default, which collateral, margin, exposure and funding all follow.

It is the classical one of Andersen, Pykhtin and Sokol, "Rethinking the margin period of risk":

1. At time u the last margin call is met. The balance C and the initial margin are set from what is
   known at u, and move no more. Until then, V(u) - C needs funding.
2. A default is dated u.
3. One margin period later the trades are closed out. Their payments in between are made by both
   parties, unless the CSA says that neither makes them. Without a CSA the close-out is at u.

The *gap* is what is then owed, less C. The exposure is the gap less initial margin, if positive.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from condrisk.engine.adjustments._calls import balances_within_steps, mean_at_each_time
from condrisk.scenarios._collateral import CSA, collateral
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._marks import MarginPeriod, Simulated

_INSIDE = 1e-6


class Cover(NamedTuple):
    """One term of a step's exposure: weight * max(gap - margin, 0). Amounts are deflated."""

    weight: np.ndarray | float
    gap: np.ndarray
    margin: np.ndarray | float


@dataclass(frozen=True)
class Timeline:
    """The last calls in each step that stand for all of it: one, or two for the trapezoid rule.

    Attributes
    ----------
    cube : Cube
    rule : {"sampled", "end", "trapezoid"}
    position : ndarray of shape (calls, dates, paths or 1)
        How far through its step each call is, from 0 to 1.
    value, unsecured, gap : ndarray of shape (calls, dates, paths)
        V, V - C and the gap, deflated.
    gap_on_dates : ndarray of shape (dates, paths)
        The gap for a last call on each date, not deflated.
    calls_met : ndarray or None
        As `collateral` returns them, for the sampled rule.
    """

    cube: Cube
    rule: str
    position: np.ndarray
    value: np.ndarray
    unsecured: np.ndarray
    gap: np.ndarray
    gap_on_dates: np.ndarray
    calls_met: np.ndarray | None = None

    @classmethod
    def of(cls, cube: Cube, integration: str, calls_met: np.ndarray | None = None) -> "Timeline":
        """`calls_met` are those of a nearby run, to be kept."""
        simulated, today = cube._simulated, cube.value_today
        unsecured = gap = cube.values if cube.collateralised is None else cube.collateralised
        if simulated is not None and simulated.csa is not None:
            own = MarginPeriod(cube.values, cube.close_out, cube.flows)  # type: ignore[arg-type]
            period, alive = simulated.marks.from_dates or own, cube.values != 0
            balance = alive * collateral(simulated.csa, today or 0.0, cube.values)[0]
            unsecured, gap = cube.values - balance, claim(simulated.csa, period) - balance
        if simulated is None or integration != "auto":
            rule = "trapezoid" if integration == "trapezoid" else "end"
            ends = np.array([0.0, 1.0] if rule == "trapezoid" else [1.0])
            position = np.tile(ends[:, None, None], (1, cube.n_dates, 1))
            bare = today if cube.collateralised is None else None
            grids = (cube.values, today), (unsecured, bare), (gap, bare)
            value, *others = (at_ends(cube, rule, *each) for each in grids)
            return cls(cube, rule, position, value, others[0], others[1], gap)
        within, defaults = simulated.marks.within, simulated.defaults
        balance, calls_met = balances_within_steps(simulated, calls_met)
        steps = np.diff(cube.times, prepend=0.0)[:, None]
        left = (cube.times[:, None] - defaults.lattice[defaults.node]) / steps
        amounts = within.value, within.value - balance, claim(simulated.csa, within) - balance
        value, *others = ((grid / defaults.numeraire)[None] for grid in amounts)
        position = np.clip(1 - left, _INSIDE, 1 - _INSIDE)[None]
        return cls(cube, "sampled", position, value, others[0], others[1], gap, calls_met)

    def covers(
        self, sign: float, margin: np.ndarray | None, part: "Timeline | None" = None
    ) -> Iterator[Cover]:
        """Our exposure if `sign` is 1, and theirs if -1, given the margin on each date.

        With `part`, the gaps are those of some of the trades, and `margin` is theirs.
        """
        part, weight = part or self, 1 / len(self.gap)
        if margin is None:
            yield from (Cover(weight, sign * gap, 0.0) for gap in part.gap)
        elif self.rule != "sampled":
            margins = at_ends(self.cube, self.rule, margin)
            yield from (Cover(weight, sign * g, m) for g, m in zip(part.gap, margins, strict=True))
        else:
            yield from self.scaling.covers(sign, margin, part)

    @cached_property
    def mean_position(self) -> np.ndarray:
        return self.position.mean(axis=0)

    @cached_property
    def values_at_ends(self) -> np.ndarray:
        """The deflated value at each step's start and end, (2, dates, paths)."""
        return at_ends(self.cube, "trapezoid", self.cube.values, self.cube.value_today)

    @cached_property
    def excursions(self) -> np.ndarray:
        """How far the value at the default time is from each of those, times its nearness."""
        assert self.cube._simulated is not None
        away = self.value - self.values_at_ends
        # A payment moves all paths alike, and leaves the reserves as they were.
        away -= [mean_at_each_time(self.cube._simulated, each) for each in away]
        return away * np.vstack([1 - self.position, self.position])

    @cached_property
    def pnl(self) -> tuple[np.ndarray, np.ndarray]:
        """The deflated P&L of a margin period from each default time, and from each date."""
        assert self.cube._simulated is not None
        marks, defaults = self.cube._simulated.marks, self.cube._simulated.defaults
        on_dates, known = np.zeros(self.cube.values.shape), self.cube.margin_pnl()
        on_dates[: len(known)] = known
        return marks.within.pnl / defaults.numeraire, on_dates / self.cube.numeraire

    @cached_property
    def scaling_influence(self) -> np.ndarray | float:
        """Each path's part in the relative error of carrying margin into the steps."""
        if self.rule != "sampled":
            return 0.0
        steps = np.diff(self.cube.times, prepend=0.0)
        within, on_dates = (steps @ np.abs(pnl) for pnl in self.pnl)
        return within / (within.mean() or 1.0) - on_dates / (on_dates.mean() or 1.0)

    @cached_property
    def scaling(self) -> "MarginScaling":
        return MarginScaling.of(self)


@dataclass(frozen=True)
class MarginScaling:
    """Carries margin from the dates, where it is known, to the default times between them.

    Margin and the P&L that it covers are taken together from each end of the step, so that they
    stay matched path by path. Both are scaled to the mean size of the P&L at the default time, and
    so follow every expiry and fixing in the step.

    The P&L from the step's start is already in the value at the default time. So it trades places
    with the P&L from that time: the close-out stays, and the last call is made on what is left.

    Attributes
    ----------
    weights, ratios : ndarray of shape (2, dates, paths)
        For the step's start and its end.
    lengths : ndarray of shape (2, dates, 1)
        What `ratios` owe to margin periods of different lengths, which margin must not follow.
    blind : ndarray of shape (dates, paths)
        Where there is risk, but none at either end.
    called : ndarray of shape (dates, paths)
        The share of that change in the value which variation margin follows.
    """

    weights: np.ndarray
    ratios: np.ndarray
    lengths: np.ndarray
    blind: np.ndarray
    called: np.ndarray

    @classmethod
    def of(cls, timeline: Timeline) -> "MarginScaling":
        cube, (within, on_dates) = timeline.cube, timeline.pnl
        assert cube._simulated is not None
        size = mean_at_each_time(cube._simulated, np.abs(within))
        sizes = _both_ends(np.abs(on_dates).mean(axis=1, keepdims=True), 0.0)
        nearness = np.vstack([1 - timeline.position, timeline.position])
        nearness[0, 0] = 0.0
        total = (nearness * sizes).sum(axis=0)
        known = total > 0
        weights = nearness * np.where(known, sizes, 1.0)
        steps = np.diff(cube.times, append=cube.times[-1] + 1.0)
        periods = steps if cube.close_out is None else 0 * steps + (cube.margin_period or 0.0)
        lengths = np.sqrt(cube._simulated.defaults.period / _both_ends(periods[:, None], 1.0))
        ratios = np.where(sizes > 0, size / np.where(sizes > 0, sizes, 1.0), lengths)
        blind = ~known & (size > 0)
        change = within * ~blind - ratios[0] * _both_ends(on_dates, 0.0)[0]
        called = _share_called(cube._simulated, change)
        return cls(weights / weights.sum(axis=0), ratios, lengths, blind, called)

    def covers(self, sign: float, margin: np.ndarray, part: Timeline) -> Iterator[Cover]:
        assert part.cube._simulated is not None
        csa, (within, on_dates) = part.cube._simulated.csa, part.pnl
        margins = _both_ends(margin / part.cube.numeraire, 0.0) * self.ratios / self.lengths
        gaps = np.broadcast_to(part.gap, margins.shape)
        if csa is not None and csa.margin_period > 0:
            moves = self.ratios * _both_ends(on_dates, 0.0) - within * ~self.blind
            moves[0] *= self.called
            gaps = gaps + moves
        yield from map(Cover, self.weights, sign * gaps, margins)


def _share_called(simulated: Simulated, change: np.ndarray) -> np.ndarray:
    """How much of a deflated change in the value at each default time the balance would follow."""
    if simulated.csa is None:
        return np.zeros(change.shape)
    value, change = simulated.marks.within.value, change * simulated.defaults.numeraire
    moved = simulated.csa._due(value + change) - simulated.csa._due(value)
    return np.clip(moved / np.where(change == 0, 1.0, change), 0.0, 1.0)


def claim(csa: CSA | None, period: MarginPeriod) -> np.ndarray:
    """What we are owed at the close-out, before collateral."""
    if csa is None or csa.margin_period == 0:
        return period.value
    return period.close_out + (period.flows if csa.trade_flows == "withheld" else 0.0)


def at_ends(cube: Cube, rule: str, grid: np.ndarray, today: float | None = None) -> np.ndarray:
    """A grid, deflated, at the end of each step or at both. The first date stands in for today."""
    deflated = grid / cube.numeraire
    if rule == "end":
        return deflated[None]
    return _both_ends(deflated, deflated[0] if today is None else today)


def _both_ends(grid: np.ndarray, today: np.ndarray | float) -> np.ndarray:
    ends = np.empty((2, *grid.shape))
    ends[0, 0], ends[0, 1:], ends[1] = today, grid[:-1], grid
    return ends
