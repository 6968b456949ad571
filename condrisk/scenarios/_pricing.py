"""The values of trades at every time that a cube needs."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from condrisk._backend import Array, namespace, take_rows, to_host
from condrisk._progress import report
from condrisk.scenarios._collateral import CSA, MARGIN_PERIOD
from condrisk.scenarios._limits import MAX_YEARS
from condrisk.scenarios._marks import DefaultTimes, MarginPeriod, Marks, each_grid, frozen
from condrisk.scenarios._scenario import Scenario, Visit
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._cached_paths import CachedPaths
from condrisk.scenarios.models._market import instant
from condrisk.scenarios.products._base import ClosedForm, Product, nothing

_Payments = dict[float, np.ndarray]
"""By time, the net amount on each path, deflated."""


class _Passing(CachedPaths):
    """Paths that also have a state at one more time, which moves on."""

    def pass_through(self, t: float, state: Array) -> None:
        vars(self)["_now"] = instant(t), state

    def state(self, t: float) -> Array:
        now, state = vars(self).get("_now", (None, None))
        return state if instant(t) == now else super().state(t)


class _Visiting(CachedPaths):
    """Some of the paths at the time of a visit, with their past."""

    def __init__(self, whole: Paths, visit: Visit, chosen: np.ndarray) -> None:
        super().__init__(whole.market, (0.0, visit.time), [visit.state] * 2)
        vars(self).update(_whole=whole, _chosen=chosen)

    def state(self, t: float) -> Array:
        if instant(t) == self.times[1]:
            return self.states[1]
        return take_rows(vars(self)["_whole"].state(t), vars(self)["_chosen"])


class _Watched(Paths):
    """Paths that note which factors are read. A whole state may be read for any of them."""

    @cached_property
    def read(self) -> set[str]:
        return set()

    def state(self, t: float) -> Array:
        self.read.update(self.market.factors)
        return super().state(t)

    def factor(self, name: str, t: float) -> Array:
        self.read.add(name)
        return super().state(t)[:, self.market.state_names.index(name)]


def mark(
    scenario: Scenario, trades: Sequence[Product], csa: CSA | None
) -> tuple[Marks, DefaultTimes]:
    """Value the trades together on the dates, at the calls and close-outs, and within steps."""
    times, own = np.array(scenario.plan.times), scenario.plan.margin_period
    lag = 0.0 if csa is None else csa.margin_period
    defaults, visits = scenario.defaults(period_of_risk(csa))
    calls = np.maximum(times - lag, 0.0)
    dates = sorted(set(map(instant, chain([0.0], times, times + (own or 0), times + lag, calls))))
    events = _event_times(trades, max(dates[-1], visits[-1].time))
    scenario.plan.check_size(len(events))
    found = scenario.paths(dates, events)
    paths = _Passing(found.market, found.times, found.states)
    pricers, flows = zip(*(trade.along(paths) for trade in trades), strict=True)
    values = {}
    for t in dates:  # A date at a time, so that the trades share its bonds.
        report(f"pricing at {t:.2f} years")
        values[t] = to_host(sum((value(t) for value in pricers), start=nothing(paths)))
    payments = _deflated(chain(*flows), paths)

    def at(when: Iterable[float]) -> np.ndarray:
        return np.array([values[instant(t)] for t in when])

    def paid(ends: np.ndarray) -> np.ndarray:
        return _paid_after_dates(payments, times, ends) * stacked(paths, "numeraire", times)

    on_dates = at(times)
    within = _within_steps(scenario, paths, visits, dict(zip(pricers, trades, strict=True)))
    marks = Marks(
        at([0.0]),
        on_dates,
        None if own is None else at(times + own),
        paid(np.r_[times[1:], 0.0] if own is None else times + own),
        None if csa is None else at(calls),
        None
        if csa is None or lag == own
        else MarginPeriod(on_dates, at(times + lag), paid(times + lag)),
        MarginPeriod(within[0], within[1], _paid_within_steps(payments, defaults)),
    )
    return each_grid(frozen, marks), defaults


def period_of_risk(csa: CSA | None) -> float:
    """The years from each default time to the second value that is taken."""
    return (csa.margin_period if csa else 0.0) or MARGIN_PERIOD


def factors_read(market: Market, trades: Sequence[Product]) -> set[str]:
    """Those that the trades look up, in being valued today and in paying."""
    times = sorted(set(map(instant, _event_times(trades, MAX_YEARS - 1) - {MAX_YEARS - 1})) - {0.0})
    found = market.simulate(times or [1.0], 16, random_state=0, device="cpu")
    paths = _Watched(market, found.times, found.states)
    for value, flows in (trade.along(paths) for trade in trades):
        value(0.0), list(flows)
    return paths.read


def stacked(paths: Paths, factor: str, times: Iterable[float]) -> np.ndarray:
    rows = [paths.factor(factor, t) for t in times]
    return frozen(to_host(namespace(rows[0]).stack(rows)))


def _event_times(trades: Sequence[Product], horizon: float) -> set[float]:
    needed = {horizon}
    # A Bermudan takes the paths past the last date, and so over the other trades' events.
    for _ in range(2):
        horizon = max(needed)
        needed.update(t for trade in trades for t in trade.event_times(horizon))
    return needed


def _within_steps(
    scenario: Scenario,
    paths: _Passing,
    visits: list[Visit],
    trades: dict[Callable[[float], Array], Product],
) -> np.ndarray:
    """The values at each default time and at its close-out, (2, dates, paths)."""
    shape = 2, len(scenario.plan.times), scenario.plan.n_paths
    values = np.zeros(np.prod(shape))
    formulas = [trade for trade in trades.values() if isinstance(trade, ClosedForm)]
    for visit in visits if formulas else ():
        report(f"pricing within steps at {visit.time:.2f} years")
        some = _Visiting(paths, visit, visit.cells % shape[2])
        values[visit.cells] = to_host(sum(trade.value(some, visit.time) for trade in formulas))
    # A value that is regressed across paths needs them all.
    others = [value for value, trade in trades.items() if not isinstance(trade, ClosedForm)]
    everywhere = scenario.visit([visit.time for visit in visits] if others else [])
    for visit, (t, state_of) in zip(visits, everywhere, strict=False):
        paths.pass_through(t, state_of(None))
        values[visit.cells] += to_host(sum(value(t) for value in others))[visit.cells % shape[2]]
    return values.reshape(shape)


def _deflated(flows: Iterable[tuple[float, Array]], paths: Paths) -> _Payments:
    net: dict[float, Array] = defaultdict(float)
    for t, amount in flows:
        net[instant(t)] = net[instant(t)] + amount
    return {t: to_host(amount / paths.factor("numeraire", t)) for t, amount in net.items()}


def _spanning(starts: np.ndarray, ends: np.ndarray, t: float) -> np.ndarray:
    return np.flatnonzero((starts < t - 5e-10) & (t - 5e-10 <= ends))


def _paid_after_dates(payments: _Payments, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    flows = np.zeros((len(starts), len(next(iter(payments.values()), [0.0]))))
    for t, amount in payments.items():
        flows[_spanning(starts, ends, t)] += amount
    return flows


def _paid_within_steps(payments: _Payments, defaults: DefaultTimes) -> np.ndarray:
    flows, node = np.zeros(defaults.node.shape), defaults.node
    first, last = node.min(axis=1), node.max(axis=1)
    for t, amount in payments.items():
        nodes = _spanning(defaults.lattice, defaults.lattice + defaults.period, t)
        if nodes.size:
            rows = np.flatnonzero((first <= nodes[-1]) & (last >= nodes[0]))
            flows[rows] += amount * ((node[rows] >= nodes[0]) & (node[rows] <= nodes[-1]))
    return flows * defaults.numeraire
