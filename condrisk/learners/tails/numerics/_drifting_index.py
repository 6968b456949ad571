"""A tail for positive losses that draws on the place of zero, as Hill's estimator does.

At depth t = -log P(L > x), the local tail index is modelled as

    d log x / dt = index * (1 - exp(-decay t))^-bend

Bend 0 is the Pareto law and bend 1 is Burr's. As decay falls to 0, bend 1 gives the Weibull law and
bend 1/2 the lognormal's far tail. Scaled spacings of log losses are close to independent
exponentials with that mean, so the index is profiled out and the rest is a sum over a grid.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from condrisk.learners.tails.numerics._pareto_posterior import Exceedances, posterior
from condrisk.learners.tails.numerics._piecewise_pareto import DEPTHS
from condrisk.learners.tails.numerics._sample import Sample

_BANDS = 48
_DECAYS = 2.0 ** np.arange(-6, 2)
_BENDS = np.linspace(-0.3, 2.0, 47)
_BEND_CENTRE, _BEND_WIDTH = 0.7, 0.6
# Indices above the first figure are held back by a half-normal of the second's width, whose
# cost in log probability stops at the third.
_USUAL_INDEX, _INDEX_WIDTH, _MAX_RESTRAINT = 0.3, 0.7, 3.0
# Where both models fit, this one is the more precise.
_PRIOR_LOG_ODDS = 2.5
# Losses that differ by only a few percent are far from zero, which then says nothing of their tail.
_FADE = (0.02, 0.05)


@dataclass(frozen=True, eq=False)
class DriftingIndexFit:
    """The posterior `weight` of this model against a Pareto one, and its log scale at DEPTHS."""

    weight: float
    log_scales: np.ndarray


def fit_drifting_index(sample: Sample, top: Exceedances) -> DriftingIndexFit:
    """The posterior mean curve above `top`, learnt from most of a positive sample."""
    n = sample.size
    candidate = Exceedances.of(sample, round(min(0.85 * n, 19 * math.sqrt(n))))
    if not candidate.is_usable():
        return DriftingIndexFit(0.0, np.zeros(DEPTHS.size))
    excesses, shares = candidate.entries()
    size, logs = candidate.excesses.effective_size, np.log1p(excesses / candidate.threshold)
    depths, events, exposures = _bands(logs, shares, candidate.rate)
    drift = _BENDS[:, None] * _drift(depths)[:, None, :]
    indices = np.exp(-drift) @ exposures  # (decays, bends)
    prior = -0.5 * ((_BENDS - _BEND_CENTRE) / _BEND_WIDTH) ** 2
    prior -= math.log(np.exp(prior).sum())
    log_mass = prior - math.log(_DECAYS.size) - size * (np.log(indices) + drift @ events + 1)
    evidence = log_mass.max() + math.log(np.exp(log_mass - log_mass.max()).sum())
    evidence -= size * (logs @ shares + math.log(candidate.threshold))  # from log losses to losses
    weight = special.expit(evidence - posterior(candidate).evidence + _PRIOR_LOG_ODDS)
    restraint = 0.5 * (np.maximum(indices - _USUAL_INDEX, 0) / _INDEX_WIDTH) ** 2
    mass = special.softmax(log_mass - np.minimum(restraint, _MAX_RESTRAINT))
    log_index = np.sum(mass * np.log(indices)) + mass @ _BENDS @ _drift(DEPTHS - math.log(top.rate))
    index = np.exp(log_index)
    growth = np.append(0.0, np.cumsum(np.diff(DEPTHS) * (index[1:] + index[:-1]) / 2))
    return DriftingIndexFit(
        float(weight * np.interp(logs @ shares, _FADE, (0, 1))),
        math.log(top.threshold) + growth + log_index,
    )


def _bands(logs: np.ndarray, shares: np.ndarray, rate: float) -> tuple[np.ndarray, ...]:
    """For narrow bands of depth: the mean depth, the probability and the summed spacings."""
    above = np.cumsum(shares[::-1])[::-1]
    depths = np.maximum(-np.log(above * rate), 1e-12)
    band = (np.log(depths / depths[0]) * (_BANDS / math.log(depths[-1] / depths[0]))).round()
    starts = np.flatnonzero(np.diff(band, prepend=-1))
    terms = (shares * depths, shares, above * np.diff(logs, prepend=0.0))
    moments, events, exposures = (np.add.reduceat(term, starts) for term in terms)
    return moments / events, events, exposures


def _drift(depths: np.ndarray) -> np.ndarray:
    """-log(1 - exp(-decay t)), shaped (decays, depths)."""
    return -np.log(-np.expm1(-_DECAYS[:, None] * depths))
