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
    """The outcome of one statistical test.

    Attributes
    ----------
    stat, pvalue : float
        The statistic and its p-value; NaN if the test could not be computed.
    note : str
        Where the p-value comes from, or why it is NaN.
    """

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
    """Basel's traffic light for the number of breaches.

    Attributes
    ----------
    zone : {"green", "yellow", "red"}
        Yellow from a `probability` of 95%, and red from 99.99%.
    probability : float
        That of no more breaches than were seen, if the forecasts are right.
    plus_factor : float or None
        Basel's addition to the multiplier; defined only for a series of 250 days at 99%.
    """

    zone: str
    probability: float
    plus_factor: float | None

    def __str__(self) -> str:
        return self.zone


@dataclass(frozen=True)
class Score:
    """The mean of a scoring function; lower is better.

    Attributes
    ----------
    value, stderr : float
        The mean and its standard error.
    note : str
        Why they are NaN, if so.
    """

    value: float
    stderr: float
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """Tests, scores and coverage of one model.

    Attributes
    ----------
    level : float
        The confidence level.
    n, excluded, breaches : int
        The observations tested, those left out for having no risk, and the losses above VaR.
    paths : int or None
        The number of paths, on a grid.
    effective_n : float
        How many independent observations the sample is worth.
    kupiec, christoffersen, independence, dynamic_quantile : HypothesisTest
        Tests of VaR: the breach rate, that and independence together, independence alone, and
        whether anything known predicts a breach.
    acerbi_szekely, mcneil_frey : HypothesisTest or None
        Tests of ES, if it was given. A small p-value says that it is too low.
    traffic_light : TrafficLight
        Basel's zone.
    pinball : Score
        The score of VaR.
    fz : Score or None
        The Fissler-Ziegel score of VaR and ES together, if ES was given.
    """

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
