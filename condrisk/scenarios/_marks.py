"""What a simulated cube knows beyond its dates: a margin period of risk within every step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from condrisk.scenarios._collateral import CSA


class MarginPeriod(NamedTuple):
    """The value at the last call, that at the close-out, and the cash received in between."""

    value: np.ndarray
    close_out: np.ndarray
    flows: np.ndarray

    @property
    def pnl(self) -> np.ndarray:
        return self.close_out + self.flows - self.value


class Marks(NamedTuple):
    """All the values of some trades, each (dates, paths). They add up over trades.

    Attributes
    ----------
    today : ndarray of shape (1, paths)
    values, close_out, flows
        As in a cube.
    called : ndarray or None
        With a CSA, the value its margin period before each date.
    from_dates : MarginPeriod or None
        The CSA's period from each date, if it is not the cube's own.
    within : MarginPeriod
        From each path's default time in each step.
    smoothing : Marks or None
        What is added to all these to smooth the trades' exercise.
    """

    today: np.ndarray
    values: np.ndarray
    close_out: np.ndarray | None
    flows: np.ndarray
    called: np.ndarray | None
    from_dates: MarginPeriod | None
    within: MarginPeriod
    smoothing: Any = None


def by_name(marks: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The grids that the marks have, for a file."""
    if not isinstance(marks, Marks | MarginPeriod):
        return {} if marks is None else {prefix: marks}
    parts = (by_name(part, f"{prefix}/{name}") for name, part in marks._asdict().items())
    return {name: grid for part in parts for name, grid in part.items()}


def from_names(grids: Mapping[str, Any], prefix: str = "") -> Any:
    """The inverse of `by_name`."""
    for kind in (Marks, MarginPeriod):
        if f"{prefix}/{kind._fields[0]}" in grids:
            return kind(*(from_names(grids, f"{prefix}/{name}") for name in kind._fields))
    return grids.get(prefix)


def added(first: Any, second: Any) -> Any:
    """The marks of two lots of trades together."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return type(first)(*map(added, first, second))
    return frozen(first + second)


def each_grid(function: Callable[[np.ndarray], np.ndarray], marks: Any) -> Any:
    """Marks made of `function` of each grid."""
    if isinstance(marks, tuple):
        return type(marks)(*(each_grid(function, part) for part in marks))
    return None if marks is None else function(marks)


@dataclass(frozen=True)
class DefaultTimes:
    """A time in each step on each path, uniform over the step, and the market then.

    Attributes
    ----------
    lattice : ndarray
        The times that are drawn from.
    node : ndarray of shape (dates, paths)
        Which of them each step has on each path.
    period : float
        The years from each to its close-out.
    numeraire : ndarray of shape (dates, paths)
    intensities : mapping of str to ndarray of shape (dates, paths)
        By the factor's name.
    batches : ndarray of shape (paths,)
        Paths with different labels are independent, or better than that.
    """

    lattice: np.ndarray
    node: np.ndarray
    period: float
    numeraire: np.ndarray
    intensities: Mapping[str, np.ndarray]
    batches: np.ndarray

    def take(self, paths: np.ndarray) -> "DefaultTimes":
        return replace(
            self,
            node=self.node[:, paths],
            numeraire=self.numeraire[:, paths],
            intensities={name: grid[:, paths] for name, grid in self.intensities.items()},
            batches=self.batches[paths],
        )


@dataclass(frozen=True)
class Simulated:
    """The part of a cube that only condrisk's own simulation can fill.

    Attributes
    ----------
    csa : CSA or None
    marks : Marks
    defaults : DefaultTimes
    recipe : Recipe
        What makes the same paths again.
    grids : mapping of str to ndarray or None
        The attributes and intensity factors of the cube that all this belongs with.
    """

    csa: CSA | None
    marks: Marks
    defaults: DefaultTimes
    recipe: Any
    grids: Mapping[str, np.ndarray | None]

    def take(self, paths: np.ndarray) -> "Simulated":
        taken: dict[int, np.ndarray] = {}  # The cube and its marks go on sharing their arrays.

        def columns(grid: Any) -> Any:
            if np.ndim(grid) == 2 and id(grid) not in taken:
                taken[id(grid)] = frozen(np.ascontiguousarray(grid[:, paths]))
            return taken.get(id(grid), grid)

        grids = {name: columns(grid) for name, grid in self.grids.items()}
        marks, recipe = each_grid(columns, self.marks), self.recipe.take(paths)
        return Simulated(self.csa, marks, self.defaults.take(paths), recipe, grids)

    def describes(self, cube: Any) -> bool:
        """False for a copy of the cube in which some grid was replaced."""
        for name, own in self.grids.items():
            if name in self.defaults.intensities:
                theirs = cube.factors.get(name, own)
            else:
                theirs = getattr(cube, name)
            if theirs is not own and not np.array_equal(theirs, own):  # type: ignore[arg-type]
                return False
        return True


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
