"""Each public class, function and method explains its arguments and result, in numpydoc's form."""

import dataclasses
import inspect
import re
from typing import Protocol

import pytest

import condrisk as cr
from condrisk.scenarios import tables


def is_checked(value):
    home = getattr(value, "__module__", None) or ""
    return home.startswith("condrisk.")


def public_callables():
    exported = [getattr(module, name) for module in (cr, tables) for name in module.__all__]
    for value in filter(is_checked, exported):
        if inspect.isfunction(value):
            yield pytest.param(value, id=value.__name__)
        elif not issubclass(value, Exception):
            if Protocol not in value.__bases__:  # which nobody builds
                yield pytest.param(value, id=value.__name__)
            for name, method in inspect.getmembers(value, inspect.isroutine):
                if is_checked(method) and not name.startswith("_") and arguments(method):
                    yield pytest.param(method, id=f"{value.__name__}.{name}")


def arguments(value):
    names = inspect.signature(value).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def entries(value, heading):
    """The names that head the entries of one section."""
    text = inspect.getdoc(value) or ""
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", text, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^\S.*", section[1], re.MULTILINE) if section else []
    return {name.strip("* ") for head in heads for name in head.split(" : ")[0].split(",")}


@pytest.mark.parametrize("value", list(public_callables()))
def test_arguments_and_results_are_described(value):
    described = entries(value, "Parameters")
    if dataclasses.is_dataclass(value) and not described:  # a result, which users do not build
        assert arguments(value) <= entries(value, "Attributes")
    else:
        assert described == arguments(value)
    if inspect.isroutine(value) and inspect.signature(value).return_annotation is not None:
        assert entries(value, "Returns") or entries(value, "Yields")
