"""The normal distribution function on any device; the array API has none."""

import math

import array_api_compat as compat
import numpy as np
from scipy.special import ndtr

from condrisk._backend import Array, namespace

_SPLIT, _TERMS = 3.0, 60


def normal_cdf(z: Array) -> Array:
    xp = namespace(z)
    if xp is np:
        return ndtr(z)
    if compat.is_cupy_array(z):
        from cupyx.scipy.special import ndtr as device_ndtr

        return device_ndtr(z)
    # The upper tail, by its power series near zero and Laplace's continued fraction beyond.
    x = xp.abs(z)
    near, far = xp.clip(x, max=_SPLIT), xp.clip(x, min=_SPLIT)
    series, fraction = xp.ones_like(x), far
    for k in range(_TERMS, 0, -1):
        series = 1 + series * near * near / (2 * k + 1)
        fraction = far + k / fraction
    density = xp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    tail = xp.where(x < _SPLIT, 0.5 - density * near * series, density / fraction)
    return xp.where(z < 0, tail, 1 - tail)
