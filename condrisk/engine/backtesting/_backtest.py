"""Backtests of VaR and ES on a series or on a cube's grid."""

from typing import Any

import numpy as np

from condrisk._checks import check_level, check_random_state
from condrisk.engine.backtesting import _coverage as coverage
from condrisk.engine.backtesting import _independence as serial
from condrisk.engine.backtesting import _sample as inputs
from condrisk.engine.backtesting._result import BacktestResult, HypothesisTest, not_computed
from condrisk.engine.backtesting._scores import mean_fz, mean_score, pinball_scores
from condrisk.engine.backtesting._shortfall import acerbi_szekely, mcneil_frey


def backtest(
    losses: Any,
    var: Any,
    es: Any = None,
    level: float = 0.99,
    *,
    factors: Any = None,
    dates: Any = None,
    random_state: Any = 0,
) -> BacktestResult:
    """Test forecasts of VaR, and of ES if given, against the losses that followed them.

    A breach is a loss strictly above its VaR. Observations whose loss, VaR and ES are all zero are
    left out and counted in `excluded`.

    Parameters
    ----------
    losses : array of shape (n,) or (dates, paths)
        A series in time order, or a grid, on which every error is clustered by path. Positive when
        money is lost.
    var : array
        Forecasts at `level` that broadcast to `losses`; on a grid, also one to a date.
    es : array, optional
        Forecasts of expected shortfall at the same level, shaped likewise.
    level : float, default 0.99
        The confidence level of the forecasts.
    factors : mapping, DataFrame or array, optional
        What was known when the forecasts were made: arrays shaped like `var` by name, or one array
        with the factors on an extra last axis.
    dates : sequence, optional
        One label to a row of `losses`, for `by_date`; by default its index. A series whose labels
        are times out of order is sorted by them, with a warning.
    random_state : int, Generator or None, default 0
        Seeds the simulated and bootstrapped p-values.

    Returns
    -------
    BacktestResult
        Tests, scores and coverage. A test that cannot be computed has a NaN p-value and gives the
        reason in its `note`.
    """
    level, rng = check_level(level), check_random_state(random_state)
    realised = inputs.read_losses(losses)
    labels = inputs.read_dates(dates, losses, len(realised))
    rows = inputs.rows_in_time(realised, losses if dates is None else labels)
    realised, labels = realised[rows], labels[rows]
    var = inputs.read_aligned(var, "var", realised.shape, losses)[rows]
    es = None if es is None else inputs.read_aligned(es, "es", realised.shape, losses)[rows]
    sample = inputs.at_risk(realised, var, es)
    var, es = var[sample.live], None if es is None else es[sample.live]
    known = {"VaR": var}
    for name, values in inputs.named_factors(factors, realised.shape).items():
        values = inputs.read_aligned(values, f"factor {name!r}", realised.shape, losses)[rows]
        known["VaR (factor)" if name == "VaR" else name] = values[sample.live]
    inputs.check_signs(sample, var, level, "var")
    inputs.check_shortfall(var, es, "es")

    hits, tail = sample.losses > var, 1 - level
    breaches = int(hits.sum())
    effect = inputs.design_effect(hits, sample.cluster) if sample.is_grid else 1.0
    conditional, independence, quantile = _predictability(hits, sample, known, tail, rng)
    return BacktestResult(
        level=level,
        n=hits.size,
        excluded=sample.excluded,
        paths=int(sample.live.any(axis=0).sum()) if sample.is_grid else None,
        effective_n=hits.size / effect,
        breaches=breaches,
        kupiec=coverage.kupiec(breaches, hits.size, tail, effect),
        christoffersen=conditional,
        independence=independence,
        dynamic_quantile=quantile,
        acerbi_szekely=None if es is None else acerbi_szekely(sample, var, es, tail),
        mcneil_frey=None if es is None else mcneil_frey(sample, hits, es, rng),
        traffic_light=coverage.traffic_light(breaches, sample, level, effect),
        pinball=mean_score(pinball_scores(sample.losses, var, level), sample),
        fz=None if es is None else mean_fz(sample, var, es, level),
        _by_date=coverage.by_date(hits, sample, labels),
        _by_factor=coverage.by_factor(hits, sample, known),
    )


def _predictability(
    hits: np.ndarray,
    sample: inputs.BacktestSample,
    known: dict[str, np.ndarray],
    tail: float,
    rng: np.random.Generator,
) -> tuple[HypothesisTest, HypothesisTest, HypothesisTest]:
    """Conditional coverage, independence and the dynamic quantile test."""
    terms = list(known.values())
    if sample.is_grid:
        # Overlapping margin periods bunch the breaches of a correct model too.
        skipped = not_computed("the dates of a path need not be independent")
        return skipped, skipped, serial.clustered_quantile(hits, sample, terms, tail)
    records = serial.breach_records(hits, tail, rng)
    return *serial.christoffersen(records, tail), serial.dynamic_quantile(records, terms, tail)
