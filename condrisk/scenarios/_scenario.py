"""The paths of one simulation, made as they are asked for."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from condrisk._backend import Array, Backend, to_host
from condrisk._checks import check_count, check_number
from condrisk.errors import InputError
from condrisk.scenarios._collateral import check_margin_period
from condrisk.scenarios._curves import check_times
from condrisk.scenarios._default_times import draw_default_times
from condrisk.scenarios._limits import MAX_DATES, MAX_YEARS
from condrisk.scenarios._marks import DefaultTimes
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._dynamics import StateOf
from condrisk.scenarios.models._market import instant


@dataclass(frozen=True)
class SimulationPlan:
    """A checked simulation. With a seed it fixes the paths, whatever is valued on them."""

    market: Market
    times: tuple[float, ...]
    margin_period: float | None
    n_paths: int
    sampling: str

    @classmethod
    def of(
        cls, market: Market, times: Any, n_paths: int, margin_period: float | None, sampling: str
    ) -> "SimulationPlan":
        if not isinstance(market, Market):
            raise InputError(f"market must be a Market; got {market!r}")
        times = check_times(times, "times", after=1e-9)
        check_number(len(times), "the number of times", at_most=MAX_DATES)
        check_number(times[-1], "the last of times, in years,", at_most=MAX_YEARS - 1)
        period = None if margin_period is None else check_margin_period(margin_period, 1e-6)
        plan = cls(market, times, period, check_count(n_paths, "n_paths"), sampling)
        plan.check_size(0)
        return plan

    def check_size(self, n_events: int) -> None:
        # A step has five states, and each grid exists as rows and stacked.
        in_cube = 2 * len(self.times) * (len(self.market.factors) + 12)
        n_states = 5 * len(self.times) + n_events
        self.market._dynamics.check_size(n_states, self.n_paths, self.sampling, in_cube)


class Visit(NamedTuple):
    """The paths that make their last call, or are closed out, at one time.

    `cells` number the entries of an array (2, dates, paths): last calls, then close-outs.
    """

    time: float
    cells: np.ndarray
    state: Array


class Scenario:
    """Keeps the states that any netting set needs. A pickle holds none of them."""

    def __init__(self, plan: SimulationPlan, seed: int, backend: Backend) -> None:
        self.plan, self.seed, self.backend = plan, seed, backend
        first = backend.put(plan.market.initial_state[None])
        first = backend.xp.broadcast_to(first, (plan.n_paths, first.shape[1]))
        self._states: dict[float, Array] = {0.0: first}
        self._defaults: dict[float, tuple[DefaultTimes, list[Visit]]] = {}
        self._lock = threading.Lock()

    def paths(self, dates: Iterable[float], events: Iterable[float] = ()) -> Paths:
        """The paths today, on `dates`, which are kept, and at the trades' `events`."""
        kept = set(map(instant, dates))
        times = sorted({0.0, *kept, *map(instant, events)})
        with self._lock:
            missing = [t for t in times if t not in self._states]
            states = {t: state_of(None) for t, state_of in self.visit(missing)} | self._states
            self._states |= {t: states[t] for t in kept}
        return Paths(self.plan.market, tuple(times), [states[t] for t in times])

    def visit(self, times: Sequence[float]) -> Iterator[tuple[float, StateOf]]:
        """The states at each of the increasing `times`, one after another. None is kept."""
        if times:
            rng, dynamics = np.random.default_rng(self.seed), self.plan.market._dynamics
            states = dynamics.visit(self._states[0.0], 0.0, times, self.plan.sampling, rng)
            yield from zip(times, states, strict=True)

    def defaults(self, period: float) -> tuple[DefaultTimes, list[Visit]]:
        """The default times for a margin period, and the states then and a period later."""
        with self._lock:
            if period not in self._defaults:
                self._defaults[period] = self._draw(period)
            return self._defaults[period]

    def _draw(self, period: float) -> tuple[DefaultTimes, list[Visit]]:
        market, n_paths = self.plan.market, self.plan.n_paths
        lattice, node, batches = draw_default_times(
            np.array(self.plan.times), period, n_paths, self.seed
        )
        order = np.argsort(node, axis=None, kind="stable")
        by_node = np.split(order, np.cumsum(np.bincount(node.ravel()))[:-1])
        due = defaultdict(list)
        for t, cells in zip(lattice, by_node, strict=True):
            due[instant(t)].append(cells)
            due[instant(t + period)].append(cells + node.size)
        names = [f"intensity {name}" for name in market.credit]
        columns = [market.state_names.index(name) for name in ("numeraire", *names)]
        visits, grids = [], np.empty((len(columns), node.size))
        for t, state_of in self.visit(sorted(due)):
            cells = np.concatenate(due[t])
            visits.append(Visit(t, cells, state_of(cells % n_paths)))
            calls = cells < node.size
            grids[:, cells[calls]] = to_host(visits[-1].state)[:, columns][calls].T
        numeraire, *intensities = grids.reshape(-1, *node.shape)
        named = dict(zip(names, intensities, strict=True))
        return DefaultTimes(lattice, node, period, numeraire, named, batches), visits
