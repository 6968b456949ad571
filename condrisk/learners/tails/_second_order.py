"""How fast a heavy tail nears a power law: the rho and beta behind Corrected Hill."""

import numpy as np

from condrisk.learners.tails._positive import Heights

_RHO_RANGE = (-20.0, -1e-3)


def second_order(heights: Heights) -> tuple[float, float]:
    """(rho, beta), such that the local index at rank k of m is about index (1 + beta (m/k)^rho).

    Both come from nearly all m heights. They are (-1, 0), no correction, if ties leave them open.
    """
    size = heights.values.size
    last = min(int(size**0.999), size - 1)
    with np.errstate(all="ignore"):
        rho = _rho(np.log(heights.values), np.arange(min(int(size**0.995), last), last + 1))
        beta = _beta(heights.scaled_spacings()[:last], rho) * (last / size) ** rho
    return (rho, float(beta)) if np.isfinite(beta) else (-1.0, 0.0)


def _rho(logs: np.ndarray, anchors: np.ndarray) -> float:
    """-|3 (T - 1) / (T - 3)|, from whichever of two ratios T of log-moments is the steadier."""
    logs = logs - logs[anchors[-1]]
    s1, s2, s3 = (np.cumsum(logs**j)[anchors - 1] / anchors for j in (1, 2, 3))
    base = logs[anchors]
    roots = np.array(
        [
            s1 - base,
            np.sqrt((s2 - 2 * base * s1 + base**2) / 2),
            np.cbrt((s3 - 3 * base * s2 + 3 * base**2 * s1 - base**3) / 6),
        ]
    )
    ratios = np.array([(m[0] - m[1]) / (m[1] - m[2]) for m in (np.log(roots), roots)])
    paths = -np.abs(3 * (ratios - 1) / (ratios - 3))
    spread = np.sum((paths - np.median(paths, axis=1, keepdims=True)) ** 2, axis=1)
    return float(np.clip(paths[np.argmin(spread), -1], *_RHO_RANGE))


def _beta(spacings: np.ndarray, rho: float) -> float:
    decay = (np.arange(1, spacings.size + 1) / spacings.size) ** -rho
    d0, d1, d2 = (np.mean(decay**j * spacings) for j in (0, 1, 2))
    return (decay.mean() * d0 - d1) / (decay.mean() * d1 - d2)
