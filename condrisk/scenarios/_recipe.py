"""What makes a simulated cube, and so can make it again: bumped, or with other trades."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from condrisk._backend import Backend
from condrisk.errors import InputError
from condrisk.scenarios._collateral import collateral
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._marks import DefaultTimes, Marks, Simulated, added, each_grid, frozen
from condrisk.scenarios._netting import NettingSet
from condrisk.scenarios._pricing import factors_read, mark, period_of_risk, stacked
from condrisk.scenarios._scenario import Scenario, SimulationPlan
from condrisk.scenarios.models import Market
from condrisk.scenarios.products._base import Product

_MANY_TRADES = 50
"""So large a set keeps its paths, since it will be asked about new trades."""


@dataclass(frozen=True)
class Recipe:
    """A netting set, and the simulation that it is valued on. `chosen` selects among its paths."""

    plan: SimulationPlan
    seed: int
    device: str
    netting_set: NettingSet
    chosen: np.ndarray | None = None
    kept: list[Scenario] = field(default_factory=list, repr=False)
    """The paths, once more trades have been valued on them."""

    def scenario(self) -> Scenario:
        size = self.plan.n_paths * len(self.plan.market.state_names)
        return Scenario(self.plan, self.seed, Backend.choose(self.device, None, size))

    def cube(
        self, scenario: Scenario | None = None, by_trade: bool = False, marks: Marks | None = None
    ) -> Cube:
        """Given the trades' `marks` from an earlier run, none of them is valued."""
        scenario = scenario or self.scenario()
        if by_trade:
            _check_names(self.netting_set)
        if by_trade or marks is not None or len(self.netting_set.trades) >= _MANY_TRADES:
            self.kept[:] = [scenario]
        if marks is None:
            marks, defaults = self._marks(scenario, self.netting_set.trades)
        else:
            defaults = scenario.defaults(period_of_risk(self.netting_set.csa))[0]
        paths, market = scenario.paths(self.plan.times), self.plan.market
        factors = {
            name: self._columns(stacked(paths, name, self.plan.times))
            for name in ("numeraire", *market._dynamics.uncertain_factors())
        }
        return self._assemble(marks, defaults, factors.pop("numeraire"), factors, by_trade)

    def take(self, paths: np.ndarray) -> "Recipe":
        return replace(self, chosen=paths if self.chosen is None else self.chosen[paths])

    def in_market(self, market: Market) -> "Recipe":
        """The same trades and random numbers."""
        self.netting_set.check(market)
        return replace(self, plan=replace(self.plan, market=market), kept=[])

    def with_trades(self, cube: Cube, trades: Sequence[Product], alone: bool = False) -> Cube:
        """The recipe's `cube` with more trades, or with them `alone`. Only they are valued."""
        assert cube._simulated is not None
        NettingSet(trades).check(self.plan.market)
        self.kept[:] = self.kept or [self.scenario()]
        marks, defaults = self._marks(self.kept[0], trades)
        if not alone:
            marks = added(marks, cube._simulated.marks)
            trades = (*self.netting_set.trades, *trades)
        recipe = replace(self, netting_set=replace(self.netting_set, trades=trades))
        by_trade = not alone and cube.by_trade is not None
        if by_trade:
            _check_names(recipe.netting_set)
        return recipe._assemble(marks, defaults, cube.numeraire, cube.factors, by_trade)

    def acting_factors(self) -> set[str]:
        """The factors whose today's value or volatility can move the trades' values."""
        market = self.plan.market
        read = factors_read(market, self.netting_set.trades)
        currencies = {market.base, *(name for name in market.fx if f"FX {name}" in read)}
        currencies |= {
            m.currency or market.base for name, m in market.assets.items() if name in read
        }
        return read | {f"rate {name}" for name in currencies}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": []}

    def _columns(self, grid: np.ndarray) -> np.ndarray:
        return grid if self.chosen is None else frozen(grid.take(self.chosen, axis=1))

    def _marks(self, scenario: Scenario, trades: Sequence[Product]) -> tuple[Marks, DefaultTimes]:
        marks, defaults = mark(scenario, trades, self.netting_set.csa)
        if ramps := [ramp for trade in trades if (ramp := trade._smoothing())]:
            marks = marks._replace(smoothing=mark(scenario, ramps, self.netting_set.csa)[0])
        chosen = defaults if self.chosen is None else defaults.take(self.chosen)
        return each_grid(self._columns, marks), chosen

    def _assemble(
        self,
        marks: Marks,
        defaults: DefaultTimes,
        numeraire: np.ndarray,
        factors: Mapping[str, np.ndarray],
        by_trade: bool,
    ) -> Cube:
        csa, today, collateralised = self.netting_set.csa, float(marks.today[0, 0]), None
        if csa is not None and marks.called is not None:
            collateralised = frozen(marks.values - collateral(csa, today, marks.called)[0])
        grids: dict[str, Any] = {
            "times": np.array(self.plan.times),
            "values": marks.values,
            "numeraire": numeraire,
            "close_out": marks.close_out,
            "flows": marks.flows,
            "collateralised": collateralised,
        }
        intensities = {name: factors[name] for name in defaults.intensities if name in factors}
        cube = Cube(
            **grids,
            factors=factors,
            value_today=today,
            netting_set=self.netting_set.name,
            trades=self.netting_set.trade_names,
            margin_period=self.plan.margin_period,
            maturity=self.netting_set._maturity,
            _simulated=Simulated(csa, marks, defaults, self, grids | intensities),
        )
        return replace(cube, by_trade=TradeCubes(cube)) if by_trade else cube


def smoothed(cube: Cube) -> Cube:
    """The cube with its trades' exercise smoothed, or itself if that would change nothing."""
    simulated = cube._simulated
    if simulated is None or simulated.marks.smoothing is None:
        return cube
    marks = added(simulated.marks._replace(smoothing=None), simulated.marks.smoothing)
    soft = simulated.recipe._assemble(
        marks, simulated.defaults, cube.numeraire, cube.factors, False
    )
    own = {name: getattr(soft, name) for name in ("values", "close_out", "flows", "collateralised")}
    return replace(cube, **own, _simulated=soft._simulated)


def jumps(cube: Cube) -> bool:
    """Whether a bump of the market can make some paths' values jump."""
    if cube._simulated is None:
        return False
    trades = cube._simulated.recipe.netting_set.trades
    early = any(len(getattr(trade, "exercise_dates", ())) > 1 for trade in trades)
    return early or cube._simulated.marks.smoothing is not None


class TradeCubes(Mapping[str, Cube]):
    """Each trade's own cube, valued on the kept paths when it is read, so none takes up memory."""

    def __init__(self, cube: Cube) -> None:
        assert cube._simulated is not None
        self._cube, self._recipe = cube, cube._simulated.recipe
        netting_set = self._recipe.netting_set
        self._trades = dict(zip(netting_set.trade_names, netting_set.trades, strict=True))

    def take_paths(self, paths: np.ndarray) -> "TradeCubes":
        return TradeCubes(self._cube.take_paths(paths))

    def __getitem__(self, name: str) -> Cube:
        alone = self._recipe.with_trades(self._cube, [self._trades[name]], alone=True)
        return replace(alone, trades=(name,))

    def __contains__(self, name: object) -> bool:
        return name in self._trades

    def __iter__(self) -> Iterator[str]:
        return iter(self._trades)

    def __len__(self) -> int:
        return len(self._trades)


def _check_names(netting_set: NettingSet) -> None:
    names = netting_set.trade_names
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"values by trade need distinct names, but two trades are {twice!r}")
