"""What is lost, gained and paid in each step of the time grid: all that the adjustments add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from condrisk._checks import check_choice
from condrisk.engine.adjustments._terms import HAZARDS, Terms
from condrisk.engine.adjustments._timeline import Timeline
from condrisk.errors import InputError
from condrisk.scenarios._cube import SURVIVAL
from condrisk.scenarios._curves import Curve, as_curve

SIGNS = {"received": 1.0, "posted": -1.0}


class Accrual(NamedTuple):
    """A deflated amount for each step that is reached, and the weight of going on to the next."""

    amount: np.ndarray
    carry: np.ndarray

    def today(self) -> np.ndarray:
        """Each path's present value."""
        reached = np.cumprod(self.carry[:-1], axis=0)
        return self.amount[0] + np.einsum("dp,dp->p", reached, self.amount[1:])


class Exposures(NamedTuple):
    """The amounts at stake in each step, deflated, each (dates, paths) or zero.

    Attributes
    ----------
    ours, theirs
        What each party stands to lose, after all margin.
    borrowed, lent
        The positive and the negative part of the value after variation margin.
    balance, posted
        The variation margin that we hold, and the initial margin that we post.
    """

    ours: np.ndarray
    theirs: np.ndarray
    borrowed: np.ndarray
    lent: np.ndarray
    balance: np.ndarray
    posted: np.ndarray

    @classmethod
    def of(cls, timeline: Timeline, margins: Mapping[str, np.ndarray]) -> "Exposures":
        zero = np.zeros(timeline.gap.shape[1:])
        ours, theirs = (list(timeline.covers(SIGNS[side], margins.get(side))) for side in SIGNS)
        exposure, own_exposure = (
            sum((weight * np.maximum(gap - margin, 0.0) for weight, gap, margin in covers), zero)
            for covers in (ours, theirs)
        )
        return cls(
            exposure,
            own_exposure,
            np.maximum(timeline.unsecured, 0.0).mean(axis=0),
            np.maximum(-timeline.unsecured, 0.0).mean(axis=0),
            (timeline.value - timeline.unsecured).mean(axis=0),
            zero + sum(cover.weight * cover.margin for cover in theirs),
        )


@dataclass(frozen=True)
class XVACashFlows:
    """The amounts behind every adjustment. Row i is the step that ends on date i.

    Grids are (dates, paths), or (dates, 1) if certain. Amounts are deflated. Each of `shifts` is
    added to the rate of the terms that it names.
    """

    timeline: Timeline
    exposures: Exposures
    terms: Terms
    shifts: Sequence[tuple[str, Curve]] = ()

    @cached_property
    def survival(self) -> np.ndarray:
        """The counterparty's chance of surviving each step, given the market's path."""
        return np.exp(-self.rate("counterparty_hazard"))

    @cached_property
    def lasting(self) -> np.ndarray:
        """Its chance of surviving to the time in the step at which costs are taken."""
        return np.exp(-self.rate("counterparty_hazard") * self.timeline.mean_position)

    @cached_property
    def default_loss(self) -> np.ndarray:
        """What we lose if the counterparty defaults in each step."""
        return (1 - self.terms.counterparty_recovery) * self.exposures.ours

    def rate(self, name: str) -> np.ndarray:
        rate = base = integrated_rate(self.timeline, self.terms, name)
        for shift in (curve for shifted, curve in self.shifts if shifted == name):
            rate = rate + np.diff(shift.integral(self.timeline.cube.times), prepend=0.0)[:, None]
        # A stress cannot take a hazard rate below zero, though a survival factor's may be there.
        if self.shifts and name in HAZARDS:
            return np.where(base < 0, rate, np.maximum(rate, 0.0))
        return rate

    def shifted_steps(self) -> int:
        """How many of the first steps hold all of the `shifts`; at least one."""
        times = self.timeline.cube.times
        moved = sum(np.abs(np.diff(shift.integral(times), prepend=0.0)) for _, shift in self.shifts)
        return int(np.flatnonzero(moved).max(initial=0)) + 1

    def accrual(self, name: str) -> Accrual:
        """One of the adjustments that are linear in their cash flows."""
        at, as_ore = self.exposures, self.terms.conventions == "ore"
        if name == "cva":
            return Accrual((1 - self.survival) * self.default_loss, self.survival)
        if name == "mva" and not as_ore:
            return Accrual(self.lasting * self.rate("margin_spread") * at.posted, self.survival)
        own = np.exp(-self.rate("own_hazard"))
        if name == "dva":
            return Accrual((1 - own) * (1 - self.terms.own_recovery) * at.theirs, own)
        spread, amount = {
            "fca": ("funding_spread", at.ours if as_ore else at.borrowed),
            "fba": ("lending_spread", at.theirs if as_ore else at.lent),
            "mva": ("margin_spread", at.posted),
            "colva": ("collateral_spread", at.balance),
        }[name]
        rate, both = self.rate(spread), self.survival * own
        if name == "colva":
            rate, amount = self._collateral_interest(rate, amount)
        if self.timeline.rule == "end":  # ORE's: survival to the step's start, and none for COLVA.
            return Accrual(rate * amount, np.ones_like(both) if name == "colva" else both)
        if rate.any():
            rate = rate * np.exp(np.log(both + 1e-300) * self.timeline.mean_position)
        return Accrual(rate * amount, both)

    def _collateral_interest(
        self, rate: np.ndarray, balance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spread of each step, by who holds the variation margin, and what it is paid on."""
        cube, terms = self.timeline.cube, self.terms
        if terms.conventions == "ore":
            if cube._simulated is None and not (
                cube.close_out is None or cube.collateralised is None
            ):
                # ORE's netcube is the close-out value less the balance.
                balance = balance + (cube.close_out - cube.values) / cube.numeraire
            # Its balances are deflated already, and it divides them by the numeraire again.
            balance = balance / cube.numeraire
        if terms.posted_collateral_spread is not None:
            posted = terms.posted_collateral_spread * np.diff(cube.times, prepend=0.0)[:, None]
            received = integrated_rate(self.timeline, terms, "collateral_spread")
            rate = rate + (balance < 0) * (posted - received)
        return rate, balance


def integrated_rate(timeline: Timeline, terms: Terms, name: str) -> np.ndarray:
    """The integral of one of the terms' rates over each step."""
    rate, cube = getattr(terms, name), timeline.cube
    if not isinstance(rate, str):
        return np.diff(as_curve(rate, name).integral(cube.times), prepend=0.0)[:, None]
    if not cube.factors:
        raise InputError(f"{name} names the factor {rate!r}, but the cube has no factors")
    grid = cube.factors[check_choice(rate, f"{name}, as a factor's name,", cube.factors)]
    if rate.startswith(SURVIVAL):
        if grid.min() <= 0:
            raise InputError(f"{name} needs a positive survival; {rate!r} falls to {grid.min():g}")
        # A Gaussian intensity lets survival rise on a path. That is kept, as the mean needs it.
        return -np.diff(np.log(grid), axis=0, prepend=0.0)
    if grid.min() < 0:
        raise InputError(f"{name} must not be negative; factor {rate!r} falls to {grid.min():g}")
    steps = np.diff(cube.times, prepend=0.0)[:, None]
    if timeline.rule == "sampled" and cube._simulated is not None:
        within = cube._simulated.defaults.intensities
        if rate in within:
            return steps * within[rate]
    # The trapezoid rule. Today is not a row, so the first step has only its end to go by.
    return steps * (np.vstack([grid[:1], grid[:-1]]) + grid) / 2
