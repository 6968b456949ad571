"""The backward pass that gives every adjustment on every date and path.

The recursions follow Albanese, Crépey, Hoskinson and Saadeddine, "XVA analysis from the balance
sheet". FVA, capital and KVA each depend on the others. Under the end rule each takes them at the
next date, so there is nothing to iterate; under the others, one correction follows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, to_host
from condrisk._progress import report
from condrisk.engine.adjustments._capital import Defaults, Horizons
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

    def copied_grids(self) -> dict[str, np.ndarray]:
        """For a result, which the views would make keep all of `state`."""
        return {name: grid.copy() for name, grid in self.grids.items()}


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
    The pass runs on the policy's device, to which each grid goes once.
    """
    timeline, terms, backend = flows.timeline, flows.terms, policy.backend
    xp, put, (n_dates, n_paths) = backend.xp, backend.put, flows.default_loss.shape
    accruals = {name: Accrual(*map(put, flows.accrual(name))) for name in ("cva", *others)}
    defaults, lasting = Defaults.of(flows, backend), put(flows.lasting)
    unsecured, survival = put(timeline.unsecured), defaults.survival
    if defaults.sampled:
        values_at_ends, excursions = put(timeline.values_at_ends), put(timeline.excursions)
    # The extra row, number -1, is today. On the last date nothing is left to pay.
    state = backend.zeros((7 + len(accruals), n_dates + 1, n_paths))
    n_steps = n_dates if earlier is None else flows.shifted_steps()
    if earlier is not None:
        state[:, n_steps - 1 : -1, :] = put(earlier.state[:, n_steps - 1 : -1])
    grids = state[5:, :, :]
    capital, at_risk, reserves, funding, spent, fva, kva, cva = (state[k, :, :] for k in range(8))
    horizons, spread = horizons_of(flows), flows.rate("funding_spread")[:, 0].tolist()
    weights = hurdle_weights(timeline.cube.times, terms.hurdle_rate, timeline.rule)
    early, late, kept = (each[:, 0].tolist() for each in weights)
    residuals = backend.zeros((grids.shape[0], n_paths))
    passed_on = max(1 - _COMPOUNDED_FITS / n_dates, 0.0)

    def fund(i: int, start: int) -> Array:
        """Step i's funding cost, with the reserves of date `start` standing for its start's."""
        first, last = (reserves[date, :] + at_risk[date, :] for date in (start, i))
        held, owed = first + defaults.position[:, i, :] * (last - first), unsecured[:, i, :]
        if defaults.sampled:  # Reserves move with the value within the step, too.
            slopes = policy.slopes(i, (first, last), values_at_ends[:, i, :], start < i)
            held = policy.floored(held + slopes @ excursions[:, i, :])
        funding[i, :] = spread[i] * _over_calls(policy.borrowed(i, owed, held))
        spent[i, :] = spread[i] * _over_calls(policy.borrowed_as_known(i, owed, held))
        return lasting[i, :] * funding[i, :] + survival[i, :] * ahead[0, :]

    for i in reversed(range(n_steps)):
        report(f"date {i + 1:,} of {n_dates:,}")
        date, expect = i - 1, policy.on(i - 1)
        ahead = grids[:, i, :] + passed_on * residuals
        due = [fund(i, i), survival[i, :] * (kept[i] * ahead[1, :] + late[i] * at_risk[i, :])]
        due += [
            a.amount[i, :] + a.carry[i, :] * ahead[k, :] for k, a in enumerate(accruals.values(), 2)
        ]
        targets = xp.stack(due)
        grids[:, date, :] = expect(targets)
        residuals = targets - grids[:, date, :]
        reserves[date, :] = cva[date, :] + fva[date, :]
        if terms.hurdle_rate is not None:
            outcomes = horizons.outcomes(i, defaults, reserves, spent)
            shortfall = policy.shortfall(i, outcomes, terms.capital_level, reserves[date, :])
            capital[date, :] = policy.positive(0, i, shortfall - reserves[date, :])
            floor = kva[date, :] / (1 - early[i])
            at_risk[date, :] = floor + policy.positive(1, i, capital[date, :] - floor)
            kva[date, :] += early[i] * at_risk[date, :]
        if timeline.rule != "end" and spread[i] != 0:
            target = fund(i, date)
            fva[date, :] = expect(target[None, :])[0, :]
            residuals[0, :] = target - fva[date, :]
            reserves[date, :] = cva[date, :] + fva[date, :]
    return _summed(flows, to_host(state), ("fva", "kva", *accruals), weights)


def _over_calls(amounts: Array) -> Array:
    """The mean over a step's one or two calls."""
    return amounts[0, :] if amounts.shape[0] == 1 else (amounts[0, :] + amounts[1, :]) / 2


def _summed(
    flows: XVACashFlows, state: np.ndarray, names: Sequence[str], weights: Sequence[np.ndarray]
) -> RolledBack:
    (capital, at_risk, _, funding), (early, late, kept) = state[:4], weights
    dividends = flows.survival * late * at_risk[:-1]
    dividends[0] += early[0] * at_risk[-1]
    dividends[1:] += early[1:] * at_risk[:-2]
    today = {
        "fva": Accrual(flows.lasting * funding[:-1], flows.survival).today(),
        "kva": Accrual(dividends, flows.survival * kept).today(),
        "capital": capital[-1].copy(),
    }
    named = dict(zip(names, state[5:, :-1], strict=True))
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
