"""What is lost, gained and paid in each step of the time grid: all that the adjustments add up."""

from dataclasses import dataclass

import numpy as np

from condrisk._checks import check_choice
from condrisk.engine.adjustments._terms import Terms
from condrisk.errors import InputError
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import as_curve


@dataclass(frozen=True)
class XVACashFlows:
    """The amounts behind every adjustment. Row i is the step that ends on date i.

    Grids are (dates, paths), or (dates, 1) if certain. Amounts fall due at the end of their step,
    and are not deflated.

    Attributes
    ----------
    times, numeraire : ndarray
        The cube's.
    survival, own_survival : ndarray
        Each party's probability of surviving the step, given the market's path.
    unsecured : ndarray
        The value after variation margin.
    exposure, own_exposure : ndarray
        What each party stands to lose, after all margin.
    funding_rate : ndarray
        The funding spread, integrated over the step.
    margin_cost : ndarray
        The cost of funding posted initial margin over the step.
    terms : Terms
        The netting set's.
    """

    times: np.ndarray
    numeraire: np.ndarray
    survival: np.ndarray
    own_survival: np.ndarray
    unsecured: np.ndarray
    exposure: np.ndarray
    own_exposure: np.ndarray
    funding_rate: np.ndarray
    margin_cost: np.ndarray
    terms: Terms

    @classmethod
    def of(
        cls, cube: Cube, terms: Terms, received: np.ndarray, posted: np.ndarray
    ) -> "XVACashFlows":
        """From a cube, its terms, and the initial margin received and posted."""
        unsecured = cube.values if cube.collateralised is None else cube.collateralised
        return cls(
            cube.times,
            cube.numeraire,
            np.exp(-integrated_rate(cube, terms, "counterparty_hazard")),
            np.exp(-integrated_rate(cube, terms, "own_hazard")),
            unsecured,
            np.maximum(unsecured - received, 0.0),
            np.maximum(-unsecured - posted, 0.0),
            integrated_rate(cube, terms, "funding_spread"),
            integrated_rate(cube, terms, "margin_spread") * posted,
            terms,
        )

    @property
    def hurdle(self) -> np.ndarray:
        """The hurdle rate times the length of each step, (dates, 1)."""
        return (self.terms.hurdle_rate or 0.0) * np.diff(self.times, prepend=0.0)[:, None]

    def default_loss(self, rows: int | slice = slice(None)) -> np.ndarray:
        """What we lose if the counterparty defaults in these steps."""
        return (1 - self.terms.counterparty_recovery) * self.exposure[rows]

    def own_default_gain(self, rows: int | slice = slice(None)) -> np.ndarray:
        """What we leave unpaid if we default in these steps."""
        return (1 - self.terms.own_recovery) * self.own_exposure[rows]

    def discount(self, start: int, rows: int | slice) -> np.ndarray:
        """Discount factors from the dates `rows` back to the date `start`, where -1 is today."""
        return (self.numeraire[start] if start >= 0 else 1.0) / self.numeraire[rows]

    def paid_on_default(self, amounts: np.ndarray, survival: np.ndarray) -> np.ndarray:
        """Each path's present value of the amount of the step in which default falls."""
        return (default_probabilities(survival) * amounts / self.numeraire).sum(axis=0)

    def paid_until_default(self, amounts: np.ndarray) -> np.ndarray:
        """Each path's present value of the amounts that the counterparty lives to see."""
        return (np.cumprod(self.survival, axis=0) * amounts / self.numeraire).sum(axis=0)


def default_probabilities(survival: np.ndarray) -> np.ndarray:
    """The probability of a default in each of a run of steps, seen from its start."""
    return -np.diff(np.cumprod(survival, axis=0), axis=0, prepend=1.0)


def integrated_rate(cube: Cube, terms: Terms, name: str) -> np.ndarray:
    """The integral of one of the terms' rates over each step."""
    rate = getattr(terms, name)
    if not isinstance(rate, str):
        return np.diff(as_curve(rate, name).integral(cube.times), prepend=0.0)[:, None]
    if not cube.factors:
        raise InputError(f"{name} names the factor {rate!r}, but the cube has no factors")
    grid = cube.factors[check_choice(rate, f"{name}, as a factor's name,", cube.factors)]
    if grid.min() < 0:
        raise InputError(f"{name} must not be negative; factor {rate!r} falls to {grid.min():g}")
    # The trapezoid rule. Today is not a row, so the first step has only its end to go by.
    starts = np.vstack([grid[:1], grid[:-1]])
    return np.diff(cube.times, prepend=0.0)[:, None] * (starts + grid) / 2
