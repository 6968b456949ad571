"""Default times of the counterparties: several draws on each market path.

A set alone integrates its default out. A book has too many combinations for that, so they are
drawn. A time is counted in steps: 2.5 is the middle of the third.
"""

import hashlib
import math

import numpy as np

_SCENARIOS = 2**15
_MOST_DRAWS = 32


def draws_for(n_paths: int) -> int:
    return min(math.ceil(_SCENARIOS / n_paths), _MOST_DRAWS)


def default_times(counterparty: str, hazard: np.ndarray, n_paths: int, seed: int) -> np.ndarray:
    """(draws, paths), stratified both ways. They depend on no other counterparty.

    `hazard` is integrated over each step. One who outlives the dates gets a time beyond them.
    """
    digest = hashlib.sha256(counterparty.encode("utf-8", "backslashreplace")).digest()
    rng, draws = np.random.default_rng([seed, int.from_bytes(digest)]), draws_for(n_paths)
    strata = rng.permuted(np.tile(np.arange(draws)[:, None], n_paths), axis=0)
    within = (rng.permutation(n_paths) + rng.random(n_paths)) / n_paths
    endurance, times = -np.log1p(-(strata + within) / draws), np.zeros((draws, n_paths))
    for rate in hazard:
        reached = endurance >= 0
        ends = reached & (endurance < rate)
        times += np.divide(endurance, rate, out=reached.astype(float), where=ends)
        endurance -= rate
    return times + (endurance >= 0)


def likelihood_ratio(times: np.ndarray, drawn_from: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """The weight that makes times drawn from one hazard stand for those of another."""
    ratio, exponent = np.ones_like(times), np.zeros_like(times)
    for step, (old, new) in enumerate(zip(drawn_from, hazard, strict=True)):
        exponent += (old - new) * np.clip(times - step, 0.0, 1.0)
        np.divide(new, old, out=ratio, where=(times >= step) & (times < step + 1))
    return ratio * np.exp(exponent)
