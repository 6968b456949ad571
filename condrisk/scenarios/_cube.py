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

_OPTIONAL_GRIDS = ("close_out", "flows", "collateralised")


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
        return replace(
            self,
            factors={name: grid[:, index] for name, grid in self.factors.items()},
            **{name: grid[:, index] for name, grid in grids.items() if grid is not None},
        )

    def __repr__(self) -> str:
        name = "" if self.netting_set is None else f"{self.netting_set!r}, "
        return (
            f"Cube({name}{self.n_dates} dates to {self.times[-1]:.3g} years, {self.n_paths} paths, "
            f"factors {list(self.factors)})"
        )


def real_array(given: Any, name: str) -> np.ndarray:
    """A finite, read-only float64 copy."""
    array = np.array(check_real(given, name), order="C", ndmin=1)
    check_finite(array, name)
    array.flags.writeable = False
    return array


def _grid(given: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(given, name)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape of values, {shape}; got {array.shape}")
    return array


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
    return np.broadcast_to(array.reshape(shape[0], -1), shape)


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
