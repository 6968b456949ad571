"""VaR and ES of a conditional mean: screen the states, then value the survivors afresh."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from condrisk._checks import check_count
from condrisk.engine.nested._brute_force import QuantileRanks
from condrisk.engine.nested._tasks import Moments, Sampler, TaskRunner
from condrisk.errors import InputError, TailWarning

_PILOT_STATES, _PILOT, _STATES, _SCREEN, _FINAL = range(5)
_MOST_PILOT_DRAWS = 100_000
_FEWEST_IN_TAIL, _ENOUGH_IN_TAIL = 5, 20
_FEWEST_DRAWS = 4
# The first round, in which every state is drawn, takes one part in this many of the budget.
_PARTS = 4
# A state is dropped once it lies this many standard errors short of the tail.
_DOUBT = 2.5
# Losses are rare if the inner variance rests on under this many states, and this share of them.
_RARE_STATES, _RARE_SHARE = 30, 0.05
# They matter if they can move ES by this share of its distance from VaR.
_RARE_EFFECT = 0.25


@dataclass(frozen=True, repr=False)
class RiskOfMean:
    """VaR and ES of E[loss | state] over the outer states.

    Attributes
    ----------
    var, es : float
        The estimates.
    var_bias, es_bias : float
        The biases from inner noise, which were taken off.
    var_error, es_error : float
        The root sum of squares of the sampling error and that correction.
    level : float
        The confidence level.
    n_outer : int
        The number of states.
    n_refined : int
        The states that were still near or in the tail after screening.
    draws : int
        All the inner draws that were spent.
    """

    var: float
    var_error: float
    var_bias: float
    es: float
    es_error: float
    es_bias: float
    level: float
    n_outer: int
    n_refined: int
    draws: int

    def to_frame(self) -> pd.DataFrame:
        """A row each for VaR and ES: the estimate, its error and the bias removed."""
        rows = [(self.var, self.var_error, self.var_bias), (self.es, self.es_error, self.es_bias)]
        return pd.DataFrame(
            rows, index=["var", "es"], columns=["estimate", "error", "bias_removed"]
        )

    def __repr__(self) -> str:
        return (
            f"Risk of the mean at level {self.level:g}: {self.n_outer:,} states, "
            f"{self.n_refined:,} refined, {self.draws:,} inner draws\n{self.to_frame()}"
        )


@dataclass
class _Draws:
    """Draws each state's losses, and notes how far rare ones sway the mean over all states."""

    runner: TaskRunner
    sway: float = 0.0

    def moments(self, sampler: Sampler, states: np.ndarray, each: int, among: int) -> np.ndarray:
        """The means and the sums of squares, (2, n), of `states` out of so many."""
        found = self.runner.each_state(Sampler.moments, sampler, states, each).T
        if (total := found[1].sum()) > 0:
            carriers = 1 / np.sum((found[1] / total) ** 2)
            if carriers < min(_RARE_STATES, _RARE_SHARE * len(states)):
                self.sway = max(self.sway, math.sqrt(total) / (each * among))
        return found

    def warn(self, level: float, gap: float) -> None:
        if (effect := self.sway / (1 - level)) > _RARE_EFFECT * gap:
            warnings.warn(
                f"a few rare inner losses can move ES by about {effect:.3g}, and are too few to "
                "show which states they belong to, so VaR, ES and their errors may be far off. "
                "Raise budget, or draw such losses more often and weight them down.",
                TailWarning,
                stacklevel=4,
            )


def risk_of_mean(
    runner: TaskRunner, sampler: Sampler, level: float, budget: int, n_outer: int | None
) -> RiskOfMean:
    """Draw the states, screen them, and value those left twice for the jackknife."""
    fewest = math.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6))
    inner = _Draws(runner)
    if n_outer is None:
        _check_budget(budget, fewest * 20 / 19, f"at level {level:g}")
        n_outer, spent = _plan(inner, sampler, level, budget)
    else:
        n_outer, spent = check_count(n_outer, f"n_outer at level {level:g}", fewest), 0
        _check_budget(budget, n_outer, f"for n_outer={n_outer}")
    states, ranks = runner.states(sampler.at(_STATES), n_outer), QuantileRanks.of(n_outer, level)
    states, left = _screen(inner, sampler.at(_SCREEN), states, n_outer - ranks.low, budget - spent)
    # Fresh draws, because those that got a state through the screen were on the high side.
    each = left // (2 * len(states))
    first, second = (
        inner.moments(sampler.at(_FINAL, half), states, each, n_outer)[0] for half in range(2)
    )
    estimates = _jackknife(first, second, n_outer, level)
    draws = budget - left + 2 * each * len(states)
    found = RiskOfMean(*estimates, level, n_outer, len(states), draws)
    inner.warn(level, found.es - found.var)
    return found


