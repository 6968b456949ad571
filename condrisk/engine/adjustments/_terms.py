"""The credit, funding, margin and capital terms of a netting set."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from condrisk._checks import check_choice, check_level, check_number
from condrisk.errors import InputError
from condrisk.io._toml import build, section, table
from condrisk.scenarios._curves import Curve, as_curve

FIGURES = ("cva", "dva", "fva", "mva", "kva", "capital", "fca", "fba", "colva")
HAZARDS = ("counterparty_hazard", "own_hazard")
SPREADS = ("funding_spread", "margin_spread", "lending_spread", "collateral_spread")
_EXCHANGES = ("auto", "none", "received", "posted", "both")
# Far above any market's rates, and low enough to catch one typed in basis points.
_HAZARD_BOUNDS = {"at_least": 0.0, "at_most": 10.0}
_SPREAD_BOUNDS = {"above": -1.0, "below": 1.0}


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The credit, funding, margin and capital terms that `xva` needs beside a cube.

    Rates are annual and continuous, and 0.01 is 1%.

    Parameters
    ----------
    counterparty_hazard, own_hazard : float, Curve or str, default 0
        Default intensities. A string names a factor of the cube, which gives wrong-way risk. A
        factor "survival NAME" holds the chance of surviving from today, not the intensity.
    counterparty_recovery, own_recovery : float, default 0.4
        The share of an exposure that is recovered after a default.
    funding_spread : float or Curve, default 0
        The cost of unsecured borrowing, over the numeraire's rate.
    margin_spread : float or Curve, default 0
        The cost of funding posted initial margin.
    initial_margin : {"auto", "none", "received", "posted", "both"}
        The sides on which initial margin is exchanged. "auto" is "both" if there is a
        `margin_spread` or `xva` is given a margin, and else "none".
    margin_level : float, optional
        The margin's confidence level; by default 0.99, or that of the margin given.
    hurdle_rate : float, optional
        The return owed on capital. With None, no capital is held or computed.
    capital_level, capital_horizon : float, default 0.975 and 1
        Capital is the ES at this level of the loss over this many years.
    pfe_level : float, default 0.95
        The quantile of exposure that PFE reports.
    lending_spread : float or Curve, default 0
        What cash that the netting set provides earns, for the funding benefit.
    collateral_spread : float or Curve, default 0
        The interest on variation margin, over the numeraire's rate.
    margin_horizon : float, optional
        The years that initial margin covers; by default the cube's own margin period.
    integration : {"auto", "end", "trapezoid"}
        When in each step its exposure is taken: at its "end", as ORE does, or at both ends. "auto"
        is all through the step on a cube that condrisk simulated, and "end" on any other.
    counterparty : str, optional
        In the whole book, netting sets that name the same one default together. By default it is
        the set's own name.
    posted_collateral_spread : float, optional
        That on variation margin which we post, where it is not `collateral_spread`.
    conventions : {"own", "ore"}
        With "ore", FCA, FBA, MVA and COLVA follow the formulas of the Open Source Risk Engine.
    discount_rate : float or Curve, optional
        Today's forward rates, which undo the discounting in Basel EPE; by default the numeraire's.
    exposure_today : float, optional
        Where Basel EEPE starts. By default it is the positive part of today's value, and zero for a
        CSA that condrisk simulated.
    """

    counterparty_hazard: float | Curve | str = 0.0
    counterparty_recovery: float = 0.4
    own_hazard: float | Curve | str = 0.0
    own_recovery: float = 0.4
    funding_spread: float | Curve = 0.0
    margin_spread: float | Curve = 0.0
    initial_margin: str = "auto"
    margin_level: float | None = None
    hurdle_rate: float | None = None
    capital_level: float = 0.975
    capital_horizon: float = 1.0
    pfe_level: float = 0.95
    lending_spread: float | Curve = 0.0
    collateral_spread: float | Curve = 0.0
    margin_horizon: float | None = None
    integration: str = "auto"
    counterparty: str | None = None
    posted_collateral_spread: float | None = None
    conventions: str = "own"
    discount_rate: float | Curve | None = None
    exposure_today: float | None = None

    def __post_init__(self) -> None:
        for name in (*HAZARDS, *SPREADS):
            object.__setattr__(self, name, _rate(getattr(self, name), name))
        if self.discount_rate is not None:
            object.__setattr__(self, "discount_rate", _rate(self.discount_rate, "discount_rate"))
        if self.posted_collateral_spread is not None:
            check_number(
                self.posted_collateral_spread, "posted_collateral_spread", **_SPREAD_BOUNDS
            )
        if self.exposure_today is not None:
            check_number(self.exposure_today, "exposure_today", at_least=0)
        check_choice(self.conventions, "conventions", ("own", "ore"))
        for name in ("counterparty_recovery", "own_recovery"):
            check_number(getattr(self, name), name, at_least=0, at_most=1)
        for name in ("capital_level", "pfe_level"):
            check_level(getattr(self, name), name)
        check_choice(self.initial_margin, "initial_margin", _EXCHANGES)
        check_number(self.capital_horizon, "capital_horizon", above=0)
        check_choice(self.integration, "integration", ("auto", "end", "trapezoid"))
        if not isinstance(self.counterparty, str | None) or self.counterparty == "":
            raise InputError(f"counterparty must be a name or None; got {self.counterparty!r}")
        if self.margin_horizon is not None:
            check_number(self.margin_horizon, "margin_horizon (in years)", above=0, at_most=1)
        if self.margin_level is not None:
            check_level(self.margin_level, "margin_level")
        if self.hurdle_rate is not None:
            check_number(self.hurdle_rate, "hurdle_rate", at_least=0, below=1)

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> "Terms":
        """Build terms from a file's table.

        Parameters
        ----------
        settings : mapping
            Terms by name. A key that is not a term is refused by name.

        Returns
        -------
        Terms
            With defaults for whatever `settings` leaves out.
        """
        return cls(**table(dict(settings), [field.name for field in fields(cls)]))


def _rate(given: Any, name: str) -> float | Curve | str:
    bounds = _HAZARD_BOUNDS if name in HAZARDS else _SPREAD_BOUNDS
    if isinstance(given, str) and name in HAZARDS:
        return given
    if isinstance(given, Real | str):
        return check_number(given, name, **bounds)
    if isinstance(given, dict):
        with section(name):
            given = build(Curve, given)
    curve = as_curve(given, name)
    for rate in curve.rates:
        check_number(rate, f"each rate of {name}", **bounds)
    return curve


def reported(terms: Terms) -> tuple[str, ...]:
    """The figures that tables list. The later ones appear only if their spread is given."""
    borrows = terms.conventions == "ore" and terms.funding_spread != 0
    funding = ("fca", "fba") if terms.lending_spread != 0 or borrows else ()
    collateral = (
        ("colva",) if terms.collateral_spread != 0 or terms.posted_collateral_spread else ()
    )
    return ("cva", "dva", "fva", "mva", "kva", "capital", *funding, *collateral)
