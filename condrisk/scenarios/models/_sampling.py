"""Standard normal draws for each step. They are made on the host, so a seed fits any device."""

import math
import warnings
from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from condrisk._checks import check_choice
from condrisk.errors import InputError

_SOBOL_DIMENSIONS = 21201
_SOBOL_BITS = 32


def check_sampling(sampling: str, n_steps: int, width: int) -> None:
    check_choice(sampling, "sampling", ("pseudo", "antithetic", "sobol"))
    if sampling == "sobol" and n_steps * width > _SOBOL_DIMENSIONS:
        raise InputError(
            f"sampling='sobol' has {_SOBOL_DIMENSIONS} dimensions, too few for {n_steps} steps of "
            f"{width} draws; use fewer dates or sampling='antithetic'"
        )


def normals(
    sampling: str, steps: np.ndarray, n_paths: int, width: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """One array (paths, width) for each of the step lengths `steps`."""
    if sampling == "sobol":
        yield from _bridged(_sobol(len(steps), n_paths, width, rng), steps)
        return
    for _ in steps:
        if sampling == "pseudo":
            yield rng.standard_normal((n_paths, width))
        else:
            half = rng.standard_normal(((n_paths + 1) // 2, width))
            yield np.stack([half, -half], axis=1).reshape(-1, width)[:n_paths]


def _sobol(n_steps: int, n_paths: int, width: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Any number of scrambled points is unbiased; a power of two is only more even.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(n_steps * width, bits=_SOBOL_BITS, seed=rng).random(n_paths)
    points += 0.5 ** (_SOBOL_BITS + 1)  # The middle of each cell, which is never 0.
    return ndtri(points, out=points).reshape(n_paths, n_steps, width).transpose(1, 0, 2)


def _bridged(draws: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    """A Brownian bridge, which spends the first and most even dimensions on the widest moves."""
    times, unused = np.concatenate([[0.0], np.cumsum(steps)]), iter(draws)
    motion = np.zeros((len(times), *draws.shape[1:]))
    motion[-1] = math.sqrt(times[-1]) * next(unused)
    gaps = deque([(0, len(steps))])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            share = (times[middle] - times[left]) / (times[right] - times[left])
            noise = math.sqrt(share * (times[right] - times[middle])) * next(unused)
            motion[middle] = (1 - share) * motion[left] + share * motion[right] + noise
            gaps += [(left, middle), (middle, right)]
    for k, dt in enumerate(steps):
        yield (motion[k + 1] - motion[k]) / math.sqrt(dt)
