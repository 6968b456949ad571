"""The problems on which accuracy and speed are reported, each with its exact answer.

Each is a function of (rows, factors, seed), as in `benchmarks.problems`. The order of the draws
fixes the samples, and so the figures in docs/.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import condrisk as cr
from benchmarks.problems import Problem, location_scale, normal_call
from benchmarks.random_problems import mixture_losses, mixture_risk

TEST_ROWS = 20_000
DESK_LEVEL = 0.99


def call_portfolio(n: int, d: int, seed: int) -> Problem:
    """The price of a call on each of d stocks, from one discounted payoff to a row."""
    rng = np.random.default_rng(seed)
    book = cr.CallPortfolio(d, random_state=rng)
    spots = book.outer(n, rng)
    payoffs, fresh = book.inner(spots, rng), book.outer(TEST_ROWS, rng)
    return Problem(spots, payoffs, fresh, book.mean(fresh))


def quadratic_gaussian(n: int, d: int, seed: int, signed: bool = False) -> Problem:
    """A normal loss whose mean and deviation are quadratics of the factors."""
    rng, level = np.random.default_rng(seed), 0.975
    loss = cr.QuadraticGaussian(d, signed=signed, random_state=rng)
    X, fresh = np.split(loss.outer(n + TEST_ROWS, rng), [n])
    risk = loss.value_at_risk(fresh, level), loss.expected_shortfall(fresh, level)
    return Problem(X, loss.inner(X, rng), fresh, loss.mean(fresh), *risk, level)


def changing_skew(n: int, d: int, seed: int) -> Problem:
    """A lognormal loss whose skew moves with the first factor, and its mean and variance do not."""
    rng, level = np.random.default_rng(seed), 0.99
    X = rng.standard_normal((n + TEST_ROWS, d))
    width = 0.05 + 0.85 * expit(2 * X[:, 0])
    mean, deviation = np.sin(X[:, 2]) / 2, 1 + np.tanh(X[:, 1]) / 5
    size = deviation / np.sqrt(np.exp(width**2) - 1)
    # The training rows get a shock at random, and the others the shock that gives their VaR.
    shock = np.r_[rng.standard_normal(n), np.full(TEST_ROWS, ndtri(level))]
    y, var = np.split(mean + size * (np.exp(width * (shock - width / 2)) - 1), [n])
    es = mean + size * (ndtr(width - ndtri(level)) - (1 - level)) / (1 - level)
    return Problem(X[:n], y, X[n:], mean[n:], var, es[n:], level)


def student_tail(n: int, d: int, seed: int) -> Problem:
    """Student noise on 4 degrees of freedom, at a level that leaves one loss in 10,000."""
    rng = np.random.default_rng(seed)
    X, fresh = np.split(rng.standard_normal((n + TEST_ROWS, d)), [n])

    def parts(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return X[:, :2].prod(axis=1), 0.5 + np.log1p(np.exp(X[:, 2] + X[:, 3] / 2))

    return location_scale(rng, X, fresh, parts, stats.t(4), 0.9999)


def _mixture(rng: np.random.Generator, X: np.ndarray, *law: Any) -> Problem:
    """`law` is the chances, means and deviations of normal parts, a row of each to a row of X."""
    fit, fresh = slice(-TEST_ROWS), slice(-TEST_ROWS, None)
    law = np.broadcast_arrays(*law)
    y = mixture_losses(rng, *(each[fit] for each in law))
    risk = mixture_risk(*(each[fresh] for each in law), DESK_LEVEL)
    return Problem(X[fit], y, X[fresh], np.sum(law[0] * law[1], axis=1)[fresh], *risk, DESK_LEVEL)


def _twice(draw: Callable[[int], np.ndarray], n: int) -> np.ndarray:
    """The training rows, and under them the test rows."""
    return np.vstack([draw(n), draw(TEST_ROWS)])


def default_jump(n: int, d: int, seed: int) -> Problem:
    """Market noise, or a rare default. Two factors set its odds, and a third its size."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + TEST_ROWS, d))
    default = expit(X[:, 0] - X[:, 1] / 2 - 3.8)
    means = np.column_stack([0.3 * X[:, 2], 5 + 2 * np.tanh(X[:, 2])])
    return _mixture(rng, X, np.column_stack([1 - default, default]), means, [0.5, 1.0])


def skewed_inputs(n: int, d: int, seed: int) -> Problem:
    """A normal loss, on lognormal inputs with a log-deviation of 1.5."""
    rng = np.random.default_rng(seed)
    logs = 1.5 * rng.standard_normal((n + TEST_ROWS, d))
    mean, deviation = logs[:, [0]] - logs[:, [1]], 0.1 + 0.3 * np.exp(logs[:, [2]] / 2)
    return _mixture(rng, np.exp(logs), 1.0, mean, deviation)


def many_factors(n: int, d: int, seed: int) -> Problem:
    """A small option on each of d factors that share five drivers. Deltas set the deviation."""
    rng, terms = np.random.default_rng(seed), np.random.default_rng(seed + 7)
    loadings = 0.6 * terms.standard_normal((5, d))
    sizes = terms.standard_normal((d, 1)) / np.sqrt(d)
    X = _twice(lambda m: rng.standard_normal((m, 5)) @ loadings + rng.standard_normal((m, d)), n)
    delta = ndtr(X / 2)
    net, gross = delta @ sizes, delta @ np.abs(sizes) / np.abs(sizes).sum()
    deviation = np.sqrt(0.1 + net**2 + (4 * gross - 1.5) ** 2)
    return _mixture(rng, X, 1.0, X @ sizes / 10, deviation)


def knock_outs(n: int, d: int, seed: int) -> Problem:
    """Up-and-out calls struck at 0. Half the inputs are spots, and half flag the calls alive."""
    rng, calls, barrier, width = np.random.default_rng(seed), d // 2, 1.2, 0.3

    def states(m: int) -> np.ndarray:
        spots = rng.standard_normal((m, calls))
        return np.hstack([spots, (rng.random(spots.shape) < 0.7) & (spots < barrier)])

    X = _twice(states, n)
    spots, alive = np.hsplit(X, 2)
    ends = spots[:n] + width * rng.standard_normal((n, calls))
    payoffs = np.where(ends < barrier, ends.clip(min=0), 0)
    # Each is a call spread, less a digital that takes all of it back at the barrier.
    call, over = partial(normal_call, width=width), spots[n:] - barrier
    prices = call(spots[n:]) - call(over) - barrier * ndtr(over / width)
    return Problem(X[:n], np.sum(alive[:n] * payoffs, 1), X[n:], np.sum(alive[n:] * prices, 1))
