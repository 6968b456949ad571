"""Stacking: which trained candidates enter the blend, and with what shares."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from condrisk.learners.forms._passes import Passes, passes_of
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine
from condrisk.learners.solvers._scoring import FittedForm

ADMISSION = 2.5  # held-out log-likelihood that a further candidate must add
_ADMISSION_UNSUPPORTED = 6.0  # the same, if the training rows favour the leader
_LEAST_SHARE = 0.04
_LEAST_DISPERSION = 1e-14


class Trained(NamedTuple):
    """A trained candidate: its held-out values, and its loss there and on the training rows."""

    fit: FittedForm
    values: np.ndarray
    held_loss: float
    trained_loss: float
    effective_parameters: float

    @property
    def complexity(self) -> float:
        """How much too low the training loss may be. Learned penalties and units add to it."""
        return self.effective_parameters * (1.5 if self.fit.linear else 2.0)


class Stacking:
    """The candidates admitted so far, and their best mix on the held-out rows."""

    def __init__(self, held: Regression, first: Trained) -> None:
        self.held, self.members, self.shares = held, [first], np.ones(1)
        self._settle()

    @property
    def values(self) -> np.ndarray:
        return np.array([trained.values for trained in self.members])

    @property
    def leader(self) -> Trained:
        return self.members[int(np.argmax(self.shares))]

    @property
    def empty(self) -> bool:
        """Whether nothing has yet beaten the constant."""
        return self.leader.fit.term.size == 1

    def _settle(self) -> None:
        self._mixes = self._mixing(self.values)
        totals = self._mixes.totals(np.append(0, self.shares))
        self.loss, self.dispersion = totals.loss, max(totals.dispersion, _LEAST_DISPERSION)

    def _mixing(self, values: np.ndarray) -> Passes:
        """Weighted sums of held-out `values`, after an intercept that stays at zero."""
        return passes_of(Affine(len(values)), self.held.on_host(*values))

    def _noise(self, mixes: Passes, shares: np.ndarray, change: np.ndarray) -> float:
        """The dispersion about a mix, as a move of its predictions by `change` feels it."""
        theta = np.append(0, shares)
        slope = mixes.derivatives(theta)[2] * change
        if self.held.groups is not None:  # a group's rows share noise, so it counts once
            slope = np.bincount(self.held.groups, slope)
        curvature = self.held.objective(mixes.values(theta), self.held.target)[2]
        total = np.sum(self.held.weights * curvature * change**2)
        return max(float(np.sum(slope * slope) / (total + 1e-300)), _LEAST_DISPERSION)

    def _mix(self, mixes: Passes, change: np.ndarray) -> tuple[np.ndarray, float]:
        """The shares of lowest loss, with a newcomer's last, and the log-likelihood they add."""
        # SLSQP needs a curvature near 1, whatever the number of rows and the noise.
        unit, start = max(float(np.sum(change**2)), self.dispersion), np.append(self.shares, 0)

        def height(shares: np.ndarray) -> tuple[float, np.ndarray]:
            totals = mixes.totals(np.append(0, shares))
            return (totals.loss - self.loss) / unit, totals.gradient[1:] / unit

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

    def evidence(self, values: np.ndarray) -> float:
        """The score test, in standard errors, that a step towards held-out `values` would gain."""
        theta = np.append(0, self.shares)
        pulls = self._mixes.derivatives(theta)[2] * (self._mixes.values(theta) - values)
        if self.held.groups is not None:
            pulls = np.bincount(self.held.groups, pulls)
        return float(pulls.sum() / (np.sqrt(np.sum(pulls * pulls)) + 1e-300))

    def offer(self, trained: Trained) -> None:
        """Admit a candidate if it adds enough. Held-out rows are few, so the others get a say.

        The rules are tabled under "Admission" in docs/methodology.md.
        """
        leader = self.leader
        if not (np.isfinite(trained.trained_loss) and np.isfinite(trained.values).all()):
            return
        closer = (leader.trained_loss - trained.trained_loss) / self.dispersion
        support = closer + leader.complexity - trained.complexity
        mixes = self._mixing(np.vstack([self.values, trained.values]))
        change = trained.values - self._mixes.values(np.append(0, self.shares))
        shares, gain = self._mix(mixes, change)
        # Two fits often differ most where the noise is greatest, and there a gain comes cheap.
        gain *= min(1.0, self.dispersion / self._noise(mixes, shares, change))
        # By Akaike's criterion, which flatters a net. A quarter as many rows are held out.
        behind = max(0.0, trained.effective_parameters - leader.effective_parameters - closer) / 4
        admitted = gain > (ADMISSION if support > 0 else _ADMISSION_UNSUPPORTED + behind / 2)
        admitted |= support > 0 and trained.held_loss < self.loss
        if self.empty:
            # The penalties have already shrunk the fit, so mixing in a constant only adds noise.
            alone = (self.loss - trained.held_loss) / self.dispersion
            if not trained.fit.linear:
                admitted &= alone > 0
            else:
                search = np.log(self.held.d)
                admitted = alone + support > ADMISSION + search and alone > -ADMISSION
            shares = np.array([0.0, 1.0])
        if admitted:
            self._keep([*self.members, trained], shares)
            self._thin()

    def _keep(self, members: list[Trained], shares: np.ndarray) -> None:
        self.members = [trained for trained, share in zip(members, shares, strict=True) if share]
        self.shares = shares[shares > 0] / shares.sum()
        self._settle()

    def _thin(self) -> None:
        """Drop the smallest parts for as long as they would not earn admission now."""
        while len(self.members) > 1:
            shares = self.shares.copy()
            shares[np.argmin(shares)] = 0
            loss = self._mixes.loss(np.append(0, shares / shares.sum()))
            if loss - self.loss > ADMISSION * self.dispersion:
                return
            self._keep(self.members, shares)
