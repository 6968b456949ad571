"""A market of rates, exchange rates, assets and default intensities, and its simulated paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from condrisk._backend import Array, Backend, namespace
from condrisk._checks import check_choice, check_count, check_number, check_random_state
from condrisk.errors import InputError
from condrisk.scenarios._curves import check_times
from condrisk.scenarios._limits import MAX_YEARS
from condrisk.scenarios.models._dynamics import Dynamics
from condrisk.scenarios.models._factors import RiskFactors


class Market(RiskFactors):
    """Correlated risk factors, under the risk-neutral measure of the base currency.

    rates: for each currency a HullWhite model, or a Curve or number if rates are certain. The
        first currency is the base unless `base` names another.
    fx: for each other currency, the BlackScholes price of one unit in the base currency.
    assets, credit: BlackScholes prices and CIR default intensities, by name.
    correlations: {(factor, factor): correlation} of the Brownian motions; others are 0.

    `factors` are named "rate EUR", "FX USD", an asset's own name, and "intensity NAME". A state
    is a row of `state_names`: the factors, "numeraire", and "survival NAME" for each credit name.
    """

    def simulate(
        self,
        times: Any,
        n_paths: int | None = None,
        *,
        start: float = 0.0,
        state: Array = None,
        sampling: str = "pseudo",
        random_state: Any = None,
        device: str = "auto",
    ) -> "Paths":
        """Paths at `times`, in years from today, that begin at `start` in `state`.

        `state` is one row for `n_paths` paths, or (paths, len(state_names)); by default today's.
        `sampling` is "pseudo", "antithetic" (paths 2k and 2k + 1 are a pair) or "sobol".
        """
        start = check_number(start, "start", at_least=0)
        grid = (start, *check_times(times, "times", after=start))
        check_number(grid[-1], "the last of times, in years,", at_most=MAX_YEARS)
        if state is None and start > 0:
            raise InputError(f"state must be given to start at {start:g} rather than today")
        backend = Backend.choose(device, state)
        first = self._dynamics.checked(self.initial_state if state is None else state, backend)
        if n_paths is None and state is not None:
            n_paths = first.shape[0]
        n_paths = check_count(n_paths, "n_paths")
        if first.shape[0] not in (1, n_paths):
            raise InputError(f"state has {first.shape[0]} rows for n_paths={n_paths}")
        self._dynamics.check_size(grid, n_paths, sampling)
        first = backend.xp.broadcast_to(first, (n_paths, first.shape[1]))
        states = self._dynamics.run(first, grid, sampling, check_random_state(random_state))
        return Paths(self, grid, states)

    def log_variance(self, factor: str, term: float) -> float:
        """The variance of the log of a price `term` years ahead, that of the rates included."""
        k = self.factors.index(factor)
        return max(0.0, float(self._dynamics.system.step(term).covariance[k, k]))

    def __repr__(self) -> str:
        return f"Market(base {self.base!r}, factors {list(self.factors)})"

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """What `Market.simulate` returns. `times` begins with the start; arrays stay on the device."""

    market: Market
    times: tuple[float, ...]
    states: Sequence[Array]

    def __post_init__(self) -> None:
        vars(self)["_rows"] = {instant(t): row for row, t in enumerate(self.times)}

    def state(self, t: float) -> Array:
        """Shape (paths, len(market.state_names)); a simulation can restart from it."""
        row = vars(self)["_rows"].get(instant(t))
        if row is None:
            raise InputError(f"the paths have no state at time {t:g}; add it to the times")
        return self.states[row]

    def factor(self, name: str, t: float) -> Array:
        """One column of the state, such as "FX USD", "numeraire" or "survival NAME"."""
        names = self.market.state_names
        return self.state(t)[:, names.index(check_choice(name, "name", names))]

    def exchange_rate(self, currency: str, t: float) -> Array:
        """The base-currency price of one unit of `currency`."""
        if currency != self.market.base:
            return self.factor(f"FX {currency}", t)
        numeraire = self.factor("numeraire", t)
        return namespace(numeraire).ones_like(numeraire)

    def bond(self, currency: str, t: float, maturity: float) -> Array:
        """The price at `t`, in `currency`, of one unit paid at `maturity`."""
        rate = self.factor(f"rate {currency}", t)
        level, duration = self.market.rates[currency].log_bond(t, maturity)
        return namespace(rate).exp(level - duration * rate)

    def __repr__(self) -> str:
        return (
            f"Paths({self.states[0].shape[0]} paths, {len(self.times)} times from "
            f"{self.times[0]:g} to {self.times[-1]:g}, states {list(self.market.state_names)})"
        )


def instant(t: float) -> float:
    """`t` to about 0.03 seconds, so that 0.1 + 0.2 and 0.3 are one date."""
    return round(float(t), 9)
