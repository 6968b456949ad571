"""Checks of callers' arguments. Each error names the argument, its value and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from condrisk._backend import Array, namespace, spans, to_host
from condrisk.errors import InputError

_SCAN_CELLS = 1 << 20


def check_level(level: Any, name: str = "level") -> float:
    if not _is_real(level) or not 0 < level < 1:
        raise InputError(
            f"{name} must be a confidence level strictly between 0 and 1, such as 0.99; "
            f"got {level!r}"
        )
    return float(level)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}")
    return int(value)


def check_number(
    value: Any,
    name: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite number within whichever bounds are given."""
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if not (
        _is_real(value)
        and math.isfinite(value)
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        allowed = " and".join(f" {word} {b:g}" for word, b in bounds.items() if b is not None)
        raise InputError(f"{name} must be a finite number{allowed}; got {value!r}")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_finite(array: Array, name: str) -> None:
    """Refuse the first NaN or infinity by its position, scanning in bounded memory."""
    xp = namespace(array)
    cells = max(1, math.prod(array.shape[1:]))
    blocks = list(spans(array.shape[0], max(1, _SCAN_CELLS // cells)))
    finite = [xp.all(xp.isfinite(array[span, ...])) for span in blocks]
    # The verdicts are read together, so that a GPU is waited for once.
    if len(finite) > 1 and bool(xp.all(xp.stack(finite))):
        return
    for span, verdict in zip(blocks, finite, strict=True):
        if bool(verdict):
            continue
        block = to_host(array[span, ...])
        index = np.argwhere(~np.isfinite(block))[0]
        found = "NaN" if np.isnan(block[tuple(index)]) else "infinity"
        index[0] += span.start
        where = ", ".join(
            f"{axis} {i}" for axis, i in zip(("row", "column", "depth"), index, strict=False)
        )
        raise InputError(f"{name} contains {found} at {where} (counted from 0); it must be finite")


def check_real(values: Any, name: str) -> np.ndarray:
    """A float64 host array of any shape, not copied unless it must be."""
    try:
        if values is None or np.ma.is_masked(values):
            raise TypeError("it is None or has masked entries")
        array = to_host(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None


def check_vector(values: Any, name: str) -> np.ndarray:
    """A non-empty, finite, one-dimensional float64 host array. One column counts as a vector."""
    array = check_real(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must be a non-empty vector; got shape {array.shape}")
    check_finite(array, name)
    return array


def check_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    """Non-negative host weights for `n` rows, or None."""
    if sample_weight is None:
        return None
    weights = check_vector(sample_weight, "sample_weight")
    if weights.size != n:
        raise InputError(f"sample_weight has {weights.size} entries for {n} rows")
    if weights.min() < 0:
        row = int(weights.argmin())
        raise InputError(f"sample_weight must not be negative; got {weights[row]} at row {row}")
    if not weights.any():
        raise InputError("sample_weight is zero everywhere; at least one weight must be positive")
    return weights


def check_random_state(random_state: Any) -> np.random.Generator:
    """A generator from a seed, another generator or None, without touching global state."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InputError(
            "random_state must be a non-negative integer, a NumPy generator or None; "
            f"got {random_state!r}"
        ) from None


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
