"""Standard normal draws, each keyed by its place in the Brownian bridge.

They are made on the host, so a seed fits any device.
"""

import warnings

import numpy as np
from scipy.special import ndtri

from condrisk._checks import check_choice

SOBOL_NODES = 64
_SOBOL_DIMENSIONS = 21201
_SOBOL_BITS = 32


def check_sampling(sampling: str) -> None:
    check_choice(sampling, "sampling", ("pseudo", "antithetic", "sobol"))


class Draws:
    """One array (paths, width) to each node of each year, whichever others are asked for.

    Node 0 is the year's end, node 1 its middle, and nodes 2k and 2k + 1 lie either side of node k.
    """

    def __init__(self, sampling: str, n_paths: int, width: int, rng: np.random.Generator) -> None:
        self._sampling, self._shape, self._rng = sampling, (n_paths, width), rng
        self._keys: list[int] = []
        self._even: dict[tuple[int, int], np.ndarray] = {}
        if sampling == "sobol":
            nodes = _widest_moves()[: _SOBOL_DIMENSIONS // width]
            self._even = dict(zip(nodes, _sobol(len(nodes), n_paths, width, rng), strict=True))

    def __call__(self, year: int, node: int) -> np.ndarray:
        # A key to a year, so that a restart with the same generator continues the same paths.
        while len(self._keys) <= year:
            self._keys.append(int(self._rng.integers(2**63)))
        if (year, node) in self._even:
            return ndtri(self._even[year, node])
        rng = np.random.Generator(np.random.SFC64([self._keys[year], node]))
        n_paths, width = self._shape
        if self._sampling != "antithetic":
            return rng.standard_normal(self._shape)
        half = rng.standard_normal(((n_paths + 1) // 2, width))
        return np.stack([half, -half], axis=1).reshape(-1, width)[:n_paths]


def _widest_moves() -> list[tuple[int, int]]:
    """The nodes that get Sobol dimensions, which are the more even the earlier they come."""
    nodes = [(year, node) for year in range(SOBOL_NODES) for node in range(SOBOL_NODES)]
    nodes.sort(key=lambda each: (each[0] + 1) * 2 ** each[1].bit_length() * (1 + (each[1] > 0)))
    return nodes[:SOBOL_NODES]


def _sobol(n_nodes: int, n_paths: int, width: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Any number of scrambled points is unbiased; a power of two is only more even.
        warnings.filterwarnings("ignore", "The balance properties")
        seed = int(rng.integers(2**63))
        points = qmc.Sobol(n_nodes * width, bits=_SOBOL_BITS, seed=seed).random(n_paths)
    points += 0.5 ** (_SOBOL_BITS + 1)  # The middle of each cell, which is never 0.
    return points.reshape(n_paths, n_nodes, width).transpose(1, 0, 2)
