"""TOML tables, checked key by key, with errors that say where the fault is."""

import difflib
import inspect
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from condrisk.errors import InputError
from condrisk.io._bytes import decode, fault, read_bytes

_MAX_BYTES = 32 << 20


@contextmanager
def reading_toml(path: Path) -> Iterator[dict[str, Any]]:
    """The file's document. Any complaint about input in the block then names the file."""
    text = decode(path, read_bytes(path, _MAX_BYTES))
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise fault(path, f"is not valid TOML: {error}") from None
    try:
        yield document
    except InputError as error:
        raise fault(path, str(error)) from None


@contextmanager
def section(where: str) -> Iterator[None]:
    """Put `where` in front of any complaint about input."""
    try:
        yield
    except (InputError, OverflowError) as error:
        raise InputError(f"{where}: {error}") from None


def one_of(word: Any, known: Collection[str], what: str) -> str:
    """`word`, if it is among `known`; else an error that suggests the nearest."""
    if isinstance(word, str) and word in known:
        return word
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}"
    raise InputError(f"unknown {what} {word!r}; {hint}")


def table(
    given: Any, keys: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """`given`, if it is a table with every `required` key and none outside `keys`."""
    if not isinstance(given, dict):
        raise InputError(f"must be a table of keys and values; got {given!r}")
    if keys is not None:
        for key in given:
            one_of(key, keys, "key")
    for key in required:
        if key not in given:
            nearest = difflib.get_close_matches(key, given, n=1) if keys is None else []
            hint = f"; is {nearest[0]!r} a misspelling of it?" if nearest else ""
            raise InputError(f"the key {key!r} is missing{hint}")
    return given


def build(kind: type, given: Any) -> Any:
    """An instance of `kind`, from a table whose keys are its arguments."""
    arguments = inspect.signature(kind).parameters
    required = [name for name, spec in arguments.items() if spec.default is spec.empty]
    for key, value in table(given, arguments, required).items():
        if isinstance(value, list) and any(isinstance(item, bool | str) for item in value):
            raise InputError(f"{key} must hold only numbers; got {value!r}")
    return kind(**given)
