"""Whether breaches can be predicted: Christoffersen's tests and the dynamic quantile test.

With few breaches the chi-squared limits are far off, so a series is ranked among simulated
records of a correct model. Records are rows of a sparse 0/1 matrix, the observed one first.
"""

import numpy as np
from scipy import sparse, special

from condrisk.engine.backtesting._coverage import binomial_likelihood_ratio
from condrisk.engine.backtesting._result import HypothesisTest, not_computed
from condrisk.engine.backtesting._sample import BacktestSample, cluster_sums

_DRAWS = 999
_SIMULATE_UP_TO = 1000  # expected breaches
_LAGS = 4
_BREACHED_PATHS_PER_TERM = 10


def breach_records(hits: np.ndarray, tail: float, rng: np.random.Generator) -> sparse.csr_array:
    """The observed record, then independent ones at the rate `tail` unless the sample is large."""
    n = hits.size
    days = [np.flatnonzero(hits)]
    if n * tail <= _SIMULATE_UP_TO:
        days += [np.sort(rng.choice(n, k, replace=False)) for k in rng.binomial(n, tail, _DRAWS)]
    starts = np.cumsum([0, *map(len, days)])
    return sparse.csr_array((np.ones(starts[-1]), np.concatenate(days), starts), (len(days), n))


def christoffersen(records: sparse.csr_array, tail: float) -> tuple[HypothesisTest, HypothesisTest]:
    """Conditional coverage and independence (Christoffersen, "Evaluating Interval Forecasts")."""
    n = records.shape[1]
    if n < 2:
        return (not_computed("it needs two observations"),) * 2
    before, after = records[:, :-1], records[:, 1:]
    m, first, second = n - 1, before.sum(axis=1), after.sum(axis=1)
    both = before.multiply(after).sum(axis=1)
    cells = np.array([[both, first - both], [second - both, m - first - second + both]])
    expected = cells.sum(axis=1, keepdims=True) * cells.sum(axis=0, keepdims=True) / m
    ratio = np.maximum(2 * special.rel_entr(cells, expected).sum(axis=(0, 1)), 0.0)
    coverage = _monte_carlo_test(ratio + binomial_likelihood_ratio(records.sum(axis=1), n, tail), 2)
    if first[0] in (0, m):
        return coverage, not_computed("it needs days that follow a breach and days that do not")
    return coverage, _monte_carlo_test(ratio, 1)


def dynamic_quantile(
    records: sparse.csr_array, terms: list[np.ndarray], tail: float
) -> HypothesisTest:
    """DQ = h'X (X'X)^+ X'h / (p (1 - p)), with h = breach - p (Engle and Manganelli, "CAViaR").

    X holds a constant, `terms` and the last four breaches.
    """
    n = records.shape[1]
    needed = 2 * _LAGS + len(terms) + 2
    if n < needed:
        return not_computed(f"it needs {needed} observations")
    basis = _basis([term[_LAGS:] for term in terms])
    now, *lags = (records[:, _LAGS - lag : n - lag] for lag in range(_LAGS + 1))
    explained = now @ basis - tail * basis.sum(axis=0)
    # The lags enter through what is left of them once the fixed terms are projected out.
    overlap = np.stack([lag @ basis for lag in lags], axis=1)
    gram = np.array([[a.multiply(b).sum(axis=1) for a in lags] for b in lags]).T
    gram = gram - overlap @ overlap.transpose(0, 2, 1)
    moment = np.array([lag.multiply(now).sum(axis=1) - tail * lag.sum(axis=1) for lag in lags]).T
    moment = moment - np.einsum("dlk,dk->dl", overlap, explained)
    spread, axes = np.linalg.eigh(gram)
    spread = np.where(spread > 1e-9 * n, spread, np.inf)
    lagged = np.einsum("dlk,dl->dk", axes, moment) ** 2 / spread
    stats = ((explained**2).sum(axis=1) + lagged.sum(axis=1)) / (tail * (1 - tail))
    return _monte_carlo_test(stats, basis.shape[1] + int(np.isfinite(spread[0]).sum()))


def clustered_quantile(
    hits: np.ndarray, sample: BacktestSample, terms: list[np.ndarray], tail: float
) -> HypothesisTest:
    """The dynamic quantile test on a grid: the date replaces the lags, and paths are the units.

    Terms enter by rank, since the few breaches at a skewed term's extreme cannot give its variance.
    """
    from scipy.stats import rankdata

    basis = _basis([rankdata(term) for term in (*terms, sample.date)])
    sums = np.column_stack([cluster_sums(x * (hits - tail), sample.cluster) for x in basis.T])
    paths, count = sums.shape
    needed = _BREACHED_PATHS_PER_TERM * count
    if np.count_nonzero(cluster_sums(hits, sample.cluster)) < needed:
        return not_computed(f"it needs breaches on {needed} paths")
    # The score statistic is the fitted sum of squares of ones regressed on the paths' sums.
    weights, _, rank, _ = np.linalg.lstsq(sums, np.ones(paths), rcond=1e-9)
    stat = float(sums.sum(axis=0) @ weights)
    pvalue = float(special.chdtrc(rank, max(stat, 0.0)))
    return HypothesisTest(stat, pvalue, f"chi-squared({rank}), clustered by path")


def _basis(terms: list[np.ndarray]) -> np.ndarray:
    """Orthonormal columns that span a constant and `terms`, whatever their units."""
    varying = [(term - term.mean()) / np.ptp(term) for term in terms if np.ptp(term) > 0]
    design = np.column_stack([np.ones(terms[0].size), *varying])
    columns, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return columns[:, sizes > 1e-9 * sizes[0]]


def _monte_carlo_test(stats: np.ndarray, dof: int) -> HypothesisTest:
    stat = float(stats[0])
    limit = float(special.chdtrc(dof, stat))
    if stats.size == 1:
        return HypothesisTest(stat, limit, f"chi-squared({dof})")
    # Ties count against rejection, rounding included.
    pvalue = float(np.mean(stats >= stat - 1e-9 * (1 + stat)))
    return HypothesisTest(stat, pvalue, f"simulated; chi-squared({dof}) gives {limit:.3g}")
