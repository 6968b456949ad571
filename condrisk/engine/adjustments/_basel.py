"""Basel's EPE and effective EPE, on ORE's calendar so that the two can be reconciled."""

import calendar
import datetime

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._terms import Terms
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import as_curve

# A date that is rolled past the anniversary by a holiday still counts.
_GRACE_DAYS = 4


def basel_exposures(cube: Cube, terms: Terms, epe: np.ndarray) -> tuple[float, float]:
    """Means over a year, or to maturity if sooner, of expected exposure and its running peak."""
    if terms.discount_rate is None:
        discount = (1 / cube.numeraire).mean(axis=1)
    else:
        discount = np.exp(-as_curve(terms.discount_rate, "discount_rate").integral(cube.times))
    times, horizon = _calendar(cube)
    maturity = cube.maturity
    if maturity is None:
        maturity = cube.times[cube.values.any(axis=1)].max(initial=0.0)
    count = max(1, int((cube.times <= min(horizon, maturity) + 1e-9).sum()))
    expected, steps = (epe / discount)[:count], np.diff(times[:count], prepend=0.0)
    effective = np.maximum.accumulate(np.maximum(expected, _exposure_today(cube, terms)))
    return float(steps @ expected / steps.sum()), float(steps @ effective / steps.sum())


def _exposure_today(cube: Cube, terms: Terms) -> float:
    if terms.exposure_today is not None:
        return terms.exposure_today
    secured = cube._simulated is not None and cube._simulated.csa is not None
    return 0.0 if secured else max(cube.value_today or 0.0, 0.0)


def _calendar(cube: Cube) -> tuple[np.ndarray, float]:
    """The times that weight the dates, on Actual/Actual, and the year's end in the cube's own."""
    if cube.today is None or cube.dates is None:
        return cube.times, 1 + _GRACE_DAYS / 365
    end = pd.Timestamp(cube.today) + pd.DateOffset(years=1, days=_GRACE_DAYS)
    last = np.busday_offset(end.date(), 0, roll="forward").item()
    times = np.array([_in_years(date) for date in cube.dates]) - _in_years(cube.today)
    within = [time for time, date in zip(cube.times, cube.dates, strict=True) if date <= last]
    return times if times[0] > 0 else cube.times, max(within, default=0.0)


def _in_years(date: datetime.date) -> float:
    return date.year + (date.timetuple().tm_yday - 1) / (365 + calendar.isleap(date.year))
