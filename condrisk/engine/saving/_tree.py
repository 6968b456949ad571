"""A model as a tree of JSON values and a list of arrays, and back, checked against the schema."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from condrisk._schema import KINDS, Field, Kind, Sizes, kind_of
from condrisk.errors import FileFormatError, InputError
from condrisk.kernels._library import without_kernels

_SCIKIT_LEARNS_OWN = ("_skl", "_metadata_request")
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
        shared = (k for k, other in enumerate(arrays) if other is value)
        if (index := next(shared, len(arrays))) == len(arrays):
            arrays.append(value)
        return {"kind": "array", "index": index}
    if isinstance(value, np.random.Generator):
        return {"kind": "generator", "state": encode(value.bit_generator.state, arrays)}
    if isinstance(value, np.random.RandomState):
        return {"kind": "random_state", "state": encode(value.get_state(), arrays)}
    if (kind := kind_of(value)) is None:
        raise InputError(
            f"the model holds a {type(value).__name__}, which is not one of the classes in "
            "condrisk's schema, so no file could restore it without running code. "
            "Use pickle for it."
        )
    return _encode_object(kind, value, arrays)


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
            return _decode_object(KINDS[kind], node, arrays)
    raise ValueError(f"it holds an unknown kind of object, {str(node['kind'])[:60]!r}")


def _encode_object(kind: Kind, instance: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
    refusal = f"a {type(instance).__name__} cannot be saved"
    unknown = _attributes_outside(kind, instance)
    if unknown and dataclasses.is_dataclass(instance):
        raise InputError(f"{refusal}: its schema has no field for the attribute {unknown[0]!r}")
    sections = {"settings": kind.settings}
    if not dataclasses.is_dataclass(instance):
        sections["state"] = kind.state if kind.is_fitted(instance) else {}
    node: dict[str, Any] = {"kind": kind.name}
    sizes: Sizes = {}
    for section, fields in sections.items():
        values = {}
        for name, field in fields.items():
            if field.kept:
                with suppress(AttributeError):
                    values[name] = attrgetter(field.attribute or name)(instance)
        node[section] = {name: encode(value, arrays) for name, value in values.items()}
        if fault := _fault(fields, values, sizes):
            raise InputError(f"{refusal}: it {fault}")
    if extras := list(filter(kind.admits_extra, unknown)):
        node["extra"] = {name: encode(getattr(instance, name), arrays) for name in extras}
    return node


def _attributes_outside(kind: Kind, instance: Any) -> list[str]:
    """What the object holds that its kind has no field for."""
    if dataclasses.is_dataclass(instance):
        held = [field.name for field in dataclasses.fields(instance) if field.init]
    else:
        held = [name for name in vars(instance) if "_" in (name[0], name[-1])]
    fields = {**kind.settings, **kind.state}
    known = {(field.attribute or name).split(".")[0] for name, field in fields.items()}
    return [name for name in held if name not in known and not name.startswith(_SCIKIT_LEARNS_OWN)]


def _decode_object(kind: Kind, node: dict[str, Any], arrays: list[np.ndarray]) -> Any:
    sizes: Sizes = {}

    def read(section: str, fields: Mapping[str, Field], noun: str) -> dict[str, Any]:
        given = node.get(section, {})
        if unknown := [name for name in given if name not in fields]:
            raise FileFormatError(f"{unknown[0][:60]!r} is no {noun} of its {kind.name}")
        values = {name: decode(item, arrays) for name, item in given.items() if fields[name].kept}
        if fault := _fault(fields, values, sizes):
            raise FileFormatError(f"its {kind.name} {fault}")
        return {fields[name].attribute or name: value for name, value in values.items()}

    settings = read("settings", kind.settings, "field")
    state = read("state", kind.state, "fitted attribute") if node.get("state") else {}
    for name, item in dict(node.get("extra", {})).items():
        if not kind.admits_extra(name):
            raise FileFormatError(f"{name[:60]!r} cannot be an extra attribute of its {kind.name}")
        state[name] = decode(item, arrays)
    try:
        instance = kind.build(**settings)
        for attribute, value in state.items():
            setattr(instance, attribute, value)
        if kind.check is not None:
            with warnings.catch_warnings(action="ignore"), without_kernels():
                kind.check(instance)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        detail = " ".join(str(error).split())[:160]
        raise FileFormatError(f"the fields of its {kind.name} disagree ({detail})") from None
    return instance


def _fault(fields: Mapping[str, Field], values: dict[str, Any], sizes: Sizes) -> str | None:
    """What is wrong with the first field that is missing or ill-typed, if one is."""
    for name, field in fields.items():
        if name not in values:
            if field.required:
                return f"lacks the field {name!r}"
            continue
        known = ", ".join(f"{dimension} = {length}" for dimension, length in sizes.items())
        if not field.accepts(value := values[name], sizes):
            if isinstance(value, np.ndarray):
                found = f"{value.dtype} of shape {value.shape}" + (known and f", where {known}")
            else:
                found = repr(value)[:60] if np.isscalar(value) else type(value).__name__
            return f"needs {field.description} in the field {name!r}; got {found}"
    return None
