"""How a market's state moves from one time to the next.

Short rates less their shifts, log prices, the log bank account and the Brownian motions of the
intensities are jointly Gaussian, so they step exactly. Intensities follow their motions.
"""

import math
from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np

from condrisk._backend import Array, Backend, like, namespace
from condrisk._checks import check_finite
from condrisk._progress import report
from condrisk.errors import InputError
from condrisk.scenarios._limits import check_memory
from condrisk.scenarios.models._factors import RiskFactors
from condrisk.scenarios.models._gaussian import LinearSDE
from condrisk.scenarios.models._sampling import check_sampling, normals

_CREDIT_STEP = 1 / 24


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

    def check_size(self, grid: Sequence[float], n_paths: int, sampling: str, kept: int = 0) -> None:
        """Refuse a run that cannot be done, if the caller keeps `kept` more numbers a path."""
        steps = sum(self._pieces(end - start) for start, end in pairwise(grid))
        check_sampling(sampling, steps, int(self._noisy().sum()))
        drawn = 3 * steps if sampling == "sobol" else 0
        check_memory((len(grid) + drawn + 8) * len(self.market.state_names) + kept, n_paths)

    def run(
        self, state: Array, grid: Sequence[float], sampling: str, rng: np.random.Generator
    ) -> list[Array]:
        """The state at each time of `grid`, given that at the first."""
        legs = [np.linspace(a, b, self._pieces(b - a) + 1).tolist() for a, b in pairwise(grid)]
        steps = np.concatenate([np.diff(leg) for leg in legs])
        noisy = self._noisy()
        noisy[self.bank] |= not noisy.any()
        draws = normals(sampling, steps, state.shape[0], int(noisy.sum()), rng)
        states = [state]
        for leg in legs:
            report(f"paths to {leg[-1]:.2f} years")
            for start, end in pairwise(leg):
                noise = like(self.system.step(end - start).root[:, noisy].T.copy(), state)
                state = self._advance(state, start, end, like(next(draws), state) @ noise)
            states.append(state)
        return states

    def uncertain_factors(self) -> list[str]:
        return list(compress(self.market.factors, self._noisy()))

    def _noisy(self) -> np.ndarray:
        return np.diag(self.system.step(1.0).covariance) > 0

    def _pieces(self, dt: float) -> int:
        return max(1, math.ceil(dt / _CREDIT_STEP - 1e-6)) if self.market.credit else 1

    def _advance(self, state: Array, start: float, end: float, noise: Array) -> Array:
        xp, bank, dt = namespace(state), self.bank, end - start
        slopes, offset = self._mean(start, end)
        move = state[:, self.rates] @ like(slopes, state) + like(offset, state) + noise
        intensities, survivals = [], []
        for k, model in enumerate(self.market.credit.values()):
            column = self.prices.stop + k
            before = state[:, column : column + 1]
            after = model.step(before, dt, noise[:, column : column + 1] / math.sqrt(dt))
            intensities.append(after)
            survived = state[:, bank + k + 1 : bank + k + 2]
            survivals.append(survived * xp.exp(-dt / 2 * (before + after)))
        prices = state[:, self.prices] * xp.exp(move[:, self.prices])
        numeraire = state[:, bank : bank + 1] * xp.exp(move[:, bank:])
        return xp.concat([move[:, self.rates], prices, *intensities, numeraire, *survivals], axis=1)

    def _mean(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the new rates and of the log returns, as old rates @ slopes + offset."""
        step, models, rates = self.system.step(end - start), self.market.rates.values(), self.rates
        slopes = step.transition[:, rates]
        shifts = self.system.feedback[:, rates] @ [m.shift_integral(start, end) for m in models]
        shifts[rates] = [model.shift(end) for model in models]
        return slopes.T.copy(), step.offset + shifts - slopes @ [m.shift(start) for m in models]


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
