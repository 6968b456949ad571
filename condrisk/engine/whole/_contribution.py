"""What one netting set brings to the whole book, once its cube is gone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from condrisk.engine.adjustments._errors import batches_of
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._valuation import Valuation

_RATES = ("counterparty_hazard", "own_hazard", "funding_spread", "lending_spread")
_PROBED_PATHS = 64


@dataclass(frozen=True)
class Contribution:
    """The part of a set's cash flows that its result does not hold. Amounts are deflated.

    Attributes
    ----------
    rates : mapping of str to ndarray of shape (dates, paths or 1)
        By the name of the term, its integral over each step.
    default_loss : ndarray of shape (dates, paths)
    position, unsecured : ndarray
        As in `Timeline`.
    on_dates : ndarray of shape (dates, paths)
        The value after variation margin.
    probes : mapping of str to ndarray
        A few paths of each factor, which tell whether two sets saw the same market.
    batches : ndarray or None
        As `batches_of` gives them.
    seed : int
    """

    rates: Mapping[str, np.ndarray]
    default_loss: np.ndarray
    position: np.ndarray
    unsecured: np.ndarray
    on_dates: np.ndarray
    probes: Mapping[str, np.ndarray]
    batches: np.ndarray | None
    seed: int

    @classmethod
    def of(cls, valuation: Valuation, seed: int) -> "Contribution":
        flows, timeline = valuation.flows, valuation.flows.timeline
        cube = timeline.cube
        paths = np.linspace(0, cube.n_paths - 1, _PROBED_PATHS).astype(int)
        market = {f"factor {name!r}": grid for name, grid in cube.factors.items()}
        return cls(
            {name: flows.rate(name) for name in _RATES},
            flows.default_loss,
            timeline.position,
            timeline.unsecured,
            (cube.values if cube.collateralised is None else cube.collateralised) / cube.numeraire,
            {
                name: grid[:, paths]
                for name, grid in (market | {"numeraire": cube.numeraire}).items()
            },
            batches_of(cube),
            seed,
        )


@dataclass(frozen=True)
class Member:
    """A netting set of a book."""

    name: str
    result: XVAResult
    flows: Contribution

    @property
    def counterparty(self) -> str:
        return self.result.terms.counterparty or self.name

    @property
    def hazard(self) -> np.ndarray:
        return self.flows.rates["counterparty_hazard"]

    def grid(self, name: str) -> np.ndarray:
        """A figure today and on each date, deflated, given that the counterparty is alive."""
        return with_today(getattr(self.result, name), self.result._deflated()[name])


def with_today(today: float, grid: np.ndarray) -> np.ndarray:
    """Row i is then the start of step i."""
    return np.vstack([np.full(grid.shape[1], today), grid])
