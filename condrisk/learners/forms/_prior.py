"""A penalty for every parameter, learned by maximising the marginal likelihood.

Parameters are pooled: one factor's hinges, say, or the weights that leave one input. A pool's
precision follows MacKay's update ("Bayesian interpolation"), which switches off a pool that the
data does not need. Within a pool the prior is Student's, so a few members may stand out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

_MAX_FACTOR = 10.0
_DOUBT = 0.5  # parameters' worth of fit that a pool must show beyond MacKay's own demand


@dataclass(frozen=True)
class Prior:
    """A normal prior of mean zero, as arrays with one entry for each parameter.

    Parameters that share a number in `pool` learn their `precision` together. Pool -1 is held.
    """

    precision: np.ndarray
    pool: np.ndarray
    degrees_of_freedom: np.ndarray
    """The Student prior's degrees of freedom; the fewer, the sparser the pool."""
    dense: np.ndarray
    """False where the curvature is taken as diagonal."""
    curved: np.ndarray
    """True where the function is not linear in the parameter, so that its steps need damping."""

    @classmethod
    def of(
        cls,
        pool: Sequence[int] | np.ndarray,
        precision: float,
        degrees_of_freedom: float = 1e3,
        *,
        dense: bool = True,
        curved: bool = False,
    ) -> "Prior":
        size = len(pool)
        rest = (np.full(size, value) for value in (degrees_of_freedom, dense, curved))
        return cls(np.full(size, float(precision)), np.asarray(pool, dtype=np.int64), *rest)

    @classmethod
    def joined(cls, priors: Sequence["Prior"]) -> "Prior":
        """The priors end to end, each with pools of its own."""
        apart, offset = [], 0
        for prior in priors:
            apart.append(replace(prior, pool=np.where(prior.pool < 0, -1, prior.pool + offset)))
            offset += prior.pool.max(initial=-1) + 1
        return cls(*(np.concatenate([getattr(p, f.name) for p in apart]) for f in fields(cls)))

    def updated(self, theta: np.ndarray, variance: np.ndarray, ceiling: float) -> "Prior":
        """One step, given each parameter's posterior mean and variance."""
        free = self.pool >= 0
        pool, old, nu = self.pool[free], self.precision[free], self.degrees_of_freedom[free]
        square = theta[free] ** 2
        determined = np.clip(1 - old * variance[free], 1e-12, 1)
        used = np.bincount(pool, determined)
        factor = (used + _DOUBT * np.minimum(used, 1)) / (np.bincount(pool, old * square) + 1e-300)
        typical = (np.bincount(pool, old) / np.maximum(np.bincount(pool), 1))[pool]
        typical *= np.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR)[pool]
        new = (determined + nu) / (square + nu / typical)
        precision = self.precision.copy()
        precision[free] = np.clip(new, np.maximum(old / _MAX_FACTOR**2, 1e-4), ceiling)
        return replace(self, precision=precision)
