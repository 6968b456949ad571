"""The whole book's decisions: made by regression on its totals, or held.

They are those of one netting set: whether we borrow, what lies in capital's tail, and whether
capital is positive and exceeds KVA.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from condrisk.engine.adjustments._capital import affine_value_at_risk, orthonormal
from condrisk.engine.adjustments._decisions import bracket

_LINEAR = ("capital", "var", "cva", "fva", "kva", "value")
_KNOTS = (0.15, 0.4, 0.6, 0.85)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Decisions:
    """What was decided at the start of each step. Grids end in (steps, draws, paths).

    Attributes
    ----------
    borrowing : boolean ndarray
        For each call.
    positive : boolean ndarray
        Whether capital is above zero, and above KVA.
    tail : ndarray
        1 in the tail, and a share of that where the loss ties with the VaR.
    var : ndarray
        The VaR of the credit loss, the funding costs and the FVA at the horizon.
    live : boolean ndarray
        Whether any counterparty is left.
    features : dict of int to ndarray
        For each step, a constant and the regressors in the live scenarios.
    """

    borrowing: np.ndarray
    positive: np.ndarray
    tail: np.ndarray
    var: np.ndarray
    live: np.ndarray
    features: dict[int, np.ndarray]


@dataclass(frozen=True)
class Holding:
    """Follows decisions that were made before, with `weights` on the scenarios.

    Without the VaR, which only steadies the figures, they are linear in the totals.
    """

    decisions: Decisions
    weights: np.ndarray | float
    with_var: bool
    _inverses: dict[int, np.ndarray] = field(default_factory=dict)

    def known(self, step: int, amount: np.ndarray) -> np.ndarray:
        """E[amount | state], for an amount that later decisions would otherwise be tied to.

        A path's own capital is huge just before a default, which is also what fills the tail.
        """
        live, features = self.decisions.live[step], self.decisions.features[step]
        weights, fitted = np.broadcast_to(self.weights, live.shape)[live], np.zeros(live.shape)
        if step not in self._inverses:
            self._inverses[step] = np.linalg.pinv((features * weights) @ features.T, hermitian=True)
        fitted[live] = self._inverses[step] @ (features @ (weights * amount[live])) @ features
        return fitted

    def expect(self, step: int, extra: np.ndarray, due: np.ndarray, own: np.ndarray) -> np.ndarray:
        return extra

    def borrowed(self, step: int, need: np.ndarray) -> np.ndarray:
        return need * self.decisions.borrowing[:, step]

    def positive(self, which: int, step: int, amount: np.ndarray) -> np.ndarray:
        return amount * self.decisions.positive[which, step]

    def shortfall(self, step: int, costs: np.ndarray, fva: np.ndarray, level: float) -> np.ndarray:
        var = self.decisions.var[step] if self.with_var else 0.0
        return var + (costs - var) * self.decisions.tail[step] / (1 - level) - fva


class Deciding:
    """Regresses on the surviving sets' sums, with their own noise as a control variate.

    Attributes
    ----------
    decisions : Decisions
    residuals : ndarray of shape (steps + 1, draws, paths)
        Those of the regressions for capital.
    reliance : ndarray of shape (steps + 1,)
        How much of the error in the sets' own capital passes to the book's.
    """

    def __init__(self, totals: Mapping[str, np.ndarray], alone: bool) -> None:
        self._totals, self._alone, self._step = totals, alone, -1
        shape = totals["funding"].shape
        flags = np.zeros(totals["need"].shape, bool), np.zeros((2, *shape), bool)
        tail, var = np.zeros(shape, np.float32), np.zeros(shape)
        self.decisions = Decisions(*flags, tail, var, totals["alive"][:-1] > 0, {})
        self.residuals, self.reliance = np.zeros(totals["fva"].shape), np.ones(shape[0] + 1)

    def known(self, step: int, amount: np.ndarray) -> np.ndarray:
        return amount

    def expect(self, step: int, extra: np.ndarray, due: np.ndarray, own: np.ndarray) -> np.ndarray:
        """E[extra | state], at least -`own`, which is what the sets found E[due | state] to be."""
        return np.maximum(self._fit(step, extra, due - own)[0], -own)

    def borrowed(self, step: int, need: np.ndarray) -> np.ndarray:
        self.decisions.borrowing[:, step] = need > 0
        return np.maximum(need, 0.0)

    def positive(self, which: int, step: int, amount: np.ndarray) -> np.ndarray:
        self.decisions.positive[which, step] = amount > 0
        return np.maximum(amount, 0.0)

    def shortfall(self, step: int, costs: np.ndarray, fva: np.ndarray, level: float) -> np.ndarray:
        """The ES of the book's loss. `fva` is the book's less the sum of its sets'."""
        self._move_to(step)
        live, totals = self._live, self._totals
        losses, var = costs - fva, totals["var"][step].copy()

        def shortfall(var: np.ndarray) -> np.ndarray:
            return var + np.maximum(losses - var, 0.0) / (1 - level)

        if not live.any():
            return np.zeros(live.shape)
        if not self._alone:
            fitted, weights = var.copy(), np.ones((1, live.sum()))
            fitted[live] = affine_value_at_risk(losses[live][None], weights, level, self._features)
            # The sum of the sets' own VaRs makes the ES subadditive, so nothing worse is taken.
            var = min(var, fitted, key=lambda candidate: shortfall(candidate).mean())
        over = (losses - var)[live]
        low, high, share = bracket(over, np.ones(len(over)), len(over) * (1 - level))
        self.decisions.tail[step][live] = np.where(over > high, 1.0, share * (over > low))
        self.decisions.var[step] = var + live * high + fva + totals["fva"][step]
        drawn, own = totals["shortfall"][step], totals["capital"][step]
        extra, self.residuals[step], slope = self._fit(step, shortfall(var) - drawn, drawn - own)
        self.reliance[step] += slope
        return own + extra

    def _fit(
        self, step: int, target: np.ndarray, control: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The fitted values, the residuals, and the control's coefficient."""
        self._move_to(step)
        live, features = self._live, self._features
        fitted, residuals = np.zeros((2, *live.shape))
        if not target[live].any():
            return fitted, residuals, 0.0
        both = np.stack([target[live], control[live]])
        means = both.mean(axis=1, keepdims=True) + both @ features.T @ features / both.shape[1]
        left, noise = both - means
        varies = noise.std() > _ROUNDING * np.abs(both).max()
        # The control is off by the sets' own fitting error, which must not be magnified.
        slope = float(np.clip(left @ noise / (noise @ noise), -1.0, 0.0)) if varies else 0.0
        fitted[live], residuals[live] = means[0] - slope * means[1], left - slope * noise
        return fitted, residuals, slope

    def _move_to(self, step: int) -> None:
        if step != self._step:
            self._step, self._live = step, self.decisions.live[step]
            self._features = self._features_of(step, self._live)
            design = np.vstack([np.ones(self._live.sum()), self._features])
            self.decisions.features[step] = design.astype(np.float32)

    def _features_of(self, step: int, live: np.ndarray) -> np.ndarray:
        if step == 0 or not live.any():
            return np.empty((0, live.sum()))
        sums = [self._totals[name][step][live] for name in _LINEAR if name in self._totals]
        bends = [np.maximum(sums[-1], knot) for knot in np.quantile(sums[-1], _KNOTS)]
        # Independent losses add in squares, and the largest name sets a concentrated book's tail.
        concentration = np.sqrt(self._totals["squares"][step][live])
        return orthonormal(np.array([*sums, *bends, concentration]))
