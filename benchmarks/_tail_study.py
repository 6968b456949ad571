"""The simulation study of Allouche, Girard and Gobet, "Learning extreme Expected Shortfall and
Conditional Tail Moments with neural networks": its laws, its measure and its results.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.integrate import quad
from scipy.special import betaincinv, gammaincinv, stdtrit

LOSSES, LEVEL = 500, 0.999
INDICES = (0.1, 0.4, 0.5, 0.6, 0.9)
# The loss that is exceeded with chance p, at tail index g. Burr's second-order parameter is -1/8,
# and Fisher's law has 1 and 2 / g degrees of freedom.
_LAWS = {
    "pareto": lambda g, p: np.power(p, -g),
    "half_t": lambda g, p: -stdtrit(1 / g, p / 2),
    "frechet": lambda g, p: np.power(-np.log1p(-p), -g),
    "inverse_gamma": lambda g, p: np.reciprocal(gammaincinv(1 / g, p)),
    "burr_eighth": lambda g, p: np.expm1(-np.log(p) / 8) ** (8 * g),
    "gpd": lambda g, p: np.expm1(-g * np.log(p)) / g,
    "fisher": lambda g, p: (1 / betaincinv(1 / g, 0.5, p) - 1) * 2 / g,
}
# RMedSE in its Tables 2 to 4, in units of 0.0001, at each index. A zero is a figure that is over 1,
# and so not printed, or that could not be read.
_NETWORK = {
    "pareto": (26, 734, 1250, 1951, 6627),
    "half_t": (187, 782, 1605, 2068, 6606),
    "frechet": (27, 748, 1415, 2306, 6755),
    "inverse_gamma": (111, 936, 1520, 2163, 6762),
    "burr_eighth": (427, 1822, 2639, 4219, 9766),
    "gpd": (464, 1030, 1736, 2335, 0),
    "fisher": (654, 1352, 1828, 2456, 6928),
}
_CLASSICAL = {
    "direct": {
        "pareto": (9, 167, 278, 459, 2648),
        "half_t": (0, 0, 0, 0, 2644),
        "frechet": (95, 2041, 3404, 5266, 2446),
        "inverse_gamma": (7545, 0, 0, 0, 3630),
    },
    "direct_corrected_hill": {
        "pareto": (30, 513, 816, 1256, 3651),
        "half_t": (0, 0, 372, 844, 6477),
        "frechet": (26, 458, 715, 1133, 4083),
        "inverse_gamma": (409, 479, 665, 903, 3941),
    },
    "indirect": {
        "pareto": (9, 163, 268, 442, 2654),
        "half_t": (0, 1081, 0, 0, 0),
        "frechet": (101, 2540, 5052, 0, 0),
        "inverse_gamma": (8272, 0, 0, 0, 0),
    },
    "indirect_corrected_hill": {
        "pareto": (34, 602, 994, 1593, 6774),
        "half_t": (0, 247, 760, 2355, 8147),
        "frechet": (39, 650, 1027, 1540, 5487),
        "inverse_gamma": (105, 374, 647, 1130, 5481),
    },
    "indirect_corrected_weissman": {
        "pareto": (22, 423, 716, 1139, 5994),
        "half_t": (0, 2327, 430, 697, 6682),
        "frechet": (21, 376, 618, 1037, 4478),
        "inverse_gamma": (622, 723, 685, 920, 4533),
    },
}
# Of Table 4's classical estimators, only the best is taken.
_BEST = {"gpd": (0, 6973, 2350, 975, 0), "fisher": (0, 0, 0, 0, 1802)}


def _cells(table: dict[str, tuple[int, ...]]) -> dict[tuple[str, float], float]:
    return {
        (law, index): figure / 10_000
        for law, row in table.items()
        for index, figure in zip(INDICES, row, strict=True)
        if figure
    }


NETWORK = _cells(_NETWORK)
CLASSICAL = {name: _cells(table) for name, table in _CLASSICAL.items()}
BEST_CLASSICAL = _cells(_BEST) | {
    cell: min(figures)
    for cell in NETWORK
    if (figures := [table[cell] for table in CLASSICAL.values() if cell in table])
}


def law(name: str, index: float) -> Callable:
    """The function from a chance to the loss that is exceeded with it."""
    return partial(_LAWS[name], index)


def rmedse(estimates: Sequence[float], exceeded: Callable) -> float:
    """The median of (estimate / truth - 1)², for estimates of a law's ES."""
    # Over u = log p the integrand decays, where over p it has a pole.
    top = np.log(1 - LEVEL)
    area = quad(lambda u: np.exp(u - top) * exceeded(np.exp(u)), top - 100, top, limit=200)[0]
    return float(np.median(np.square(np.divide(estimates, area) - 1)))


def by_law(cells: dict[tuple[str, float], str]) -> list[dict[str, str]]:
    """A table with a row to each law, and a column to each index."""
    rows: dict[str, dict[str, str]] = {}
    for (name, index), cell in cells.items():
        rows.setdefault(name, {"Law": name})[f"Index {index}"] = cell
    return list(rows.values())
