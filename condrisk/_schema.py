"""How a class says what it puts in a saved model.

A *kind* is a name in a file, with typed fields. The names of kinds and fields are the file format
and never change; the class and the attributes that they map to may. A file can only pick from
`KINDS`, so loading never imports or runs what it names.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

Sizes = dict[str, int]
"""The length of each named dimension, as the fields of one object have shown it so far."""

Target = TypeVar("Target", bound=Callable[..., Any])


@dataclass(frozen=True)
class Field:
    """The type of one field in a file, and where its value lives in the class."""

    description: str
    accepts: Callable[[Any, Sizes], bool]
    attribute: str | None = None
    required: bool = True
    kept: bool = True

    def at(self, attribute: str) -> "Field":
        """The same field, held in an attribute whose name is not the one in the file."""
        return replace(self, attribute=attribute)

    def optional(self) -> "Field":
        """The same field, which a file may lack. The constructor's default then applies."""
        return replace(self, required=False)

    def __or__(self, other: "Field") -> "Field":
        return Field(
            f"{self.description} or {other.description}",
            lambda value, sizes: self.accepts(value, sizes) or other.accepts(value, sizes),
        )


def _scalar(description: str, *types: type) -> Field:
    def accepts(value: Any, _: Sizes) -> bool:
        value = value.item() if isinstance(value, np.generic) else value
        return isinstance(value, types) and isinstance(value, bool) == (bool in types)

    return Field(description, accepts)


BOOL = _scalar("true or false", bool)
INT = _scalar("an integer", Integral)
FLOAT = _scalar("a number", Real)
TEXT = _scalar("a string", str)
NONE = _scalar("null", type(None))
LABELS = Field("a vector of labels", lambda value, _: getattr(value, "ndim", None) == 1)
SETTING = Field("any value", lambda *_: True)
"""A constructor's argument. It is the caller's, and `fit` checks it."""
IGNORED = replace(SETTING, required=False, kept=False)
"""Never written, and passed over where a file has it: a cache, or a field that has gone."""


def _array(noun: str, dtypes: str) -> Callable[..., Field]:
    def field(*dimensions: str) -> Field:
        """An array. Within one object, dimensions of one name have one length; "*" is free."""

        def accepts(value: Any, sizes: Sizes) -> bool:
            if not isinstance(value, np.ndarray) or value.dtype.kind not in dtypes:
                return False
            return value.ndim == len(dimensions) and all(
                name == "*" or sizes.setdefault(name, length) == length
                for name, length in zip(dimensions, value.shape, strict=True)
            )

        return Field(f"an array of {noun} of shape ({', '.join(dimensions)})", accepts)

    return field


floats, ints, bools = _array("floats", "f"), _array("integers", "iu"), _array("booleans", "b")


def one_of(choices: Collection[str]) -> Field:
    """A string from among `choices`."""
    return Field(
        f"one of {', '.join(choices)}", lambda value, _: isinstance(value, str) and value in choices
    )


def tuple_of(item: Field) -> Field:
    """A tuple of any length."""
    return Field(
        f"a tuple, each item {item.description}",
        lambda value, sizes: (
            isinstance(value, tuple) and all(item.accepts(each, sizes) for each in value)
        ),
    )


def dict_of(key: Field, item: Field) -> Field:
    """A dictionary of any length."""
    return Field(
        f"a dictionary from {key.description} to {item.description}",
        lambda value, sizes: (
            isinstance(value, dict)
            and all(key.accepts(k, sizes) and item.accepts(v, sizes) for k, v in value.items())
        ),
    )


def nested(family: str | type) -> Field:
    """Another object, of a class or of the kinds that match a pattern such as "layer.*".

    If its kind has fitted attributes, it must be fitted.
    """

    def accepts(value: Any, _: Sizes) -> bool:
        kind = kind_of(value)
        if kind is not None and kind.state and not kind.is_fitted(value):
            return False
        if isinstance(family, type):
            return isinstance(value, family)
        return kind is not None and fnmatchcase(kind.name, family)

    return Field(f"a fitted {getattr(family, '__name__', family)}", accepts)


@dataclass(frozen=True)
class Kind:
    """One kind of object. `settings` go to `build`, and `state` is then set as attributes."""

    name: str
    target: Callable[..., Any]
    settings: Mapping[str, Field]
    state: Mapping[str, Field]
    build: Callable[..., Any]
    check: Callable[[Any], object] | None

    def is_fitted(self, instance: Any) -> bool:
        return any(f.kept and hasattr(instance, f.attribute or n) for n, f in self.state.items())

    def admits_extra(self, name: str) -> bool:
        """Whether a caller's own attribute, such as `note_`, is saved beside the fields.

        A file must not be able to stand in for a method, or to get a field past its type.
        """
        fields = {**self.settings, **self.state}
        return (
            isinstance(self.target, type)
            and not dataclasses.is_dataclass(self.target)
            and name.endswith("_")
            and not name.startswith("__")
            and not hasattr(self.target, name)
            and all(name not in (n, f.attribute) for n, f in fields.items())
        )


KINDS: dict[str, Kind] = {}
_BY_CLASS: dict[Any, Kind] = {}


def kind_of(value: Any) -> Kind | None:
    """The kind that `value` is saved as. A subclass does not inherit one."""
    return _BY_CLASS.get(type(value))


def saved_as(
    name: str,
    /,
    *,
    build: Callable[..., Any] | None = None,
    check: Callable[[Any], object] | None = None,
    **fields: Field,
) -> Callable[[Target], Target]:
    """A decorator that adds a class to the schema.

    Parameters
    ----------
    name : str
        The kind's name in files.
    build : callable, optional
        Makes the object from its fields, given as keywords, where the constructor cannot.
    check : callable, optional
        Is given each loaded object, and raises if its fields disagree with one another.
    **fields : Field
        By their names in files. A dataclass lists all its fields. A scikit-learn estimator lists
        its fitted attributes; each argument of its constructor is a `SETTING` unless listed.
        A base class gives the fields that it sets itself, in `_saved_fields`.

    Notes
    -----
    On a function, it declares a kind that only older files hold. The function is given the fields
    as keywords, and returns what stands for them today.
    """

    def declare(target: Target) -> Target:
        if name in KINDS and _address(KINDS[name].target) != _address(target):
            raise ValueError(f"the kind {name!r} is taken by {_address(KINDS[name].target)}")
        every = getattr(target, "_saved_fields", {}) | fields
        settings, state = every, {}
        if isinstance(target, type) and not dataclasses.is_dataclass(target):
            arguments = inspect.signature(target).parameters
            state = {n: f for n, f in every.items() if (f.attribute or n) not in arguments}
            listed = {f.attribute or n for n, f in every.items()}
            settings = {n: SETTING for n in arguments if n not in listed}
            settings |= {n: f for n, f in every.items() if n not in state}
        KINDS[name] = _BY_CLASS[target] = Kind(
            name, target, settings, state, build or target, check
        )
        return target

    return declare


def _address(target: Any) -> str:
    return f"{target.__module__}.{target.__qualname__}"
