"""A cube's margin period, and the scaling of margin from it to another horizon."""

import warnings
from typing import Any

import numpy as np

from condrisk._checks import check_number
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios._cube import HALF_A_DAY, Cube

# Ten business days, to within a tenth of the margin.
_FEWEST_DAYS, _MOST_DAYS = 11.5, 17.5
_MOST_STRETCH = 4.0


def margin_periods(cube: Cube) -> np.ndarray | None:
    """The years that each row of `cube.margin_pnl()` spans, or None if the cube does not say."""
    if cube.close_out is None:
        return np.diff(cube.times)
    return None if cube.margin_period is None else np.full(cube.n_dates, cube.margin_period)


def check_horizon(horizon: Any) -> float | None:
    if horizon is None:
        return None
    return check_number(horizon, "horizon, in years (14 days is 14 / 365),", above=0, at_most=1)


def stretches(cube: Cube, horizon: float) -> np.ndarray:
    """The horizon over each date's margin period."""
    if (periods := margin_periods(cube)) is None:
        raise InputError(
            "a horizon needs the time from each date to its close-out, which this cube does not "
            "state; give it in years as Cube(margin_period=...), or in days as "
            "`condrisk margin --margin-period`, or leave the horizon out"
        )
    return horizon / periods


def warn_of_period(cube: Cube, horizon: float | None) -> None:
    """Warn of a period that nobody chose, or of one too far from the horizon to scale."""
    if horizon is None:
        days = np.diff(cube.times) * 365
        if cube.close_out is not None or _FEWEST_DAYS <= days.min() <= days.max() <= _MOST_DAYS:
            return
        message = (
            "the cube has no close-out values, so its margin period is the step to the next date, "
            f"here {_in_days(days / 365)}, and not ten business days. Give a horizon, as in "
            "DynamicMargin(horizon=14 / 365) or `condrisk margin --horizon 14`, or simulate "
            "close-out values"
        )
    else:
        stretch = stretches(cube, horizon)
        if max(stretch.max(), 1 / stretch.min()) <= _MOST_STRETCH:
            return
        message = (
            f"the margin is scaled from a period of {_in_days(horizon / stretch)} to a horizon of "
            f"{_in_days(np.array([horizon]))} by the square root of time. So far apart, that "
            "misstates options and trades near their end; simulate close-out values at the horizon"
        )
    warnings.warn(message, DataWarning, stacklevel=4)


def check_same_period(cube: Cube, period: float | None) -> None:
    """Refuse close-outs of another period than `period`, where both are known."""
    if period is None or cube.close_out is None or cube.margin_period is None:
        return
    if abs(cube.margin_period - period) > min(HALF_A_DAY, period / 10):
        raise InputError(
            f"cube must have the margin period of the fit, {365 * period:.3g} days; got "
            f"{365 * cube.margin_period:.3g}. Fit again, on this cube or with a horizon"
        )


def _in_days(years: np.ndarray) -> str:
    ends = dict.fromkeys(f"{365 * end:.3g}" for end in (years.min(), years.max()))
    return " to ".join(ends) + " days"
