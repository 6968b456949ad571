"""The values of one netting set on a grid of dates and paths."""

import datetime
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk._backend import to_host
from condrisk._checks import check_finite, check_number, check_real, check_vector
from condrisk.errors import InputError
from condrisk.scenarios._caveats import Caveats
from condrisk.scenarios._collateral import CSA, collateral
from condrisk.scenarios._marks import Simulated

SURVIVAL = "survival "
"""Starts the name of a factor that holds a chance of surviving from today, not an intensity."""

_OPTIONAL_GRIDS = ("close_out", "flows", "collateralised")
HALF_A_DAY = 0.5 / 365
_SINGLE_PRECISION_NOISE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Cube:
    """Simulated values of one netting set, on dates and paths. Today is not a row.

    Every grid has shape (dates, paths). Amounts are in the base currency and not deflated, and are
    positive when they are owed to us. The cube keeps read-only copies of what it is given, as
    attributes of the same names.

    Parameters
    ----------
    times : array of shape (dates,)
        Years from today, positive and increasing.
    values : grid
        The netting set's value, before collateral.
    factors : mapping of str to grid, or array of shape (dates, paths, factors), optional
        Risk factors. Those of an array are named "factor_0", "factor_1", ...
    numeraire : grid or array of shape (dates,), optional
        The deflator, which is 1 today. By default 1 throughout.
    close_out : grid, optional
        The value one margin period after each date. Without it, the next date serves.
    flows : grid, optional
        Net cash received between each date and its close-out, valued at that date.
    collateralised : grid, optional
        The value after variation margin and before initial margin.
    value_today : float, optional
        Today's value.
    today : date, optional
        Today's date.
    dates : sequence of date, optional
        The calendar date of each row.
    netting_set : str, optional
        The netting set's name.
    trades : sequence of str, optional
        The names of its trades.
    margin_period : float, optional
        The years from each date to its close-out. With it, margin can be scaled to another horizon.
    maturity : float, optional
        When the last trade ends, in years from today. It tells `xva` whether the dates stop short.
    by_trade : mapping of str to Cube or grid, optional
        Each trade's own cube, or just its values. They must add up to `values`.
    """

    times: np.ndarray
    values: np.ndarray
    factors: Mapping[str, np.ndarray] = field(default_factory=dict)
    _: KW_ONLY
    numeraire: np.ndarray = None  # type: ignore[assignment]
    close_out: np.ndarray | None = None
    flows: np.ndarray | None = None
    collateralised: np.ndarray | None = None
    value_today: float | None = None
    today: datetime.date | None = None
    dates: tuple[datetime.date, ...] | None = None
    netting_set: str | None = None
    trades: tuple[str, ...] = ()
    margin_period: float | None = None
    maturity: float | None = None
    by_trade: Mapping[str, "Cube"] | None = None
    _simulated: Simulated | None = None
    _caveats: Caveats = field(default_factory=Caveats)

    def __post_init__(self) -> None:
        times = _times(self.times)
        values = real_array(self.values, "values")
        if values.ndim != 2 or len(values) != len(times) or values.size == 0:
            raise InputError(
                f"values must have shape (dates, paths), with one row for each of the {len(times)} "
                f"times; got shape {values.shape}"
            )
        checked = {
            "times": times,
            "values": values,
            "factors": _factors(self.factors, values.shape),
            "numeraire": _numeraire(self.numeraire, values.shape),
            "trades": tuple(self.trades),
            **_calendar(self.today, self.dates, len(times)),
        }
        for name in _OPTIONAL_GRIDS:
            if getattr(self, name) is not None:
                checked[name] = _grid(getattr(self, name), name, values.shape)
        if self.value_today is not None:
            checked["value_today"] = check_number(self.value_today, "value_today")
        if self.maturity is not None:
            checked["maturity"] = check_number(self.maturity, "maturity", at_least=0)
        if self.margin_period is not None and self.close_out is not None:
            period = check_number(self.margin_period, "margin_period", above=0, at_most=1)
            checked["margin_period"] = period
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self._simulated is not None and not self._simulated.describes(self):
            vars(self).update(_simulated=None, by_trade=None)
        if self._simulated is None and self.by_trade is not None:
            by_trade = _by_trade(self)
            vars(self).update(by_trade=by_trade, trades=self.trades or tuple(by_trade))

    @property
    def n_dates(self) -> int:
        return self.values.shape[0]

    @property
    def n_paths(self) -> int:
        return self.values.shape[1]

    def margin_pnl(self) -> np.ndarray:
        """Compute the change in value over the margin period: close-out value + flows - value.

        Returns
        -------
        ndarray of shape (dates that have a close-out, paths)
            Without `close_out`, each date closes out at the next, so the last has no row.
        """
        later = self.values[1:] if self.close_out is None else self.close_out
        pnl = later - self.values[: len(later)]
        return pnl if self.flows is None else pnl + self.flows[: len(later)]

    def take_paths(self, paths: Any) -> "Cube":
        """Select paths.

        Parameters
        ----------
        paths : slice, integers or boolean mask
            Those to keep.

        Returns
        -------
        Cube
            The same netting set on those paths.
        """
        try:
            index = np.arange(self.n_paths)[paths if isinstance(paths, slice) else to_host(paths)]
        except IndexError as error:
            raise InputError(f"paths must select from {self.n_paths} paths: {error}") from None
        if index.ndim != 1 or index.size == 0:
            raise InputError(f"paths must select a list of one or more paths; got {paths!r}")
        grids = {name: getattr(self, name) for name in ("values", "numeraire", *_OPTIONAL_GRIDS)}
        changes = {name: grid[:, index] for name, grid in grids.items() if grid is not None}
        if self._simulated is not None:
            changes["_simulated"] = self._simulated.take(index)
        if isinstance(self.by_trade, dict):
            changes["by_trade"] = {k: cube.take_paths(index) for k, cube in self.by_trade.items()}
        elif self.by_trade is not None:
            changes["by_trade"] = self.by_trade.take_paths(index)  # type: ignore[attr-defined]
        factors = {name: grid[:, index] for name, grid in self.factors.items()}
        return replace(self, factors=factors, **changes)

    def with_csa(self, csa: CSA) -> "Cube":
        """Apply variation margin to a cube from your own simulator.

        Each date is the last call before a default, and the cube's close-out ends the margin period
        of risk. A simulated cube takes its CSA from its `NettingSet` instead.

        Parameters
        ----------
        csa : CSA
            Its `margin_period` must be the cube's, or 0.

        Returns
        -------
        Cube
            With `collateralised`: the value at close-out, less the balance after the last call.
        """
        if not isinstance(csa, CSA):
            raise InputError(f"csa must be a CSA; got {csa!r}")
        if self._simulated is not None:
            raise InputError("a simulated cube takes its CSA from NettingSet(trades, csa=...)")
        claim = self.values
        if csa.margin_period > 0:
            if self.close_out is None:
                raise InputError("a CSA with a margin period needs the cube's close_out values")
            if abs((self.margin_period or csa.margin_period) - csa.margin_period) > HALF_A_DAY:
                raise InputError(
                    f"the CSA's margin_period is {csa.margin_period:g} years, but the cube closes "
                    f"out after {self.margin_period:g}; they must agree"
                )
            withheld = csa.trade_flows == "withheld" and self.flows is not None
            claim = self.close_out + (self.flows if withheld else 0.0)
        balance = collateral(csa, self.value_today or 0.0, self.values)[0]
        return replace(self, collateralised=claim - balance)

    def __repr__(self) -> str:
        name = "" if self.netting_set is None else f"{self.netting_set!r}, "
        return (
            f"Cube({name}{self.n_dates} dates to {self.times[-1]:.3g} years, {self.n_paths} paths, "
            f"factors {list(self.factors)})"
        )


