"""Term structures of instantaneous rates: forward rates, hazard rates and spreads."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from condrisk._checks import check_number, check_vector
from condrisk.errors import InputError


@dataclass(frozen=True)
class Curve:
    """A piecewise-constant instantaneous rate, per year and continuously compounded.

    Parameters
    ----------
    times : sequence of float
        The end of each piece, in years from today, increasing.
    rates : sequence of float
        `rates[i]` holds from `times[i - 1]`, or today, to `times[i]`; the last holds ever after.
    """

    times: tuple[float, ...]
    rates: tuple[float, ...]

    def __post_init__(self) -> None:
        times, rates = check_times(self.times, "times"), check_vector(self.rates, "rates")
        if len(times) != len(rates):
            raise InputError(f"rates has {len(rates)} entries for {len(times)} times")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "rates", tuple(rates.tolist()))

    def rate(self, t: Any) -> Any:
        """Look up the rate that holds just after a time.

        Parameters
        ----------
        t : float or array
            Years from today.

        Returns
        -------
        float or ndarray
            In the shape of `t`.
        """
        return self._pieces[1][self._piece(t)]

    def integral(self, t: Any) -> Any:
        """Integrate the rate from today, which gives minus the log of discount or survival.

        Parameters
        ----------
        t : float or array
            Years from today.

        Returns
        -------
        float or ndarray
            In the shape of `t`.
        """
        (starts, rates, before), piece = self._pieces, self._piece(t)
        return before[piece] + rates[piece] * (np.asarray(t) - starts[piece])

    def _piece(self, t: Any) -> Any:
        return self._pieces[0][1:].searchsorted(t, side="right")

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's start, its rate, and the integral up to that start."""
        starts, rates = np.array([0.0, *self.times[:-1]]), np.array(self.rates)
        return starts, rates, np.concatenate([[0.0], np.cumsum(np.diff(starts) * rates[:-1])])


def as_curve(value: Any, name: str) -> Curve:
    """`value` if it is a Curve; a flat curve if it is a number."""
    if isinstance(value, Curve):
        return value
    try:
        return Curve((1.0,), (check_number(value, name),))
    except InputError:
        raise InputError(f"{name} must be a finite number or a Curve; got {value!r}") from None


def check_times(given: Any, name: str, after: float = 0.0) -> tuple[float, ...]:
    """Increasing times in years, all later than `after`."""
    times = check_vector(given, name)
    rising = np.diff(times, prepend=after) > 0
    if not rising.all():
        row = int(rising.argmin())
        raise InputError(
            f"{name} must be increasing and later than {after:g}; got {times[row]:g} at "
            f"position {row}"
        )
    return tuple(times.tolist())
