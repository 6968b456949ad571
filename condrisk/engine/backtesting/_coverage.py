"""Whether breaches are as frequent as they should be: overall, by date and by factor."""

import numpy as np
import pandas as pd
from scipy import special

from condrisk.engine.backtesting._result import HypothesisTest, TrafficLight
from condrisk.engine.backtesting._sample import BacktestSample, design_effect

# Basel Committee (1996), the supervisory framework for backtesting: 0 to 10 or more breaches.
_PLUS_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.40, 0.50, 0.65, 0.75, 0.85, 1.0)
_BUCKETS = 5


def binomial_likelihood_ratio(breaches: np.ndarray | float, n: float, tail: float) -> np.ndarray:
    """Twice the log-likelihood ratio of the observed breach rate to `tail`."""
    half = special.rel_entr(breaches, n * tail) + special.rel_entr(n - breaches, n * (1 - tail))
    return np.maximum(2 * half, 0.0)


def kupiec(breaches: int, n: int, tail: float, effect: float) -> HypothesisTest:
    """Kupiec's proportion of failures, divided by the design effect (Rao and Scott)."""
    stat = float(binomial_likelihood_ratio(breaches, n, tail)) / effect
    note = "chi-squared(1)" + (f", design effect {effect:.2f}" if effect > 1 else "")
    return HypothesisTest(stat, float(special.chdtrc(1, stat)), note)


def traffic_light(
    breaches: int, sample: BacktestSample, level: float, effect: float
) -> TrafficLight:
    """Yellow from a binomial probability of 95% and red from 99.99%, on the effective counts."""
    n = sample.losses.size
    probability = 1.0
    if breaches < n:
        probability = float(special.betainc((n - breaches) / effect, breaches / effect + 1, level))
    # In a very short sample even a clean record has a probability above 95%.
    if probability < 0.95 or breaches <= n * (1 - level):
        zone = "green"
    else:
        zone = "yellow" if probability < 0.9999 else "red"
    is_basel = not sample.is_grid and n == 250 and level == 0.99
    return TrafficLight(zone, probability, _PLUS_FACTORS[min(breaches, 10)] if is_basel else None)


def by_date(hits: np.ndarray, sample: BacktestSample, dates: pd.Index) -> pd.DataFrame:
    """Rows that share a label are pooled, so labelling days by year gives yearly coverage."""
    codes, labels = dates.factorize()
    group = codes[sample.date]
    observations = np.bincount(group, minlength=labels.size)
    effects = np.ones(labels.size)
    if sample.is_grid:
        for code in np.flatnonzero((np.bincount(codes) > 1) & (observations > 0)):
            effects[code] = design_effect(hits[group == code], sample.cluster[group == code])
    table = _rates(observations, np.bincount(group[hits], minlength=labels.size), effects)
    table["excluded"] = np.bincount(codes) * (sample.live.size // dates.size) - observations
    return table.set_index(labels.rename("date"))


def by_factor(
    hits: np.ndarray, sample: BacktestSample, factors: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Equal values share a bucket, so a factor with ties may have fewer than five."""
    buckets, counts = [], []
    for name, values in factors.items():
        edges = np.quantile(values, np.arange(1, _BUCKETS) / _BUCKETS, method="inverted_cdf")
        # A value that is itself an edge twice over gets its own bucket, or a rare flag is lost.
        repeated = np.nextafter(edges[1:][np.diff(edges) == 0], -np.inf)
        group = np.searchsorted(np.union1d(edges, repeated), values)
        for bucket, code in enumerate(np.flatnonzero(np.bincount(group)), start=1):
            rows = np.flatnonzero(group == code)
            effect = design_effect(hits[rows], sample.cluster[rows]) if sample.is_grid else 1.0
            buckets.append((name, bucket, values[rows].min(), values[rows].max()))
            counts.append((rows.size, hits[rows].sum(), effect))
    table = pd.DataFrame(buckets, columns=["factor", "bucket", "low", "high"])
    return table.join(_rates(*map(np.array, zip(*counts, strict=True))))


def _rates(observations: np.ndarray, breaches: np.ndarray, effects: np.ndarray) -> pd.DataFrame:
    """Breach rates with 95% Clopper-Pearson intervals on the effective counts."""
    # A long series repeats the same few counts, and the inverse beta function is slow.
    pairs = (breaches + 1j * (observations - breaches)) / effects
    inverse, distinct = pd.factorize(pairs)
    hit, held = distinct.real, distinct.imag
    lower = np.where(hit > 0, special.betaincinv(hit, held + 1, 0.025), 0.0)[inverse]
    upper = np.where(held > 0, special.betaincinv(hit + 1, held, 0.975), 1.0)[inverse]
    table = pd.DataFrame({"observations": observations, "breaches": breaches})
    table = table.assign(rate=breaches / np.maximum(observations, 1), lower=lower, upper=upper)
    table.loc[observations == 0, ["rate", "lower", "upper"]] = np.nan
    return table
