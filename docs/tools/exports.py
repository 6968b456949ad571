"""Tells Griffe, which reads the source for the API pages, of the names that load on first use."""

import re
from importlib import import_module
from typing import Any

import griffe

import condrisk

PAGE = re.compile(r"\bdocs/([\w-]+\.md)")


class Exports(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in condrisk.__all__:
            value = getattr(condrisk, name)
            pkg.set_member(name, griffe.Alias(name, f"{value.__module__}.{name}"))

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            parameter.default = _shown(parameter.default, func.module)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """A dataclass's signature is made from these."""
        for name, field in list(cls.members.items()):
            if not isinstance(field, griffe.Attribute):
                continue
            if name.startswith("_"):
                cls.del_member(name)
            else:
                field.value = _shown(field.value, cls.module)

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Make a link of each page that a docstring names."""
        if obj.docstring:
            obj.docstring.value = PAGE.sub(r"[\g<0>](\1)", obj.docstring.value)


def _shown(default: Any, module: griffe.Module) -> Any:
    """A default's value, in place of the constant that holds it."""
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        value = getattr(import_module(module.path), default.name, None)
        if isinstance(value, int | float | str | tuple):
            return repr(value)
    return default
