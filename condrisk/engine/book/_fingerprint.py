"""A digest of inputs, which is the same in every process for as long as they are unchanged."""

import dataclasses
import datetime
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from condrisk.errors import InputError
from condrisk.scenarios import Market
from condrisk.scenarios._marks import Simulated
from condrisk.scenarios._recipe import TradeCubes

_PLAIN = type(None), bool, int, float, str, datetime.date, PurePath


def fingerprint(*inputs: Any) -> str:
    """The SHA-256 digest of the inputs' contents, in hexadecimal."""
    digest = hashlib.sha256()
    for part in _parts(inputs):
        data = part.encode("utf-8", "backslashreplace") if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[str | bytes]:
    """Not a pickle, whose bytes depend on caches and on which objects happen to be shared."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()
    yield type(value).__qualname__
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}"
        yield value.tobytes()
    elif isinstance(value, list | tuple):
        yield str(len(value))
        for item in value:
            yield from _parts(item)
    else:
        yield from _parts(_contents(value))


def _contents(value: Any) -> list[Any]:
    if isinstance(value, TradeCubes):  # Reading one would value it.
        return list(value)
    if isinstance(value, Mapping):  # In order, as that of a market's factors decides their draws.
        return list(value.items())
    if isinstance(value, np.ndarray):
        return [value.tolist()]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if isinstance(value, np.random.RandomState):
        return [value.get_state()]
    if not type(value).__module__.startswith("condrisk."):
        raise InputError(
            f"checkpoint cannot tell whether a {type(value).__name__} has changed, as it is not "
            "one of condrisk's own classes; run without checkpoint"
        )
    if isinstance(value, Market):  # Its private state follows from the rest, and points back at it.
        return [item for item in vars(value).items() if not item[0].startswith("_")]
    if isinstance(value, Simulated):  # Its recipe may hold a caller's own regressor.
        return [value.csa, value.marks, value.defaults]
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.compare)
        return [(name, getattr(value, name)) for name in names]
    return sorted(item for item in vars(value).items() if item[0] not in ("progress", "device"))
