"""Tests of expected shortfall. Both are one-sided: a small p-value says that ES is too low."""

import numpy as np
from scipy import special

from condrisk.engine.backtesting._result import HypothesisTest, not_computed
from condrisk.engine.backtesting._sample import BacktestSample, cluster_sums, clustered_variance

_DRAWS = 999
_BOOTSTRAP_UP_TO = 2000
_FEWEST_BREACHES = 5


def acerbi_szekely(
    sample: BacktestSample, var: np.ndarray, es: np.ndarray, tail: float
) -> HypothesisTest:
    """Z2 = 1 - mean(loss * breach / ES) / p (Acerbi and Szekely, "Backtesting Expected Shortfall").

    The paper simulates from the model's whole distribution, which VaR and ES do not give. Here
    excesses over VaR are exponential with the forecast mean, and a gamma law matches three moments.
    """
    from scipy.stats import pearson3

    usable = es > 0
    if not usable.any():
        return not_computed("it needs a positive ES")
    losses, var, es = sample.losses[usable], var[usable], es[usable]
    ratios = np.where(losses > var, losses / es, 0.0)
    surplus = ratios.sum() - es.size * tail
    gap = np.maximum(1 - var / es, 0.0)
    second, third = tail * (1 + gap**2), tail * (1 + 3 * gap**2 + 2 * gap**3)
    variance = np.sum(second - tail**2)
    skew = np.sum(third - 3 * tail * second + 2 * tail**3) / variance**1.5
    note = "gamma approximation"
    if sample.is_grid:
        clustered = clustered_variance(ratios, sample.cluster[usable])
        if np.isnan(clustered):
            return not_computed("it needs two paths")
        # A variance from the data grows with the surplus, which already offsets the skew.
        variance, skew, note = max(variance, clustered), 0.0, "normal, clustered by path"
    if not usable.all():
        note += f"; {usable.size - es.size:,} observations with ES <= 0 left out"
    # No breach is the best possible record; a smooth law misses that atom in a short sample.
    pvalue = float(pearson3.sf(surplus / np.sqrt(variance), skew)) if ratios.any() else 1.0
    return HypothesisTest(float(-surplus / (es.size * tail)), pvalue, note)


def mcneil_frey(
    sample: BacktestSample, hits: np.ndarray, es: np.ndarray, rng: np.random.Generator
) -> HypothesisTest:
    """The t statistic of (loss - ES) / ES over the breaches, bootstrapped by cluster.

    McNeil and Frey divide by a volatility, for which ES stands in if it is positive throughout.
    """
    residuals = (sample.losses[hits] - es[hits]) / (es[hits] if np.all(es[hits] > 0) else 1.0)
    sums = cluster_sums(residuals, sample.cluster[hits])
    sizes = cluster_sums(np.ones(residuals.size), sample.cluster[hits])
    if sums.size < _FEWEST_BREACHES:
        unit = "paths with a breach" if sample.is_grid else "breaches"
        return not_computed(f"it needs {_FEWEST_BREACHES} {unit}")
    if np.ptp(sums / sizes) <= 1e-12 * np.abs(residuals).max():
        return not_computed("every breach has the same size")
    stat = float(_studentised(sums, sizes))
    suffix = ", clustered by path" if sample.is_grid else ""
    if sums.size > _BOOTSTRAP_UP_TO:
        return HypothesisTest(stat, float(special.ndtr(-stat)), "normal" + suffix)
    picks = rng.integers(sums.size, size=(_DRAWS, sums.size))
    draws = _studentised((sums - sizes * residuals.mean())[picks], sizes[picks])
    return HypothesisTest(
        stat, float(1 + np.sum(draws >= stat)) / (_DRAWS + 1), "bootstrap" + suffix
    )


def _studentised(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    count, total = sums.shape[-1], sums.sum(axis=-1)
    centred = sums - sizes * (total / sizes.sum(axis=-1))[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):  # a resample may repeat one breach
        return total / np.sqrt((centred**2).sum(axis=-1) * count / (count - 1))
