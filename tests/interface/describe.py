"""The public interface of whichever condrisk is imported, as plain data.

`python tests/interface/describe.py > tests/interface/VERSION.json` records a release's.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import typing
import warnings
from functools import cached_property

import numpy as np
import typer.main

import condrisk
from condrisk.cli._app import app

_ALWAYS = {"__call__", "__len__", "__iter__", "__getitem__"}


def describe():
    """{route: facts}. A route is how a user gets there: `condrisk.backtest().kupiec.pvalue`.

    Results are found by route and not by the name of their class, which is private.
    """
    found, seen = {}, {}
    for module in _public_modules():
        for name in _exports(module):
            route, value = f"{module.__name__}.{name}", getattr(module, name)
            if isinstance(value, str):
                found[route] = {"is": "attribute"}
            elif id(value) in seen:
                found[route] = {"is": seen[id(value)]}
            else:
                seen[id(value)] = route
                found |= _class(route, value) if inspect.isclass(value) else _function(route, value)
    return found | _fitted_attributes() | _commands()


def _public_modules():
    names = [each.name for each in pkgutil.walk_packages(condrisk.__path__, "condrisk.")]
    return [condrisk, *(importlib.import_module(name) for name in names if "._" not in name)]


def _exports(module):
    return [*getattr(module, "__all__", ()), *["__version__"] * (module is condrisk)]


def _function(route, function, outer=()):
    found = {route: {"is": "callable", "parameters": _parameters(function)}}
    return found | _results(f"{route}()", _hints(function).get("return"), outer)


def _class(route, kind):
    bases = [base.__name__ for base in kind.__mro__[1:-1] if _is_public(base)]
    facts = {"is": "class", "bases": bases}
    if not issubclass(kind, BaseException):
        facts["parameters"] = _parameters(kind)
    return {route: facts} | _members(route, kind, ())


def _is_public(kind):
    known = (*condrisk.__all__, "BaseEstimator", "RegressorMixin")
    return kind.__module__ == "builtins" or kind.__name__ in known


def _members(route, kind, outer):
    found, outer = {}, (*outer, kind)
    own = [base for base in kind.__mro__ if base.__module__.startswith("condrisk")]
    fields = {each.name for each in dataclasses.fields(kind)} if _is_record(kind) else set()
    for name in sorted(fields.union(*map(vars, own))):
        if name.startswith("_") and name not in _ALWAYS:
            continue
        place, member = f"{route}.{name}", inspect.getattr_static(kind, name, None)
        if name in fields or isinstance(member, property | cached_property):
            getter = getattr(member, "fget", None) or getattr(member, "func", None)
            hint = _hints(getter).get("return") if getter else _hints(kind).get(name)
            found |= {place: {"is": "attribute"}} | _results(place, hint, outer)
        elif not callable(getattr(kind, name, None)):
            found[place] = {"is": "attribute"}
        elif getattr(kind, name).__module__.startswith("condrisk"):  # not scikit-learn's
            found |= _function(place, getattr(kind, name), outer)
    return found


def _results(route, hint, outer):
    """The members of a result that is not exported: one that has `to_frame`, or is part of one."""
    found = {}
    for kind in typing.get_args(hint) or [hint]:
        is_result = any(hasattr(each, "to_frame") for each in (kind, *outer[-1:]))
        if is_result and _is_record(kind) and not _is_public(kind) and kind not in outer:
            found |= _members(route, kind, outer)
    return found


def _is_record(kind):
    return inspect.isclass(kind) and dataclasses.is_dataclass(kind)


def _hints(owner):
    try:
        return typing.get_type_hints(owner)
    except NameError:  # a type that is imported only for the type checker
        return {}


def _parameters(function):
    """[name, kind, default], where the default is None if there is none."""
    return [
        [name, each.kind.name.lower(), None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]


def _fitted_attributes():
    rng = np.random.default_rng(0)
    X, losses = rng.standard_normal((400, 2)), rng.pareto(3, 400) + 1
    cube = condrisk.Cube([0.02, 0.04], X.T.cumsum(axis=0))
    tails = ("AutoTail", "EmpiricalTail", "GPDTail", "HillTail", "NormalTail", "RobustParetoTail")
    fits = [(getattr(condrisk, name)(), [losses]) for name in (*tails, "BlockMaxima")]
    fits += [(condrisk.DynamicMargin(method="polynomial"), [cube])]
    for kind in (condrisk.MeanRegressor, condrisk.QuantileRegressor, condrisk.RiskRegressor):
        fits += [(kind(learner=condrisk.Linear(), random_state=0), [X, losses])]
    with warnings.catch_warnings(action="ignore"):
        models = [model.fit(*data) for model, data in fits]
    return {
        f"condrisk.{type(model).__name__}.fit().{name}": {"is": "attribute"}
        for model in models
        for name in dir(model)
        if name.endswith("_") and not name.startswith("_")
    }


def _commands():
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        found[f"$ condrisk {name}"] = {"is": "command", "arguments": [a.name for a in arguments]}
        for option in (each for each in command.params if each not in arguments):
            facts = {
                "is": "flag" if option.is_flag else "repeatable" if option.multiple else "option",
                "default": "required" if option.required else str(option.default),
            }
            found |= {f"$ condrisk {name} {flag}": facts for flag in option.opts}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(route)}: {json.dumps(facts)}" for route, facts in describe().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
