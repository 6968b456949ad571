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
        """Refuse a market that lacks what the trade refers to."""

    @abstractmethod
    def event_times(self, horizon: float) -> list[float]:
        """The times that paths must visit to value the trade up to `horizon`."""

    @abstractmethod
    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        """The value as a function of time, and the (time, amount) of each payment."""


class ClosedForm(Product):
    """A trade whose value is a formula in the state and its past fixings."""

    @abstractmethod
    def value(self, paths: Paths, t: float) -> Array:
        """The value at `t` on each path, in the base currency."""

    @abstractmethod
    def cash_flows(self, paths: Paths) -> Flows:
        """The (time, amount in the base currency) of each payment within the span of `paths`."""

    def along(self, paths: Paths) -> tuple[Callable[[float], Array], Flows]:
        return lambda t: self.value(paths, t), self.cash_flows(paths)


def check_date(value: Any, name: str) -> float:
    return check_number(value, name, at_least=1e-6, at_most=MAX_YEARS)


def is_past(date: float, t: float) -> bool:
    return instant(date) <= instant(t)


def is_within(date: float, paths: Paths) -> bool:
    return is_past(date, paths.times[-1]) and not is_past(date, paths.times[0])


def nothing(paths: Paths) -> Array:
    column = paths.states[0][:, 0]
    return namespace(column).zeros_like(column)
