"""What a cube asks of a trade."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from condrisk._backend import Array, namespace
from condrisk._checks import check_number
from condrisk.errors import InputError
from condrisk.scenarios._limits import MAX_YEARS
from condrisk.scenarios.models import Market, Paths
from condrisk.scenarios.models._market import instant

Flows = Iterator[tuple[float, Array]]


@dataclass(frozen=True)
class Product(ABC):
    """Values and flows are in the base currency. A value at t leaves out what is paid at t."""

    def __post_init__(self) -> None:
        if not isinstance(name := getattr(self, "name", None), str | None):
            raise InputError(f"name must be text; got {name!r}")

    @abstractmethod
    def check(self, market: Market) -> None:
        """Refuse a market that lacks what the trade refers to.

        Parameters
        ----------
        market : Market
            The market in which it is to be valued.
        """

    @abstractmethod
    def event_times(self, horizon: float) -> list[float]:
        """List the times that paths must visit to value the trade.

        Parameters
        ----------
        horizon : float
            The last time at which it will be valued.

        Returns
        -------
        list of float
            Its fixings, payments and exercise dates, in years from today.
        """

    @abstractmethod
    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        """Prepare to value the trade along paths.

        Parameters
        ----------
        paths : Paths
            They must visit the trade's `event_times`.

        Returns
        -------
        value : callable
            Takes a time to the value on each path.
        flows : iterator of (float, array)
            The time and amount of each payment.
        """

    def _smoothing(self) -> "Product | None":
        """For a value that jumps from one path to a near one, the trade that takes the jump out."""
        return None


class ClosedForm(Product):
    """A trade whose value is a formula in the state and its past fixings."""

    @abstractmethod
    def value(self, paths: Paths, t: float) -> Array:
        """Value the trade, leaving out what is paid at that very time.

        Parameters
        ----------
        paths : Paths
            They must visit the trade's `event_times`.
        t : float
            One of the paths' times.

        Returns
        -------
        array of shape (paths,)
            In the base currency.
        """

    @abstractmethod
    def cash_flows(self, paths: Paths) -> Flows:
        """List the payments within the span of the paths.

        Parameters
        ----------
        paths : Paths
            They must visit the trade's `event_times`.

        Yields
        ------
        time : float
            Years from today.
        amount : array of shape (paths,)
            In the base currency.
        """

    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        return lambda t: self.value(paths, t), self.cash_flows(paths)


def check_date(value: Any, name: str) -> float:
    return check_number(value, name, at_least=1e-6, at_most=MAX_YEARS)


def is_past(date: float, t: float) -> bool:
    """Whether `date` is at or before `t`."""
    return instant(date) <= instant(t)


def is_within(date: float, paths: Paths) -> bool:
    """Whether `date` is after the paths' start and at or before their end."""
    return is_past(date, paths.times[-1]) and not is_past(date, paths.times[0])


def nothing(paths: Paths) -> Array:
    """A value of zero on every path."""
    column = paths.states[0][:, 0]
    return namespace(column).zeros_like(column)
