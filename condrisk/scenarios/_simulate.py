"""From a market and a netting set to a cube."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from condrisk._backend import Array, namespace, to_host
from condrisk._checks import check_count, check_number
from condrisk._progress import report, showing, within
from condrisk.errors import InputError
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import check_times
from condrisk.scenarios._limits import MAX_DATES, MAX_YEARS
from condrisk.scenarios._netting import MARGIN_PERIOD, NettingSet, check_margin_period
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._cached_paths import CachedPaths
from condrisk.scenarios.models._market import instant
from condrisk.scenarios.products._base import Product, nothing


def simulate_cube(
    market: Market,
    netting_set: NettingSet | Sequence[Product],
    times: Any,
    n_paths: int,
    *,
    margin_period: float | None = MARGIN_PERIOD,
    sampling: str = "pseudo",
    random_state: Any = None,
    device: str = "auto",
    progress: bool = False,
) -> Cube:
    """Value a netting set on simulated paths of a market.

    The paths also visit every fixing, payment and margin call, so nothing is interpolated.

    Parameters
    ----------
    market : Market
        The risk factors.
    netting_set : NettingSet or sequence of products
        What to value.
    times : array of shape (dates,)
        Years from today, increasing.
    n_paths : int
        The number of paths.
    margin_period : float or None, default 14 / 365
        Each date closes out this many years later, or at the next date if None.
    sampling : {"pseudo", "antithetic", "sobol"}
        How the normal draws are made. Antithetic paths 2k and 2k + 1 are a pair.
    random_state : int, Generator or None
        Seeds the paths.
    device : {"auto", "cpu", "cuda"}
        Where to simulate.
    progress : bool, default False
        Show the steps on standard error.

    Returns
    -------
    Cube
        Its factors are those of the market, less rates and prices that are certain.
    """
    if not isinstance(netting_set, NettingSet):
        netting_set = NettingSet(netting_set)
    plan = SimulationPlan.of(market, [netting_set], times, n_paths, margin_period, sampling)
    with showing(progress), within("Simulating"):
        return plan.cube(netting_set, plan.paths(random_state, device))


@dataclass(frozen=True)
class SimulationPlan:
    """A checked simulation. `grid` has every time that any of its netting sets needs."""

    market: Market
    times: tuple[float, ...]
    close_outs: tuple[float, ...] | None
    grid: tuple[float, ...]
    n_paths: int
    sampling: str

    @classmethod
    def of(
        cls,
        market: Market,
        netting_sets: Iterable[NettingSet],
        times: Any,
        n_paths: int,
        margin_period: float | None,
        sampling: str,
    ) -> "SimulationPlan":
        if not isinstance(market, Market):
            raise InputError(f"market must be a Market; got {market!r}")
        times = check_times(times, "times", after=1e-9)
        check_number(len(times), "the number of times", at_most=MAX_DATES)
        check_number(times[-1], "the last of times, in years,", at_most=MAX_YEARS - 1)
        close_outs = None
        if margin_period is not None:
            period = check_margin_period(margin_period, 1e-6)
            close_outs = tuple(t + period for t in times)
        needed = {*times, *(close_outs or ())}
        trades: list[Product] = []
        for netting_set in netting_sets:
            netting_set.check(market)
            needed.update(_call_times(netting_set, times))
            trades += netting_set.trades
        # A Bermudan takes the paths past the last date, and so over the other trades' events.
        for _ in range(2):
            horizon = max(needed)
            needed.update(t for trade in trades for t in trade.event_times(horizon))
        grid = tuple(sorted({instant(t) for t in needed} - {0.0}))
        n_paths = check_count(n_paths, "n_paths")
        # Each grid of the cube exists as rows, stacked, and as the cube's own copy.
        in_cube = 3 * len(times) * (len(market.factors) + 6)
        market._dynamics.check_size((0.0, *grid), n_paths, sampling, in_cube)
        return cls(market, times, close_outs, grid, n_paths, sampling)

    def paths(self, random_state: Any, device: str) -> Paths:
        return self.market.simulate(
            self.grid,
            self.n_paths,
            sampling=self.sampling,
            random_state=random_state,
            device=device,
        )

    def cube(self, netting_set: NettingSet, paths: Paths) -> Cube:
        calls = _call_times(netting_set, self.times)
        valued = (0.0, *self.times, *(self.close_outs or ()), *calls)
        paths = CachedPaths(paths.market, paths.times, paths.states)
        pricers, payments = zip(*(trade.along(paths) for trade in netting_set.trades), strict=True)
        values: dict[float, Array] = {}
        # A date at a time, so that the trades share its bonds.
        for t in sorted(set(map(instant, valued))):
            report(f"pricing at {t:.2f} years")
            values[t] = sum((value(t) for value in pricers), start=nothing(paths))
        flows = self._flows(chain(*payments), paths)

        def at(times: Iterable[float]) -> np.ndarray:
            return _stacked(values[instant(t)] for t in times)

        def factor(name: str) -> np.ndarray:
            return _stacked(paths.factor(name, t) for t in self.times)

        collateralised = None
        if netting_set.csa is not None:
            balances = netting_set.csa.balances(values[instant(t)] for t in (0.0, *calls))
            collateralised = at(self.times) - _stacked(balances)[1:]
        return Cube(
            np.array(self.times),
            at(self.times),
            {name: factor(name) for name in self.market._dynamics.uncertain_factors()},
            numeraire=factor("numeraire"),
            close_out=None if self.close_outs is None else at(self.close_outs),
            flows=_stacked(flows),
            collateralised=collateralised,
            value_today=float(values[0.0][0]),
            netting_set=netting_set.name,
            trades=netting_set.trade_names,
            margin_period=self.close_outs and self.close_outs[0] - self.times[0],
        )

    def _flows(self, payments: Iterable[tuple[float, Array]], paths: Paths) -> list[Array]:
        """By date, the payments that its close-out spans, each discounted along its path."""
        flows = [nothing(paths)] * len(self.times)
        starts = np.array([instant(t) for t in self.times])
        ends = np.array([instant(t) for t in self.close_outs or (*self.times[1:], 0.0)])
        for date, amount in payments:
            for row in np.flatnonzero((starts < instant(date)) & (instant(date) <= ends)):
                growth = paths.factor("numeraire", date) / paths.factor("numeraire", starts[row])
                flows[row] = flows[row] + amount / growth
        return flows


def _call_times(netting_set: NettingSet, times: Sequence[float]) -> list[float]:
    csa = netting_set.csa
    return [] if csa is None else [max(0.0, t - csa.margin_period) for t in times]


def _stacked(rows: Iterable[Array]) -> np.ndarray:
    listed = list(rows)
    return to_host(namespace(listed[0]).stack(listed))
