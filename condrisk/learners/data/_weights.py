"""Whether weights stand for repeated rows, and how many observations they amount to."""

from collections.abc import Iterator

from condrisk._backend import Array, namespace

_LARGEST_SMALLEST_COUNT = 12


def observations(weights: Array | None, n: int) -> float:
    """How many observations n rows stand for, given weights of mean 1.

    Weights in the ratios of whole numbers are repeats, and count in full. Any others are
    importance weights, and give Kish's effective sample size.
    """
    if weights is None:
        return float(n)
    xp, rate = namespace(weights), repeats_per_weight(weights)
    if rate is None:
        return n / float(xp.mean(weights * weights))
    return float(xp.sum(xp.round(rate * weights)))


def repeats_per_weight(weights: Array) -> float | None:
    """The least factor that makes every weight a whole number, if there is a modest one."""
    xp = namespace(weights)
    return next(whole_factors(weights, float(xp.min(weights))), None)


def whole_factors(weights: Array, smallest: float) -> Iterator[float]:
    """The rising factors that make these weights whole, and `smallest` a modest whole number."""
    xp = namespace(weights)
    # Past this ratio every float64 passes for a whole number.
    if float(xp.max(weights)) < 1e6 * smallest:
        for repeats in range(1, _LARGEST_SMALLEST_COUNT + 1):
            counts = weights * (repeats / smallest)
            if float(xp.max(xp.abs(counts - xp.round(counts)))) < 1e-8:
                yield repeats / smallest