def _check_budget(budget: int, n_outer: float, case: str) -> None:
    needed = math.ceil(n_outer * _PARTS * _FEWEST_DRAWS)
    if budget < needed:
        raise InputError(f"budget must be at least {needed:,} inner draws {case}; got {budget:,}")


def _plan(inner: _Draws, sampler: Sampler, level: float, budget: int) -> tuple[int, int]:
    """How many states the budget serves, given a pilot's view of the noise; and the pilot's cost.

    The first round is to find each mean to within half the spread of the means.
    """
    allowance = min(budget // 20, _MOST_PILOT_DRAWS)
    each = max(2, math.isqrt(allowance) // 4)
    states = inner.runner.states(sampler.at(_PILOT_STATES), allowance // each)
    means, squares = inner.moments(sampler.at(_PILOT), states, each, len(states))
    noise, total = squares.mean() / (each - 1), means.var(ddof=1)
    signal = max(total - noise / each, total * math.sqrt(2 / len(states)))
    draws = max(2 * _FEWEST_DRAWS, 4 * noise / signal if signal else 0)
    spent = len(states) * each
    first_round = (budget - spent) // _PARTS
    wanted = max(first_round / draws, _ENOUGH_IN_TAIL / (1 - level))
    return min(round(wanted), first_round // _FEWEST_DRAWS), spent


def _screen(
    inner: _Draws, sampler: Sampler, states: np.ndarray, needed: int, left: int
) -> tuple[np.ndarray, int]:
    """The states that may be among the `needed` largest, and what is then left of the budget.

    Each round doubles the draws of those still in doubt.
    """
    moments, each, turn = Moments(), left // (_PARTS * len(states)), 0
    n_outer = len(states)
    while len(states) > 1.5 * needed and 3 * each * len(states) <= left:
        moments += Moments(each, *inner.moments(sampler.at(turn), states, each, n_outer))
        left -= each * len(states)
        # A few draws of a skewed loss can show no spread at all, so none is trusted to be
        # quieter than the leading states are on average.
        leaders = np.argsort(moments.mean, kind="stable")[-needed:]
        squares = np.maximum(moments.squares, moments.squares[leaders].mean())
        error = np.sqrt(squares / (moments.count * (moments.count - 1)))
        # Noise lifts the largest means, so the bar is set one standard error below them.
        bar = np.partition(moments.mean - error, -needed)[-needed]
        kept = moments.mean + _DOUBT * error >= bar
        states = states[kept]
        moments = Moments(moments.count, moments.mean[kept], moments.squares[kept])
        each, turn = moments.count, turn + 1
    return states, left


def _jackknife(
    first: np.ndarray, second: np.ndarray, n_outer: int, level: float
) -> tuple[float, float, float, float, float, float]:
    """VaR, its error and its bias, then the same of ES, from two independent sets of means.

    Inner noise widens the law of the means by a bias in 1 / draws. Twice the estimate from all the
    draws, less the average of those from each half, cancels it.
    """
    ranks, tail, dropped = QuantileRanks.of(n_outer, level), 1 - level, n_outer - first.size
    means = np.stack([(first + second) / 2, first, second])
    ordered = np.sort(means, axis=1)
    low, var, high = ordered[:, np.array([ranks.low, ranks.at, ranks.high]) - dropped].T
    excess = np.maximum(means - var[:, None], 0)
    es = var + excess.sum(axis=1) / (n_outer * tail)

    def noise_of_sum(terms: np.ndarray) -> float:
        combined = Moments.of(2 * terms[0] - (terms[1] + terms[2]) / 2) + Moments(dropped)
        return math.sqrt(combined.squares)

    ranks_off = max(noise_of_sum(np.sign(excess)) / ranks.deviation, 1.0)
    var_noise = ranks.error(low[0], high[0]) * ranks_off
    es_noise = noise_of_sum(excess) / (n_outer * tail)
    var_bias, es_bias = (float(each[1:].mean() - each[0]) for each in (var, es))
    if es_bias > 2 * es_noise + 1e-12 * abs(es[0]):
        warnings.warn(
            f"inner noise dominates: a bias of {es_bias:.3g} was taken off ES, against a sampling "
            f"error of {es_noise:.3g}, and as much may remain. Raise budget, or lower n_outer.",
            TailWarning,
            stacklevel=4,
        )
    value_at_risk = float(var[0]) - var_bias
    shortfall = max(float(es[0]) - es_bias, value_at_risk)
    var_error, es_error = math.hypot(var_noise, var_bias), math.hypot(es_noise, es_bias)
    return value_at_risk, var_error, var_bias, shortfall, es_error, es_bias
