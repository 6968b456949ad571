"""A seeded generator of problems with exact answers, which mixes the traits of a desk's losses.

The loss given the inputs is a mixture of normal laws, so its VaR and ES follow from one root.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.problems import Problem

N_TEST = 5_000


@dataclass(frozen=True)
class RandomProblem(Problem):
    traits: tuple[str, ...] = ()


def draw(seed: int) -> RandomProblem:
    """A third of the problems ask for the mean, and the rest for VaR and ES."""
    rng = np.random.default_rng([14, seed])
    n, level = int(rng.choice([5_000, 20_000])), rng.choice([None, 0.975, 0.99])
    d = int(rng.choice([3, 5, 8, 12, 40, 200], p=[0.15, 0.25, 0.25, 0.15, 0.1, 0.1]))
    n_flags = int(rng.integers(1, 5)) * (rng.random() < 0.3)
    drivers, X, traits = _inputs(rng, n + N_TEST, d)
    flags = rng.random((n + N_TEST, n_flags)) < rng.uniform(0.2, 0.8, n_flags)
    location = _book(rng, drivers, flags)
    if rng.random() < 0.35:  # a position in an input itself, and not in its driver
        location = 0.8 * location + 0.6 * X[:, 0] / X[:, 0].std()
        traits.append("outright")
    scale = _scale(rng, drivers, flags) * rng.uniform(0.4, 1.2)
    noise = str(rng.choice(list(NOISES), p=[0.3, 0.1, 0.1, 0.25, 0.1, 0.15]))
    chances, means, deviations = np.broadcast_arrays(*NOISES[noise](rng, drivers), scale[:, None])[
        :3
    ]
    means, deviations = location[:, None] + scale[:, None] * means, scale[:, None] * deviations
    y = mixture_losses(rng, chances[:n], means[:n], deviations[:n])
    X, traits = np.column_stack([X, flags]), [f"{n:,} x {d}", *traits, *["flags"][:n_flags], noise]
    if rng.random() < 0.1:
        X[rng.integers(n), rng.integers(d)] = -99_999
        traits.append("stray input")
    if level is not None and rng.random() < 0.1:
        y[rng.integers(n)] = 1e6
        traits.append("stray loss")
    law = chances[n:], means[n:], deviations[n:]
    var, es = (None, None) if level is None else mixture_risk(*law, level)
    mean = np.sum(law[0] * law[1], axis=1)
    return RandomProblem(X[:n], y, X[n:], mean, var, es, level, tuple(traits))


def _inputs(rng: np.random.Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Standard normal drivers, and the inputs through which they are seen."""
    drivers, traits = rng.standard_normal((n, d)), []
    if d > 12 or rng.random() < 0.4:
        loadings = rng.normal(0, 0.7, (int(rng.integers(1, min(d, 6))), d))
        drivers += rng.standard_normal((n, len(loadings))) @ loadings
        drivers /= np.sqrt(1 + np.sum(loadings**2, axis=0))
        traits.append("correlated")
    kind = str(rng.choice(["plain", "skewed", "heavy"], p=[0.55, 0.3, 0.15]))
    reach = rng.uniform(0.3, 1.6, d)
    seen = {"plain": drivers, "skewed": np.exp(reach * drivers), "heavy": np.sinh(reach * drivers)}
    return drivers, seen[kind], traits + [kind] * (kind != "plain")


def _index(rng: np.random.Generator, drivers: np.ndarray) -> np.ndarray:
    """One driver, a few, or a little of every one."""
    d = drivers.shape[1]
    count = min(d, int(rng.choice([1, 2, 3, d], p=[0.3, 0.1, 0.1, 0.5] if d > 12 else None)))
    index = drivers[:, rng.choice(d, count, replace=False)] @ rng.standard_normal(count)
    return index / index.std()


