"""Conditional mean, Value-at-Risk and Expected Shortfall from simulated paths.

The public interface is the names in `__all__`. Each is loaded on first use, so that importing the
package, or asking the command line for help, costs next to nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from condrisk._version import __version__ as __version__

if TYPE_CHECKING:
    from condrisk.engine import *  # noqa: F403
    from condrisk.errors import *  # noqa: F403
    from condrisk.learners import *  # noqa: F403
    from condrisk.learners.features import *  # noqa: F403
    from condrisk.learners.neural import *  # noqa: F403
    from condrisk.learners.tails import *  # noqa: F403
    from condrisk.scenarios import *  # noqa: F403

_HOMES = (
    "errors",
    "learners.tails",
    "learners.features",
    "learners.neural",
    "learners",
    "scenarios",
    "engine",
)


def __getattr__(name: str) -> Any:
    homes = (import_module(f"condrisk.{home}") for home in _HOMES)
    if name == "__all__":
        return sorted(public for home in homes for public in home.__all__)
    for home in () if name.startswith("_") else homes:
        if name in home.__all__:
            globals()[name] = getattr(home, name)
            return globals()[name]
    if name in globals():  # a submodule, which the search has just imported
        return globals()[name]
    raise AttributeError(f"module 'condrisk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
