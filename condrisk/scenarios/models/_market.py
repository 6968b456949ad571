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

    Parameters
    ----------
    rates : mapping of str to HullWhite, Curve or float
        Each currency's short rate. A curve or a number makes it certain.
    fx : mapping of str to BlackScholes, optional
        For each currency but the base, the price of one unit in the base currency.
    assets : mapping of str to BlackScholes, optional
        Prices, by name.
    credit : mapping of str to CIR, optional
        Default intensities, by name.
    correlations : mapping of (str, str) to float, optional
        Of the Brownian motions of pairs of factors; others are 0.
    base : str, optional
        The base currency; by default the first in `rates`.

    Attributes
    ----------
    factors : tuple of str
        Named "rate EUR", "FX USD", an asset's own name, and "intensity NAME".
    state_names : tuple of str
        The columns of a state: the factors, "numeraire", and "survival NAME" for each credit name.
    initial_state : ndarray
        Today's state.
    correlation : ndarray
        The correlation matrix of the factors.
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
        """Simulate paths of the market.

        From today, a seed gives the same states at a time whatever the other times are.

        Parameters
        ----------
        times : array
            Years from today, increasing and later than `start`.
        n_paths : int, optional
            The number of paths; by default one to each row of `state`.
        start : float, default 0
            When the paths begin.
        state : array of shape (len(state_names),) or (paths, len(state_names)), optional
            Where they begin; by default today's state.
        sampling : {"pseudo", "antithetic", "sobol"}
            How the normal draws are made. Antithetic paths 2k and 2k + 1 are a pair.
        random_state : int, Generator or None
            Seeds the paths.
        device : {"auto", "cpu", "cuda"}
            Where to simulate.

        Returns
        -------
        Paths
            The states at `start` and at each of `times`.
        """
        start = check_number(start, "start", at_least=0)
        grid = (start, *check_times(times, "times", after=start))
        check_number(grid[-1], "the last of times, in years,", at_most=MAX_YEARS)
        if state is None and start > 0:
            raise InputError(f"state must be given to start at {start:g} rather than today")
        size = None
        if n_paths is not None or state is None:
            size = check_count(n_paths, "n_paths") * len(self.state_names)
        backend = Backend.choose(device, state, size)
        first = self._dynamics.checked(self.initial_state if state is None else state, backend)
        if n_paths is None and state is not None:
            n_paths = first.shape[0]
        n_paths = check_count(n_paths, "n_paths")
        if first.shape[0] not in (1, n_paths):
            raise InputError(f"state has {first.shape[0]} rows for n_paths={n_paths}")
        self._dynamics.check_size(len(grid), n_paths, sampling)
        first = backend.xp.broadcast_to(first, (n_paths, first.shape[1]))
        rng = check_random_state(random_state)
        visits = self._dynamics.visit(first, start, grid[1:], sampling, rng)
        return Paths(self, grid, [first, *(state_of(None) for state_of in visits)])

    def log_variance(self, factor: str, term: float) -> float:
        """Compute the variance of the log of a later price, that which the rates add included.

        Parameters
        ----------
        factor : str
            An asset or an exchange rate, as in `factors`.
        term : float
            Years ahead.

        Returns
        -------
        float
            The variance over the whole term.
        """
        k = self.factors.index(factor)
        return max(0.0, float(self._dynamics.system.step(term).covariance[k, k]))

    def __repr__(self) -> str:
        return f"Market(base {self.base!r}, factors {list(self.factors)})"

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Simulated states of a market, as `Market.simulate` returns them.

    Attributes
    ----------
    market : Market
        The market that was simulated.
    times : tuple of float
        Years from today, beginning with the start.
    states : sequence of arrays of shape (paths, len(market.state_names))
        One to each time. They stay on the device.
    """

    market: Market
    times: tuple[float, ...]
    states: Sequence[Array]

    def __post_init__(self) -> None:
        vars(self)["_rows"] = {instant(t): row for row, t in enumerate(self.times)}

    def state(self, t: float) -> Array:
        """Look up the whole state, from which a simulation can restart.

        Parameters
        ----------
        t : float
            One of `times`.

        Returns
        -------
        array of shape (paths, len(market.state_names))
            Each path's state.
        """
        row = vars(self)["_rows"].get(instant(t))
        if row is None:
            raise InputError(f"the paths have no state at time {t:g}; add it to the times")
        return self.states[row]

    def factor(self, name: str, t: float) -> Array:
        """Look up one column of the state.

        Parameters
        ----------
        name : str
            Such as "FX USD", "numeraire" or "survival NAME".
        t : float
            One of `times`.

        Returns
        -------
        array of shape (paths,)
            Its value on each path.
        """
        names = self.market.state_names
        return self.state(t)[:, names.index(check_choice(name, "name", names))]

    def exchange_rate(self, currency: str, t: float) -> Array:
        """Look up the base-currency price of one unit of a currency.

        Parameters
        ----------
        currency : str
            One of the market's.
        t : float
            One of `times`.

        Returns
        -------
        array of shape (paths,)
            Ones for the base currency.
        """
        if currency != self.market.base:
            return self.factor(f"FX {currency}", t)
        numeraire = self.factor("numeraire", t)
        return namespace(numeraire).ones_like(numeraire)

    def bond(self, currency: str, t: float, maturity: float) -> Array:
        """Price a zero-coupon bond.

        Parameters
        ----------
        currency : str
            One of the market's.
        t : float
            One of `times`.
        maturity : float
            When it pays one unit, in years from today.

        Returns
        -------
        array of shape (paths,)
            Its price at `t`, in `currency`.
        """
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