def _payoff(rng: np.random.Generator, drivers: np.ndarray) -> np.ndarray:
    u, v, strike = _index(rng, drivers), _index(rng, drivers), rng.normal(0, 0.6)
    payoffs = (
        lambda: u,
        lambda: np.logaddexp(0, 4 * (u - strike)),
        lambda: np.logaddexp(0, 6 * (u - 1.8)),
        lambda: ndtr(3 * (u - strike)),
        lambda: np.sqrt(0.1 + (u - strike) ** 2),
        lambda: np.maximum(u, 0) * ndtr(4 * (1.2 - u)),
        lambda: u * v,
        lambda: np.maximum(u, v),
        lambda: np.exp(0.4 * v) * np.maximum(u, 0),
    )
    value = payoffs[rng.integers(len(payoffs))]()
    return rng.choice([-1, 1]) * value / value.std()


def _book(rng: np.random.Generator, drivers: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """A few trades, and one that each flag switches on."""
    trades = [_payoff(rng, drivers) for _ in range(rng.integers(1, 4))]
    trades += [flag * _payoff(rng, drivers) for flag in flags.T]
    value = rng.uniform(0.3, 1, len(trades)) @ np.array(trades)
    return value / value.std()


def _scale(rng: np.random.Generator, drivers: np.ndarray, flags: np.ndarray) -> np.ndarray:
    u = _index(rng, drivers)
    scales = (np.ones(len(u)), np.exp(0.35 * u), np.sqrt(0.2 + u**2), 0.3 + ndtr(2 * u))
    return scales[rng.integers(len(scales))] * (1 - 0.5 * flags[:, :1].sum(axis=1))


def _jump(sign: float) -> Callable:
    def parts(rng: np.random.Generator, drivers: np.ndarray) -> tuple[np.ndarray, ...]:
        odds = rng.uniform(-4.2, -2.5) + rng.choice([0, 0.5, 1]) * _index(rng, drivers)
        size = rng.uniform(4, 15) * (1 + rng.choice([0, 0.3]) * np.tanh(_index(rng, drivers)))
        chance, deviations = expit(odds), np.array([1, rng.uniform(1, 3)])
        return np.c_[1 - chance, chance], np.c_[0 * size, sign * size], deviations

    return parts


def _regimes(rng: np.random.Generator, drivers: np.ndarray) -> tuple[np.ndarray, ...]:
    odds = np.exp(np.c_[np.zeros(len(drivers)), _index(rng, drivers) - 1, _index(rng, drivers) - 2])
    centres = rng.uniform(2, 6, 2) * rng.permutation([1, rng.choice([-1, 2])])
    means = np.c_[0 * odds[:, 0], centres[0] + _index(rng, drivers), centres[1] + 0 * odds[:, 0]]
    return odds / odds.sum(axis=1, keepdims=True), means, rng.uniform(0.5, 1.5, 3)


NOISES: dict[str, Callable] = {
    "normal": lambda rng, drivers: (np.ones(1), np.zeros(1), np.ones(1)),
    "fat tails": lambda rng, drivers: ([0.75, 0.22, 0.03], np.zeros(3), [0.7, 1.4, 3.0]),
    "skew": lambda rng, drivers: ([0.55, 0.35, 0.1], [-0.5, 0.3, 1.7], [0.4, 0.7, 1.3]),
    "jump up": _jump(1),
    "jump down": _jump(-1),
    "regimes": _regimes,
}
"""Each gives the chances, means and deviations of the parts, in units of the scale."""


def mixture_losses(
    rng: np.random.Generator, chances: np.ndarray, means: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """One loss from each row's mixture of normal laws."""
    n = len(means)
    part = (rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return means[np.arange(n), part] + deviations[np.arange(n), part] * rng.standard_normal(n)


def mixture_risk(
    chances: np.ndarray, means: np.ndarray, deviations: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The VaR and ES of each row's mixture of normal laws."""
    low, high = (means - 8 * deviations).min(axis=1), (means + 8 * deviations).max(axis=1)
    for _ in range(45):
        var = (low + high) / 2
        z = (means - var[:, None]) / deviations
        short = np.sum(chances * ndtr(z), axis=1) > 1 - level
        low, high = np.where(short, var, low), np.where(short, high, var)
    excess = deviations * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
    return var, var + np.sum(chances * excess, axis=1) / (1 - level)
