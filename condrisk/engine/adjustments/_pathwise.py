"""The backward pass that gives every adjustment on every date and path.

The recursions follow Albanese, Crépey, Hoskinson and Saadeddine, "XVA analysis from the balance
sheet". FVA, capital and KVA each depend on the others. Under the end rule each takes them at the
next date, so there is nothing to iterate; under the others, one correction follows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from condrisk._progress import report
from condrisk.engine.adjustments._capital import Horizons
from condrisk.engine.adjustments._cash_flows import Accrual, XVACashFlows
from condrisk.engine.adjustments._decisions import Deciding, Holding

RECURSIVE = ("fva", "kva", "capital")
_COMPOUNDED_FITS = 8
"""A fit of a fit adds to its error. So on more dates than this, each target keeps enough of the
next date's residual that it has been through only about this many regressions."""


@dataclass(frozen=True)
class RolledBack:
    """What the backward pass finds, given that no default has yet happened.

    Attributes
    ----------
    grids : dict of str to ndarray of shape (dates, paths)
        Each adjustment and capital, deflated.
    today : dict of str to ndarray of shape (paths,)
        For each of `RECURSIVE`, amounts whose mean is today's figure. They add up cash flows along
        the paths, so that regression enters only those.
    state : ndarray
        All that the pass worked out, from which another can resume.
    """

    grids: dict[str, np.ndarray]
    today: dict[str, np.ndarray]
    state: np.ndarray


def horizons_of(flows: XVACashFlows) -> Horizons:
    timeline = flows.timeline
    return Horizons.of(timeline.cube.times, flows.terms.capital_horizon, timeline.rule == "end")


def roll_back(
    flows: XVACashFlows,
    policy: Deciding | Holding,
    others: Sequence[str] = (),
    earlier: RolledBack | None = None,
) -> RolledBack:
    """Step back from the last date. `others` are further linear adjustments to carry along.

    An `earlier` pass on the same flows, but for their shifts, serves for the steps after those.
    """
    timeline, terms, survival = flows.timeline, flows.terms, flows.survival
    n_dates, n_paths = flows.default_loss.shape
    accruals = {name: flows.accrual(name) for name in ("cva", *others)}
    # The extra row, number -1, is today. On the last date nothing is left to pay.
    state = np.zeros((7 + len(accruals), n_dates + 1, n_paths))
    n_steps = n_dates if earlier is None else flows.shifted_steps()
    if earlier is not None:
        state[:, n_steps - 1 : -1] = earlier.state[:, n_steps - 1 : -1]
    grids, (capital, at_risk, reserves, funding, spent, fva, kva, cva) = state[5:], state[:8]
    horizons, spread, (early, late, kept) = (
        horizons_of(flows),
        flows.rate("funding_spread"),
        hurdle_weights(timeline.cube.times, terms.hurdle_rate, timeline.rule),
    )

    residuals, passed_on = np.zeros((len(grids), n_paths)), max(1 - _COMPOUNDED_FITS / n_dates, 0)

    def fund(i: int, start: int) -> np.ndarray:
        """Step i's funding cost, with the reserves of date `start` standing for its start's."""
        first, last = (reserves[date] + at_risk[date] for date in (start, i))
        held = first + timeline.position[:, i] * (last - first)
        if timeline.rule == "sampled":  # Reserves move with the value within the step, too.
            slopes = policy.slopes(i, (first, last), timeline.values_at_ends[:, i], start < i)
            held = held + slopes @ timeline.excursions[:, i]
        funding[i] = spread[i] * policy.borrowed(i, timeline.unsecured[:, i], held).mean(axis=0)
        spent[i] = spread[i] * policy.borrowed_as_known(i, timeline.unsecured[:, i], held).mean(
            axis=0
        )
        return flows.lasting[i] * funding[i] + survival[i] * ahead[0]

    for i in reversed(range(n_steps)):
        report(f"date {i + 1:,} of {n_dates:,}")
        date, expect = i - 1, policy.on(i - 1)
        ahead = grids[:, i] + passed_on * residuals
        due = [fund(i, i), survival[i] * (kept[i] * ahead[1] + late[i] * at_risk[i])]
        due += [
            a.amount[i] + a.carry[i] * later
            for a, later in zip(accruals.values(), ahead[2:], strict=True)
        ]
        targets = np.array(due)
        grids[:, date] = expect(targets)
        residuals = targets - grids[:, date]
        reserves[date] = cva[date] + fva[date]
        if terms.hurdle_rate is not None:
            outcomes = horizons.outcomes(i, flows, reserves, spent)
            shortfall = policy.shortfall(i, outcomes, terms.capital_level, reserves[date])
            capital[date] = policy.positive(0, i, shortfall - reserves[date])
            floor = kva[date] / (1 - early[i])
            at_risk[date] = floor + policy.positive(1, i, capital[date] - floor)
            kva[date] += early[i] * at_risk[date]
        if timeline.rule != "end" and spread[i] != 0:
            target = fund(i, date)
            fva[date] = expect(target[None])[0]
            residuals[0] = target - fva[date]
            reserves[date] = cva[date] + fva[date]
    dividends = survival * late * at_risk[:-1]
    dividends[0] += early[0] * at_risk[-1]
    dividends[1:] += early[1:] * at_risk[:-2]
    today = {
        "fva": Accrual(flows.lasting * funding[:-1], survival).today(),
        "kva": Accrual(dividends, survival * kept).today(),
        "capital": capital[-1].copy(),
    }
    named = dict(zip(("fva", "kva", *accruals), grids[:, :-1], strict=True))
    return RolledBack(named | {"capital": capital[:-1]}, today, state)


def hurdle_weights(
    times: np.ndarray, rate: float | None, rule: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The return owed on capital at each step's start and at its end, and the discount over it."""
    steps = np.diff(times, prepend=0.0)[:, None]
    owed = (rate or 0.0) * steps
    kept = np.exp(-np.minimum(owed, 50.0))
    if rule == "end":
        return 0 * owed, owed * kept, kept
    return 1 - np.sqrt(kept), np.sqrt(kept) - kept, kept
