"""How a market's state moves from one time to the next.

Short rates less their shifts, log prices, the log bank account and the Brownian motions of the
intensities are jointly Gaussian, so they step exactly. Intensities follow their motions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from condrisk._backend import Array, Backend, like, namespace, take_rows
from condrisk._checks import check_finite
from condrisk._progress import report
from condrisk.errors import InputError
from condrisk.scenarios._limits import check_memory
from condrisk.scenarios.models._bridge import WEEK, YEAR, BrownianBridge, as_days, cuts
from condrisk.scenarios.models._factors import RiskFactors
from condrisk.scenarios.models._gaussian import LinearSDE
from condrisk.scenarios.models._sampling import SOBOL_NODES, Draws, check_sampling

_CREDIT_DAYS = YEAR / 24

StateOf = Callable[[np.ndarray | None], Array]
"""Takes the numbers of some paths, or None for all, to their states at one time."""


class _Credit(NamedTuple):
    """The intensities at one time, with a column to each name."""

    day: float
    motion: Array
    intensity: Array
    survival: Array


class Dynamics:
    """The Gaussian coordinates are in the order of the state: factors, then the numeraire."""

    def __init__(self, market: RiskFactors) -> None:
        self.market = market
        n_rates, self.bank = len(market.rates), len(market.factors)
        self.rates = slice(0, n_rates)
        self.prices = slice(n_rates, self.bank - len(market.credit))
        self.system = _system(market)

    def checked(self, state: Any, backend: Backend) -> Array:
        """A float64 copy of `state` on `backend`, of shape (rows, state names)."""
        xp, names = backend.xp, self.market.state_names
        try:
            state = xp.astype(backend.put(state), xp.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"state must hold real numbers: {error}") from None
        if state.ndim not in (1, 2) or state.shape[-1] != len(names):
            raise InputError(f"state must have the columns {list(names)}; got shape {state.shape}")
        state = xp.reshape(state, (-1, len(names)))
        check_finite(state, "state")
        if not bool(
            xp.all(state[:, self.prices.start :] >= 0)
            & xp.all(state[:, self.prices] > 0)
            & xp.all(state[:, self.bank] > 0)
        ):
            raise InputError(
                "state must have positive prices and numeraire, and no negative intensity or "
                f"survival; its columns are {list(names)}"
            )
        return state

    def check_size(self, n_times: int, n_paths: int, sampling: str, kept: int = 0) -> None:
        """Refuse a run that cannot be done, if the caller keeps `kept` more numbers a path."""
        check_sampling(sampling)
        drawn = 2 * SOBOL_NODES if sampling == "sobol" else 0
        check_memory((n_times + drawn + 24) * len(self.market.state_names) + kept, n_paths)

    def visit(
        self,
        state: Array,
        start: float,
        times: Sequence[float],
        sampling: str,
        rng: np.random.Generator,
    ) -> Iterator[StateOf]:
        """The states at each of the increasing `times`, given `state` at `start`.

        From today, those at one time do not depend on the other times.
        """
        wanted, weekday = [as_days(t - start) for t in times], round(start * YEAR) % WEEK
        # Intensities step between fixed days, and from the last of those to a time that is wanted.
        anchors = set(cuts(wanted[-1], _CREDIT_DAYS, weekday) if self.market.credit else ())
        days = sorted({*wanted, *anchors})
        noisy = self._noisy()
        noisy[self.bank] |= not noisy.any()
        draws = Draws(sampling, state.shape[0], int(noisy.sum()), rng)
        z, credit = self._origin(state, start)
        walk = BrownianBridge(self.system, noisy, draws, weekday).walk(
            z, [day for day in days if day > 0] or [1.0], max(days[-1], 1e-6) if start else math.inf
        )
        done = 0
        for day in days:
            z = next(walk) if day > 0 else z
            credit = self._credit(credit, day, z) if day in anchors else credit
            while done < len(times) and wanted[done] == day:
                report(f"paths to {times[done]:.2f} years")
                yield partial(self._state, state, start, times[done], credit, day, z)
                done += 1

    def uncertain_factors(self) -> list[str]:
        return list(compress(self.market.factors, self._noisy()))

    def _noisy(self) -> np.ndarray:
        return np.diag(self.system.step(1.0).covariance) > 0

    def _origin(self, state: Array, start: float) -> tuple[Array, _Credit]:
        xp, names = namespace(state), slice(self.prices.stop, self.bank)
        shifts = like([model.shift(start) for model in self.market.rates.values()], state)
        others = xp.zeros_like(state[:, self.rates.stop : self.bank + 1])
        z = xp.concat([state[:, self.rates] - shifts, others], axis=1)
        survival = state[:, self.bank :][:, 1:] if self.market.credit else state[:, :0]
        return z, _Credit(0.0, z[:, names], state[:, names], survival)

    def _credit(self, last: _Credit, day: float, z: Array) -> _Credit:
        if day == last.day or not self.market.credit:
            return last
        xp, dt = namespace(z), (day - last.day) / YEAR
        motion = z[:, self.prices.stop : self.bank]
        normal = (motion - last.motion) / math.sqrt(dt)
        models = enumerate(self.market.credit.values())
        after = xp.stack(
            [m.step(last.intensity[:, k], dt, normal[:, k]) for k, m in models], axis=1
        )
        survival = last.survival * xp.exp(-dt / 2 * (last.intensity + after))
        return _Credit(day, motion, after, survival)

    def _state(
        self,
        first: Array,
        start: float,
        t: float,
        credit: _Credit,
        day: float,
        z: Array,
        paths: np.ndarray | None,
    ) -> Array:
        if paths is not None:
            first, z, *parts = (take_rows(array, paths) for array in (first, z, *credit[1:]))
            credit = _Credit(credit.day, *parts)
        xp, bank, models = namespace(z), self.bank, self.market.rates.values()
        shifts = self.system.feedback[:, self.rates] @ [m.shift_integral(start, t) for m in models]
        shifts[self.rates] = [model.shift(t) for model in models]
        moved, credit = z + like(shifts, z), self._credit(credit, day, z)
        prices = first[:, self.prices] * xp.exp(moved[:, self.prices])
        numeraire = first[:, bank : bank + 1] * xp.exp(moved[:, bank:])
        columns = [moved[:, self.rates], prices, credit.intensity, numeraire, credit.survival]
        return xp.concat(columns, axis=1)


def _system(market: RiskFactors) -> LinearSDE:
    index = {name: k for k, name in enumerate((*market.factors, "numeraire"))}
    models: list[Any] = [*market.rates.values(), *market.fx.values(), *market.assets.values()]
    scale = np.array([model.volatility for model in models] + [1.0] * len(market.credit))
    diffusion = np.pad(market.correlation * np.outer(scale, scale), (0, 1))
    feedback, drift = np.zeros_like(diffusion), np.zeros(len(index))

    def quanto(k: int, currency: str) -> float:
        """Girsanov's drift, from the measure of `currency` to that of the base."""
        return 0.0 if currency == market.base else -diffusion[k, index[f"FX {currency}"]]

    base_rate = index[f"rate {market.base}"]
    feedback[-1, base_rate] = 1
    for currency, rate in market.rates.items():
        k = index[f"rate {currency}"]
        feedback[k, k], drift[k] = -rate.mean_reversion, quanto(k, currency)
    for currency in market.fx:
        k = index[f"FX {currency}"]
        feedback[k, base_rate], feedback[k, index[f"rate {currency}"]] = 1, -1
        drift[k] = -diffusion[k, k] / 2
    for name, asset in market.assets.items():
        k, currency = index[name], asset.currency or market.base
        feedback[k, index[f"rate {currency}"]] = 1
        drift[k] = quanto(k, currency) - asset.dividend - diffusion[k, k] / 2
    return LinearSDE(feedback, drift, diffusion)
