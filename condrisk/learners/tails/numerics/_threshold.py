"""Where the tail starts: a threshold that the caller gives, or one chosen from the data."""

import math
from typing import Any

import numpy as np

from condrisk._checks import check_count, check_level, check_number
from condrisk.errors import InputError
from condrisk.learners.tails.numerics._pareto import (
    ParetoFit,
    maximum_likelihood,
    mean_log_likelihood,
)
from condrisk.learners.tails.numerics._sample import Sample

MIN_EXCEEDANCES = 10
_FEWEST_TRIED = 40
_STEP = math.sqrt(2)
# About the 99% point of chi-square(2). Moving up costs variance, so it takes clear evidence.
_REJECT_DEVIANCE = 9.0


def given_threshold(sample: Sample, threshold: Any, level: Any, count: Any) -> float | None:
    """The threshold that a loss, a level or a count of exceedances names; None for "auto"."""
    automatic = isinstance(threshold, str)
    if automatic and threshold != "auto":
        raise InputError(f"threshold must be 'auto' or a finite number; got {threshold!r}")
    if (not automatic) + (level is not None) + (count is not None) > 1:
        raise InputError(
            "give at most one of threshold, threshold_level and n_exceedances; "
            f"got {threshold!r}, {level!r} and {count!r}"
        )
    if level is not None:
        return float(sample.quantile(np.array([check_level(level, "threshold_level")]))[0])
    if count is not None:
        if check_count(count, "n_exceedances", MIN_EXCEEDANCES) >= sample.size:
            raise InputError(
                f"n_exceedances must be less than the number of losses, {sample.size}; got {count}"
            )
        return sample.below_top(int(count))
    return None if automatic else check_number(threshold, "threshold")


def checked_excesses(sample: Sample, threshold: float) -> Sample:
    """The excesses over `threshold`, if a tail can be fitted to them."""
    excesses = sample.excesses(threshold)
    if excesses.size < MIN_EXCEEDANCES:
        raise InputError(
            f"too few exceedances: {excesses.size} of {sample.size} losses are above the threshold "
            f"{threshold:g}, and at least {MIN_EXCEEDANCES} are needed. Lower the threshold, or "
            "use more losses or EmpiricalTail."
        )
    if not shows_a_tail(excesses):
        raise InputError(
            f"all {excesses.size} exceedances of the threshold {threshold:g} are equal, so they "
            "show no tail to fit. Lower the threshold, or use EmpiricalTail."
        )
    return excesses


def automatic_threshold(sample: Sample) -> float:
    """The lowest of several thresholds whose Pareto fit also explains every higher one."""
    thresholds = _candidate_thresholds(sample)
    candidates = [(u, excesses) for u in thresholds if shows_a_tail(excesses := sample.excesses(u))]
    if not candidates:
        return thresholds[0]
    fits = [maximum_likelihood(excesses) for _, excesses in candidates]
    for i, (threshold, _) in enumerate(candidates):
        deviances = (
            _deviance(fits[i], higher - threshold, excesses, own)
            for (higher, excesses), own in zip(candidates[i + 1 :], fits[i + 1 :], strict=True)
        )
        if all(deviance <= _REJECT_DEVIANCE for deviance in deviances):
            break
    return threshold


def _candidate_thresholds(sample: Sample) -> list[float]:
    """Rising thresholds, from a share of the sample that shrinks as the sample grows."""
    n = sample.size
    most = min(max(min(n / 4, 2 * n ** (2 / 3)), MIN_EXCEEDANCES), n - 1)
    fewest = max(_FEWEST_TRIED, math.sqrt(n))
    steps = int(math.log(max(most / fewest, 1), _STEP))
    return sorted({sample.below_top(int(most / _STEP**step)) for step in range(steps + 1)})


def _deviance(lower: ParetoFit, rise: float, excesses: Sample, own: ParetoFit) -> float:
    """How much worse `excesses` are explained by a fit `rise` further down than by their own."""
    implied = mean_log_likelihood(excesses, lower.shape, lower.scale + lower.shape * rise)
    best = mean_log_likelihood(excesses, own.shape, own.scale)
    return 2 * excesses.effective_size * (best - implied)


def shows_a_tail(excesses: Sample) -> bool:
    if excesses.size < MIN_EXCEEDANCES:
        return False
    return bool(excesses.values[0] < excesses.values[-1] * (1 - 1e-12))
