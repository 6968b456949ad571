"""The problems of the accuracy benchmarks, at the sizes that are reported."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import problems
from benchmarks import reference_problems as reference


@dataclass(frozen=True)
class Case:
    name: str
    n: int
    d: int
    draw: Callable
    level: float | None = None

    def __str__(self):
        return f"{self.name}, {self.n:,} x {self.d}" + (f", at {self.level}" if self.level else "")

    @property
    def measures(self):
        return ("mean",) if self.level is None else ("VaR", "ES")

    @property
    def label(self):
        return f"{self}: {' / '.join(self.measures)}"


def _case(draw, n=20_000, d=10, name=None):
    return Case(name or draw.__name__, n, d, draw, draw(10, 6, 0).level)


_signed = partial(reference.quadratic_gaussian, signed=True)
CALLS = _case(reference.call_portfolio, d=40)
QUADRATIC = _case(reference.quadratic_gaussian, 50_000, 40)
JUMP = _case(reference.default_jump, d=8)
REFERENCE = (
    CALLS,
    _case(reference.call_portfolio, 50_000),
    QUADRATIC,
    _case(_signed, 50_000, 40, "quadratic_gaussian signed"),
    _case(reference.changing_skew, 50_000),
    _case(reference.student_tail, 50_000),
)
DESK = (
    JUMP,
    _case(reference.skewed_inputs, d=6),
    _case(reference.many_factors, d=300),
    _case(reference.knock_outs),
)
OWN = (
    *map(_case, problems.PROBLEMS),
    *(_case(p, 1_000) for p in (problems.basket_call, problems.friedman, problems.lognormal_loss)),
    *(_case(p, d=1) for p in (problems.butterfly, problems.short_call)),
    *(_case(p, d=100) for p in (problems.basket_call, problems.lognormal_loss)),
    _case(problems.spread_book, 1_000_000),
)
