"""Which trained candidates enter the blend, and with what shares."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from condrisk._backend import to_host
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._scoring import Fit

ADMISSION = 2.5  # held-out log-likelihood that a further candidate must add
_ADMISSION_UNSUPPORTED = 6.0  # the same, if the training rows favour the leader
_LEAST_SHARE = 0.04


class Entry(NamedTuple):
    """A trained candidate, with its held-out values and its loss on the training rows."""

    fit: Fit
    values: np.ndarray
    trained_loss: float
    freedom: float

    @property
    def complexity(self) -> float:
        """How much too low the training loss may be. Learned penalties and units add to it."""
        return self.freedom * (2.0 if self.fit.prior.curved.any() else 1.5)


class Table:
    """The candidates admitted so far, and their best mix on the held-out rows."""

    def __init__(self, held: Problem, first: Entry) -> None:
        self.held, self.entries, self.shares = held, [first], np.ones(1)
        self._settle()

    @property
    def values(self) -> np.ndarray:
        return np.array([entry.values for entry in self.entries])

    @property
    def leader(self) -> Entry:
        return self.entries[int(np.argmax(self.shares))]

    @property
    def empty(self) -> bool:
        """Whether nothing has yet beaten the constant."""
        return self.leader.fit.term.size == 1

    def _settle(self) -> None:
        self.loss = self.held.loss(self.shares @ self.values)[0]
        self.dispersion = self._dispersion(self.shares @ self.values, 1.0)

    def _dispersion(self, f: np.ndarray, change: np.ndarray | float) -> float:
        """The noise about predictions `f`, as a move of them by `change` feels it."""
        slope = self.held.loss(f)[1] * change
        if self.held.groups is not None:  # a group's rows share noise, so it counts once
            slope = np.bincount(self.held.groups, slope)
        curvature = self.held.objective(f, to_host(self.held.target))[2]
        total = np.sum(to_host(self.held.weights) * curvature * change**2)
        return max(float(slope @ slope / (total + 1e-300)), 1e-14)

    def _mix(self, values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The shares of lowest loss, and the log-likelihood that they add."""
        # SLSQP needs a curvature near 1, whatever the number of rows and the noise.
        spread = np.sum((values - self.shares @ self.values) ** 2, axis=1)
        unit = max(float(spread[-1]), self.dispersion)

        def height(shares: np.ndarray) -> tuple[float, np.ndarray]:
            loss, slope = self.held.loss(shares @ values)
            return (loss - self.loss) / unit, values @ slope / unit

        simplex = {"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like}
        found = minimize(
            height,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * start.size,
            constraints=simplex,
            options={"ftol": 0.01 * self.dispersion / unit, "maxiter": 30},
        )
        shares = np.where(found.x < _LEAST_SHARE, 0.0, found.x)
        shares /= shares.sum()
        return shares, -height(shares)[0] * unit / self.dispersion

    def offer(self, entry: Entry) -> None:
        """Admit a candidate if it adds enough. Held-out rows are few, so the others get a say."""
        leader = self.leader
        if not (np.isfinite(entry.trained_loss) and np.isfinite(entry.values).all()):
            return
        closer = (leader.trained_loss - entry.trained_loss) / self.dispersion
        support = closer + leader.complexity - entry.complexity
        stacked = np.vstack([self.values, entry.values])
        shares, gain = self._mix(stacked, np.append(self.shares, 0))
        # Two fits often differ most where the noise is greatest, and there a gain comes cheap.
        noise = self._dispersion(shares @ stacked, entry.values - self.shares @ self.values)
        gain *= min(1.0, self.dispersion / noise)
        # By Akaike's criterion, which flatters a net. A quarter as many rows are held out.
        behind = max(0.0, entry.freedom - leader.freedom - closer) / 4
        admitted = gain > (ADMISSION if support > 0 else _ADMISSION_UNSUPPORTED + behind / 2)
        if self.empty:
            # The penalties have already shrunk the fit, so mixing in a constant only adds noise.
            alone = (self.loss - self.held.loss(entry.values)[0]) / self.dispersion
            if entry.fit.prior.curved.any():
                admitted &= alone > 0
            else:
                search = np.log(self.held.d)
                admitted = alone + support > ADMISSION + search and alone > -ADMISSION
            shares = np.array([0.0, 1.0])
        if admitted:
            self._keep([*self.entries, entry], shares)
            self._thin()

    def _keep(self, entries: list[Entry], shares: np.ndarray) -> None:
        self.entries = [entry for entry, share in zip(entries, shares, strict=True) if share]
        self.shares = shares[shares > 0] / shares.sum()
        self._settle()

    def _thin(self) -> None:
        """Drop the smallest parts for as long as they would not earn admission now."""
        while len(self.entries) > 1:
            shares = self.shares.copy()
            shares[np.argmin(shares)] = 0
            loss = self.held.loss(shares @ self.values / shares.sum())[0]
            if loss - self.loss > ADMISSION * self.dispersion:
                return
            self._keep(self.entries, shares)
