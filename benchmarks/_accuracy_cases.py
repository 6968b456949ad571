"""The cases of the accuracy benchmark, and their targets."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from benchmarks import problems
from benchmarks._common import reference


@dataclass(frozen=True)
class Case:
    name: str
    n: int
    d: int
    draw: Callable
    level: float | None = None
    targets: tuple[float, ...] = ()

    def __str__(self):
        return f"{self.name}, {self.n:,} x {self.d}" + (f", at {self.level}" if self.level else "")

    @property
    def measures(self):
        return ("mean",) if self.level is None else ("VaR", "ES")


cases = cache(partial(reference, "cases"))


def _published(name, n, d, targets, label="", **settings):
    def draw(*shape):
        return getattr(cases(), name)(*shape, **settings)

    return Case(name + label, n, d, draw, settings.get("level"), targets)


@cache
def desk_cases():
    sys.modules["cases"] = cases()  # It imports its neighbour by this name.
    return reference("desk_cases")


def _desk(name, d, level=0.99):
    return Case(name, 20_000, d, lambda n, _, seed: getattr(desk_cases(), name)(n, seed), level)


def _own(name, n=20_000, d=10):
    draw = getattr(problems, name)
    return Case(name, n, d, draw, draw(10, d, 0).level)


_quadratic = partial(_published, "quadratic_gaussian", 50_000, 40, level=0.975)
QUADRATIC = _quadratic((0.10, 0.11), signed=False)
REFERENCE = (
    _published("call_portfolio", 20_000, 40, (0.07,)),
    _published("call_portfolio", 50_000, 10, (0.03,)),
    QUADRATIC,
    _quadratic((0.20, 0.22), " signed", signed=True),
    _published("changing_skew", 50_000, 10, (0.30, 0.32), level=0.99),
    _published("student_tail", 50_000, 10, (0.20, 0.25), level=0.9999),
)
DESK = (
    _desk("default_jump", 8),
    _desk("skewed_inputs", 6),
    _desk("many_factors", 300),
    _desk("knock_outs", 10, level=None),
)
_EVERY_PROBLEM = [
    name
    for name, value in vars(problems).items()
    if callable(value) and value.__module__ == problems.__name__ and name[0].islower()
]
OWN = (
    *map(_own, _EVERY_PROBLEM),
    *(_own(name, n=1_000) for name in ("basket_call", "friedman", "lognormal_loss")),
    *(_own(name, d=1) for name in ("butterfly", "short_call")),
    *(_own(name, d=100) for name in ("basket_call", "lognormal_loss")),
    _own("spread_book", n=1_000_000),
)