def moved_time(cube: Cube, times: np.ndarray) -> str | None:
    """The first of a cube's times that is not the one in `times`, in words; None if all are."""
    if not (moved := np.abs(cube.times - times) > HALF_A_DAY).any():
        return None
    row = int(moved.argmax())
    return f"its time at row {row} is {cube.times[row]:g}, not {times[row]:g}"


def real_array(given: Any, name: str) -> np.ndarray:
    """A finite, read-only float64 copy; or the array itself, if it is that and owns its data."""
    array = check_real(given, name)
    own = array.flags.owndata and array.flags.c_contiguous and not array.flags.writeable
    array = np.array(array, order="C", ndmin=1, copy=not own or None)
    check_finite(array, name)
    array.flags.writeable = False
    return array


def _grid(given: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(given, name)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape of values, {shape}; got {array.shape}")
    return array


def _by_trade(cube: Cube) -> dict[str, Cube]:
    if not isinstance(cube.by_trade, Mapping) or not cube.by_trade:
        raise InputError("by_trade must map each trade's name to its Cube or its values")
    cubes, total, gross = {}, np.zeros(cube.values.shape), np.zeros(cube.values.shape)
    for name, given in cube.by_trade.items():
        if not isinstance(name, str):
            raise InputError(f"the names in by_trade must be text; got {name!r}")
        own = given.values if isinstance(given, Cube) else given
        values = _grid(own, f"by_trade[{name!r}]", cube.values.shape)
        shared = {"factors": cube.factors, "numeraire": cube.numeraire, "trades": (name,)}
        if isinstance(given, Cube) and not np.allclose(given.times, cube.times):
            raise InputError(f"by_trade[{name!r}] must be on the times of the netting set")
        alone = given if isinstance(given, Cube) else Cube(cube.times, values)
        cubes[name] = replace(alone, **shared)  # type: ignore[arg-type]
        total += values
        gross += np.abs(values)
    if (gap := np.abs(total - cube.values).max()) > _SINGLE_PRECISION_NOISE * gross.max():
        raise InputError(f"by_trade must add up to values, but is up to {gap:g} away")
    return cubes


def _times(given: Any) -> np.ndarray:
    times = real_array(check_vector(given, "times"), "times")
    late = np.diff(times, prepend=0.0) > 0
    if not late.all():
        row = int(late.argmin())
        raise InputError(
            f"times must be positive and increasing, as today is not a row; got {times[row]:g} "
            f"at row {row}"
        )
    return times


def _factors(given: Any, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        stack = np.atleast_3d(real_array(given, "factors"))
        given = {f"factor_{k}": stack[:, :, k] for k in range(stack.shape[2])}
    for name in given:
        if not isinstance(name, str) or name == "value":
            raise InputError(f"factor names must be strings other than 'value'; got {name!r}")
    return {name: _grid(grid, f"factor {name!r}", shape) for name, grid in given.items()}


def _numeraire(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(np.ones(shape[0]) if given is None else given, "numeraire")
    if array.shape not in (shape, shape[:1]):
        raise InputError(f"numeraire must have shape {shape} or {shape[:1]}; got {array.shape}")
    if array.min() <= 0:
        raise InputError(f"numeraire must be positive; got {array.min():g}")
    return array if array.ndim == 2 else np.broadcast_to(array[:, None], shape)


def _calendar(today: Any, dates: Any, n_dates: int) -> dict[str, Any]:
    today = None if today is None else _date(today, "today")
    if dates is not None:
        dates = tuple(_date(date, "dates") for date in dates)
        known = dates if today is None else (today, *dates)
        if len(dates) != n_dates or list(known) != sorted(set(known)):
            raise InputError(
                f"dates must be {n_dates} increasing dates after today, one for each time; got "
                f"{len(dates)}, starting {', '.join(map(str, dates[:3]))}"
            )
    return {"today": today, "dates": dates}


def _date(given: Any, name: str) -> datetime.date:
    try:
        if isinstance(given, str):
            return datetime.date.fromisoformat(given)
        if isinstance(given, datetime.date | np.datetime64) and not pd.isna(given):
            return pd.Timestamp(given).date()
    except ValueError:
        pass
    raise InputError(f"{name} must be given as dates or as YYYY-MM-DD; got {given!r}")


def date_columns(cube: Cube, n_dates: int | None = None) -> dict[str, np.ndarray]:
    """The columns that say when each of a cube's first rows is."""
    times = {"time": cube.times[:n_dates]}
    if cube.dates is None:
        return times
    return {"date": np.array([day.isoformat() for day in cube.dates[:n_dates]])} | times


def long_frame(when: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One row to each date and path. `when` is by date; `columns` are by path, or whole grids."""
    grids = {name: column[:, None] for name, column in when.items()} | dict(columns)
    spread = np.broadcast_arrays(*grids.values())
    return pd.DataFrame({name: grid.ravel() for name, grid in zip(grids, spread, strict=True)})
