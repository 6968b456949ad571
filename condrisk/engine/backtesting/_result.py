"""What a backtest returns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

_TESTS = (
    "kupiec",
    "christoffersen",
    "independence",
    "dynamic_quantile",
    "acerbi_szekely",
    "mcneil_frey",
)


@dataclass(frozen=True)
class HypothesisTest:
    """One test. `note` says where the p-value comes from, or why it is NaN."""

    stat: float
    pvalue: float
    note: str

    @property
    def computed(self) -> bool:
        return not math.isnan(self.pvalue)


def not_computed(reason: str) -> HypothesisTest:
    return HypothesisTest(math.nan, math.nan, f"not computed: {reason}")


@dataclass(frozen=True)
class TrafficLight:
    """The zone, the chance of no more breaches than were seen, and Basel's plus factor.

    The plus factor is defined only for a series of 250 days at 99%, and is None otherwise.
    """

    zone: str
    probability: float
    plus_factor: float | None

    def __str__(self) -> str:
        return self.zone


@dataclass(frozen=True)
class Score:
    """A mean score, lower being better, and its standard error."""

    value: float
    stderr: float
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """Tests, scores and coverage of one model. `excluded` counts observations with no risk."""

    level: float
    n: int
    excluded: int
    paths: int | None
    effective_n: float
    breaches: int
    kupiec: HypothesisTest
    christoffersen: HypothesisTest
    independence: HypothesisTest
    dynamic_quantile: HypothesisTest
    acerbi_szekely: HypothesisTest | None
    mcneil_frey: HypothesisTest | None
    traffic_light: TrafficLight
    pinball: Score
    fz: Score | None
    _by_date: pd.DataFrame = field(kw_only=True)
    _by_factor: pd.DataFrame = field(kw_only=True)

    @property
    def breach_rate(self) -> float:
        return self.breaches / self.n

    def by_date(self) -> pd.DataFrame:
        """Coverage indexed by date; `lower` and `upper` are a 95% interval for the rate."""
        return self._by_date.copy()

    def by_factor(self) -> pd.DataFrame:
        """Coverage in quintiles of VaR and of each factor, which run from `low` to `high`."""
        return self._by_factor.copy()

    def to_frame(self) -> pd.DataFrame:
        """One row to a test, indexed by its name: `stat`, `pvalue` and `note`."""
        rows = {name: asdict(test) for name in _TESTS if (test := getattr(self, name))}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("test")

    def to_dict(self) -> dict[str, Any]:
        """All but the coverage tables, ready for JSON: None stands for NaN."""
        counts = ("level", "n", "excluded", "paths", "effective_n", "breaches", "breach_rate")
        summary = {name: getattr(self, name) for name in counts}
        for name in (*_TESTS, "traffic_light", "pinball", "fz"):
            part = getattr(self, name)
            summary[name] = None if part is None else plain(part)
        return summary

    def __repr__(self) -> str:
        lines = [
            f"Backtest at {100 * self.level:g}%: {self.breaches:,} breaches in {self.n:,} "
            f"observations ({self.breach_rate:.3%}), {self.traffic_light} zone"
        ]
        if self.paths is not None:
            lines.append(f"{self.paths:,} paths, worth {self.effective_n:,.0f} independent draws")
        if self.excluded:
            lines.append(f"{self.excluded:,} observations with no risk are left out")
        for name in _TESTS:
            if test := getattr(self, name):
                figures = f"{test.stat:9.3f}  p = {test.pvalue:<9.3g} " if test.computed else ""
                lines.append(f"{name:<17}{figures}{test.note}")
        for name in ("pinball", "fz"):
            if score := getattr(self, name):
                figures = f"{score.value:9.4g}  +/- {score.stderr:.2g} "
                lines.append(f"{name:<17}{'' if math.isnan(score.value) else figures}{score.note}")
        return "\n".join(line.rstrip() for line in lines)


def plain(record: Any) -> dict[str, Any]:
    """A flat dataclass as a dict that strict JSON can hold."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in asdict(record).items()
    }
