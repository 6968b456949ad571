"""A model as a tree of JSON values and a list of arrays, and back."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from condrisk.engine.saving._kinds import KINDS
from condrisk.errors import InputError

_NAMES = {kind: name for name, kind in KINDS.items()}
_BIT_GENERATORS = {
    kind.__name__: kind
    for kind in (
        np.random.PCG64,
        np.random.PCG64DXSM,
        np.random.MT19937,
        np.random.Philox,
        np.random.SFC64,
    )
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON for `value`. Every JSON object has a "kind"; arrays are appended to `arrays`."""

    def each(mapping: dict[str, Any]) -> dict[str, Any]:
        return {key: encode(item, arrays) for key, item in mapping.items()}

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"kind": "tuple", "items": encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"kind": "dict", "items": encode([list(pair) for pair in value.items()], arrays)}
    if isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and value.ndim == 1:
        return {"kind": "labels", "items": encode(value.tolist(), arrays)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value)
        return {"kind": "array", "index": len(arrays) - 1}
    if isinstance(value, np.random.Generator):
        return {"kind": "generator", "state": encode(value.bit_generator.state, arrays)}
    if isinstance(value, np.random.RandomState):
        return {"kind": "random_state", "state": encode(value.get_state(), arrays)}
    if type(value) not in _NAMES:
        raise InputError(
            f"the model holds a {type(value).__name__}, which is not one of condrisk's own "
            "classes, so no file could restore it without running code. Use pickle for it."
        )
    node = {"kind": _NAMES[type(value)]}
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return node | {"settings": each(fields)}
    settings = value.get_params(deep=False)
    settings.pop("progress", None)  # It is the caller's wish, and no part of the model.
    state = {name: item for name, item in vars(value).items() if _is_state(type(value), name)}
    return node | {"settings": each(settings), "state": each(state)}


def decode(node: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `encode`. A malformed tree raises one of the usual built-in errors."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    match node["kind"]:
        case "float":
            return float(node["value"])
        case "tuple":
            return tuple(decode(node["items"], arrays))
        case "dict":
            return dict(decode(node["items"], arrays))
        case "labels":
            return np.array(decode(node["items"], arrays), dtype=object)
        case "array":
            return arrays[node["index"]]
        case "generator":
            state = decode(node["state"], arrays)
            bits = _BIT_GENERATORS[state["bit_generator"]](0)
            bits.state = state
            return np.random.Generator(bits)
        case "random_state":
            legacy = np.random.RandomState(0)
            legacy.set_state(decode(node["state"], arrays))
            return legacy
        case kind if kind in KINDS:
            return _instance(KINDS[kind], node, arrays)
    raise ValueError(f"it holds an unknown kind of object, {str(node['kind'])[:60]!r}")


def _instance(kind: type, node: dict[str, Any], arrays: list[np.ndarray]) -> Any:
    instance = kind(**{name: decode(item, arrays) for name, item in node["settings"].items()})
    for name, item in node.get("state", {}).items():
        if not _is_state(kind, name):
            raise ValueError(f"{name[:60]!r} is no fitted attribute of a {kind.__name__}")
        setattr(instance, name, decode(item, arrays))
    return instance


def _is_state(kind: type, name: str) -> bool:
    """Fitted attributes only: a file must not be able to stand in for a method."""
    return (name.endswith("_") or name in ("_fitted", "_stream")) and not hasattr(kind, name)
