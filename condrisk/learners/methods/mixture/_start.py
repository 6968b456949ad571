"""Normal mixtures of one variable, which say whether a loss has parts, and where."""

from dataclasses import dataclass

import numpy as np

_BINS, _STEPS = 160, 50
_FEWEST_IN_A_PART = 12
_LEAST_GAIN = 15.0  # in log-likelihood, over one normal law
_APART = 1.8
# The shares of the rows, from the lowest, that each part begins with.
_CUTS = {2: ((0.97,), (0.03,), (0.6,)), 3: ((0.03, 0.97), (0.7, 0.97), (0.03, 0.3), (0.25, 0.75))}


@dataclass(frozen=True)
class Clusters:
    """The parts of a normal mixture, the largest first."""

    shares: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    log_likelihood: float

    @property
    def separation(self) -> float:
        """Ashman's D between the closest two parts. Above 2, their sum has a dip between them."""
        i, j = np.triu_indices(self.means.size, 1)
        spread = np.sqrt((self.deviations[i] ** 2 + self.deviations[j] ** 2) / 2)
        return float(np.min(np.abs(self.means[i] - self.means[j]) / spread))

    @property
    def apart(self) -> bool:
        return self.separation > _APART

    def responsibilities(self, values: np.ndarray) -> np.ndarray:
        """The chance that each value is of each part, (parts, n)."""
        return _expect(values, self.shares, self.means, self.deviations)[0]


def clusters_of(values: np.ndarray, weights: np.ndarray, count: int) -> Clusters | None:
    """The best of a few runs of EM on a histogram; None if one part would do as well."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    if high <= low:
        return None
    # Bins widen away from the middle, so that a far jump and the body are both resolved.
    bent = np.arcsinh((values - middle) / (high - low))
    bins = ((bent - bent.min()) * ((_BINS - 1) / np.ptp(bent))).astype(np.int64)
    mass = np.bincount(bins, weights)
    x, mass = (
        np.bincount(bins, weights * values)[mass > 0] / mass[mass > 0],
        mass[mass > 0] / mass.sum(),
    )
    ranks, floor = np.cumsum(mass) - mass / 2, np.gradient(x) ** 2 / 12
    owner = np.array([np.searchsorted(cuts, ranks) for cuts in _CUTS[count]])
    belongs = (owner[:, None, :] == np.arange(count)[:, None]) + 1e-12
    for _ in range(_STEPS):
        shares = np.sum(belongs * mass, axis=2) + 1e-300
        means = np.sum(belongs * mass * x, axis=2) / shares
        squares = np.sum(belongs * mass * ((x - means[..., None]) ** 2 + floor), axis=2)
        deviations = np.sqrt(squares / shares) + 1e-300
        belongs, likelihoods = _expect(x, shares, means, deviations)
    scores = np.where(
        shares.min(axis=1) * values.size >= _FEWEST_IN_A_PART, likelihoods @ mass, -np.inf
    )
    best = int(np.argmax(scores))
    one_part = -0.5 - 0.5 * np.log(mass @ ((x - mass @ x) ** 2 + floor))
    if (scores[best] - one_part) * values.size < _LEAST_GAIN:
        return None
    order = best, np.argsort(-shares[best])
    return Clusters(shares[order], means[order], deviations[order], scores[best] * values.size)


def _expect(
    x: np.ndarray, shares: np.ndarray, means: np.ndarray, deviations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    z = np.clip((x - means[..., None]) / deviations[..., None], -1e8, 1e8)
    logs = (np.log(shares) - np.log(deviations))[..., None] - z * z / 2
    top = logs.max(axis=-2, keepdims=True)
    densities = np.exp(logs - top)
    total = densities.sum(axis=-2, keepdims=True)
    return densities / total, (top + np.log(total))[..., 0, :]
