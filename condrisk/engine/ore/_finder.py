"""Each term of a netting set from ORE's files, with where it came from or why it is missing."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from condrisk.engine.adjustments._terms import Terms
from condrisk.errors import FileFormatError, InputError
from condrisk.scenarios._curves import Curve
from condrisk.scenarios.ore._input import OreCSA, OreInput
from condrisk.scenarios.ore._market import Found, NotWritten, OreMarket

# Money markets that count days over 365. The others count them over 360.
_ACTUAL_365 = (
    *("GBP", "JPY-TONA", "JPY-TIBOR", "AUD", "NZD", "CAD", "HKD", "SGD", "ZAR", "PLN", "INR"),
    *("NOK-NOWA", "KRW", "THB", "ILS", "MYR", "RUB", "TWD"),
)
_MOST_EXTRAPOLATED = 0.02
_Sourced = tuple[Any, str]


@dataclass(frozen=True)
class OreNames:
    """The names that only ore.xml gives. Each overrides it."""

    own_name: str | None = None
    borrowing_curve: str | None = None
    lending_curve: str | None = None


@dataclass
class FoundTerms:
    """What ORE's files say of one netting set.

    Attributes
    ----------
    values, sources : dict
        By term.
    gaps : dict of str to str
        Why a term is missing or in doubt.
    needed : set of str
        The gaps that the run must warn of. The others are only reasons to differ from ORE.
    """

    values: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, str] = field(default_factory=dict)
    needed: set[str] = field(default_factory=set)

    def put(self, term: str, value: Any, source: str) -> None:
        self.values[term], self.sources[term] = value, source

    def doubt(self, term: str, reason: str, needed: bool = True) -> None:
        self.gaps.setdefault(term, reason)
        self.needed |= {term} if needed else set()


@dataclass(frozen=True)
class TermsFinder:
    """Looks up one netting set's terms, but none of those that the user has `set`.

    `survival` are the factors of the cube that hold simulated survival, by name.
    """

    netting_set: str
    market: OreMarket
    times: np.ndarray
    names: OreNames
    flipped: bool
    survival: Mapping[str, str]
    set: Mapping[str, Any]
    found: FoundTerms = field(default_factory=FoundTerms)

    @property
    def given(self) -> OreInput | None:
        return self.market.given

    def find(self) -> FoundTerms:
        """Add to `found`. An initial margin that is there already is funded, as in ORE."""
        found, given = self.found, self.given
        self._take("counterparty", self._counterparty, needed=False)
        other = self.set.get("counterparty") or found.values.get("counterparty")
        own = self.names.own_name or (given.get("xva", "dvaName") if given else None)
        if self.flipped:
            other, own = own, other
            if other and "counterparty" not in self.set:
                found.put("counterparty", other, "the own name, as the view is flipped")
        self._credit("counterparty", other, "dvaName" if self.flipped else None, needed=True)
        # ORE weights funding by our own survival even where it reports no DVA.
        asked = self.names.own_name or (given and (given.is_on("dva") or given.is_on("fva")))
        if own and (asked or (self.flipped and not given)):
            self._credit("own", own, None, needed=True)
        elif not given:
            found.doubt("own_hazard", _only_in_xml("dvaName", "--own-name"), needed=False)
        self._funding(own, "initial_margin" in found.values)
        self._take("discount_rate", lambda: self._discount("discount_rate")[:2], needed=False)
        self._take("exposure_today", self._exposure_today, needed=False)
        self._collateral()
        if given and given.get("xva", "quantile"):
            self._take("pfe_level", lambda: (given.number("quantile", 0.95), self._at("quantile")))
        if given or self.names.borrowing_curve or self.names.lending_curve:
            self._take("conventions", lambda: ("ore", given.path.name if given else "ORE's curves"))
        return found

    def _take(self, term: str, look_up: Callable[[], _Sourced | None], needed: bool = True) -> None:
        """A damaged report costs its term and a warning, since the cubes can be valued without."""
        if term in self.set:
            return
        try:
            if (sourced := look_up()) is not None:
                Terms.from_mapping({term: sourced[0]})
                self.found.put(term, *sourced)
        except (InputError, FileFormatError) as error:
            self.found.doubt(term, str(error), needed or not isinstance(error, NotWritten))

    def _at(self, parameter: str) -> str:
        assert self.given is not None
        return f"{self.given.path.name}, {parameter}"

    def _counterparty(self) -> _Sourced:
        name = self.netting_set
        if report := self.market.reports.get("npv"):
            trades = report.by_netting_set.get(name, [])
            names = {row.get("CounterParty", "") for row in trades} - {""}
            if len(names) > 1:
                raise InputError(f"{report.path} gives {name!r} the counterparties {sorted(names)}")
            if names:
                return names.pop(), report.path.name
        if self.given and name in self.given.counterparties:
            counterparty, path = self.given.counterparties[name]
            return counterparty, path.name
        lack = "no file names the counterparty (ORE's analytic of type npv does)"
        if "counterparty_hazard" in self.set or not (
            name in self.survival or self.market.has_curve(name)
        ):
            raise NotWritten(lack)
        self.found.doubt("counterparty", f"{lack}, so it is taken to have the netting set's name")
        return name, "the netting set's name"

    def _credit(self, party: str, name: str | None, parameter: str | None, needed: bool) -> None:
        hazard = f"{party}_hazard"
        if hazard not in self.set and not name:
            lack = _only_in_xml(parameter, "--own-name") if parameter else None
            reason = (
                f"the view is flipped, and {lack}"
                if lack
                else self.found.gaps.get("counterparty", "it has no counterparty")
            )
            self.found.doubt(hazard, reason, needed)
        if name:
            self._take(hazard, lambda: self._hazard(hazard, name), needed)
            from_ore = hazard in self.found.values
            self._take(f"{party}_recovery", lambda: self.market.recovery(name), from_ore)

    def _hazard(self, term: str, name: str) -> _Sourced:
        dynamic = self.given.is_on("dynamicCredit") if self.given else None
        if name in self.survival and dynamic is not False:
            return self.survival[name], f"ORE's simulated survival of {name}"
        if dynamic:
            self.found.doubt(
                term,
                f"dynamicCredit is on, but no file has the simulated survival of {name!r}, so "
                "today's curve stands in, without wrong-way risk; ORE writes it as cptycube if the "
                "simulation has storeSurvivalProbabilities and a cubeFile",
            )
        curve, source, *_ = self._curve(term, "default", name)
        # A flat stretch of survival can fall below zero by rounding.
        rates = tuple(0.0 if -1e-9 < rate < 0 else rate for rate in curve.rates)
        return Curve(curve.times, rates), source

    def _curve(self, term: str, kind: str, name: str) -> Found:
        end = self.times[-1]
        found = self.market.curve(kind, name, end)
        if end - found.coarse_from > _MOST_EXTRAPOLATED * end and term != "discount_rate":
            self.found.doubt(
                term,
                f"after {found.coarse_from:.3g} years only the calibration report has the curves, "
                "at pillars years apart; ORE writes them in full if the analytic of type curves is "
                "active, with a grid as long as the cube's",
            )
        if term != "discount_rate" and end - found.known_to > _MOST_EXTRAPOLATED * end:
            self.found.doubt(
                term,
                f"ORE's curves are written to {found.known_to:.3g} years and the cube runs to "
                f"{end:.3g}, so their last rates are held; lengthen the grid of the analytic of "
                "type curves",
            )
        return found

    def _discount(self, term: str) -> Found:
        groups = ("xva", "simulation", "setup", "npv") if self.given else ()
        currencies = [self.given.get(group, "baseCurrency") for group in groups if self.given]
        if not any(currencies) and (report := self.market.reports.get("npv")):
            currencies = [row.get("BaseCurrency", "") for row in report.rows]
        if not any(currencies):
            raise NotWritten("no file names the base currency (ORE's analytic of type npv does)")
        return self._curve(term, "discount", next(filter(None, currencies)))

    def _funding(self, own: str | None, with_margin: bool) -> None:
        given, names = self.given, self.names
        for term, side, name in (
            ("funding_spread", "Borrowing", names.borrowing_curve),
            ("lending_spread", "Lending", names.lending_curve),
            *[("margin_spread", "Borrowing", names.borrowing_curve)] * with_margin,
        ):
            if not name and given and given.is_on("fva"):
                name = given.get("xva", f"fva{side}Curve")
                if self.flipped and own:
                    usual = "_BORROW" if side == "Borrowing" else "_LEND"
                    name = own + given.get("xva", f"flipView{side}CurvePostfix", usual)
            if name:
                self._take(term, lambda term=term, name=name: self._spread(term, name))  # type: ignore[misc]
            elif not given:
                lack = _only_in_xml(f"fva{side}Curve", f"--{side.lower()}-curve")
                self.found.doubt(term, lack, needed=False)

    def _spread(self, term: str, name: str) -> _Sourced:
        """In each step ORE charges the difference between the two curves' growth."""
        own, base = self._curve(term, "yield", name), self._discount(term)
        times, knots = self.times, np.array(own.curve.times)
        # Between its dates a funding curve keeps the base's shape: the zero spread is interpolated.
        zero_spread = (own.curve.integral(knots) - base.curve.integral(knots)) / knots
        under = base.curve.integral(times)
        over = under + times * np.interp(times, knots, zero_spread)
        grown = [np.exp(np.diff(integral, prepend=0.0)) for integral in (over, under)]
        rates = (grown[0] - grown[1]) / np.diff(times, prepend=0.0)
        return Curve(tuple(self.times), tuple(rates)), f"{own.source}, over {base.source}"

    def _exposure_today(self) -> _Sourced | None:
        """Only the collateral held today can make it differ from today's value."""
        if "exposure_today" in self.found.gaps:
            return None
        if profile := self.market.reports.exposure(self.netting_set):
            report, (today, *_) = profile
            if report.date(today, "Date") == self.market.today:
                return report.number(today, "EPE"), f"{report.path.name}, today's row"
        given, parameter = self.given, "fullInitialCollateralisation"
        if given and given.is_on(parameter) and self.netting_set in (given.csas or {}):
            return 0.0, self._at(parameter)
        return None

    def _collateral(self) -> None:
        if self.given is None:
            lack = _only_in_xml("the csaFile", "--collateral-spread")
            self.found.doubt("collateral_spread", lack, needed=False)
        elif self.given.csas is None and (paths := self.given.files("xva", "csaFile")):
            self.found.doubt("collateral_spread", f"the csaFile, {paths[0]}, is not there")
        elif (csa := csa_of(self.given, self.netting_set)) and "collateral_spread" not in self.set:
            over_365 = not csa.index or csa.index.upper().startswith(_ACTUAL_365)
            scale, days = (1.0, 365) if over_365 else (365 / 360, 360)
            source = f"{self.given.files('xva', 'csaFile')[0].name}, on Actual/{days}"
            self._take("collateral_spread", lambda: (scale * csa.spread_received, source))
            if csa.spread_posted != csa.spread_received:
                self._take("posted_collateral_spread", lambda: (scale * csa.spread_posted, source))
            if (csa.spread_received or csa.spread_posted) and (setting := _blurring(self.given)):
                reason = f"the netcube holds the effect of {setting}, which passes for collateral"
                self.found.doubt("collateral_spread", f"{reason} in COLVA")


def _blurring(given: OreInput) -> str | None:
    """The parameter, if any, that moves the netcube as collateral does."""
    if given.get("xva", "mporCashFlowMode", "BothPay") not in ("BothPay", "Unspecified"):
        return "mporCashFlowMode"
    return "exerciseNextBreak" if given.is_on("exerciseNextBreak") else None


def csa_of(given: OreInput, netting_set: str) -> OreCSA | None:
    """As the party whose view the run takes sees it."""
    csa = (given.csas or {}).get(netting_set)
    return csa.flipped() if csa and given.is_on("flipViewXVA") else csa


def gap_messages(found: Mapping[str, FoundTerms], shown: Collection[str]) -> list[str]:
    """One to each cause, however many terms and netting sets it touches."""
    touched: dict[str, tuple[dict[str, None], dict[str, None]]] = {}
    for name in shown:
        own = found[name]
        for term in sorted(own.needed):
            sets, terms = touched.setdefault(own.gaps[term], ({}, {}))
            kept = f"{term} stays at {getattr(Terms(), term)}"
            sets[name] = terms[term if term in own.values else kept] = None
    return [
        f"{some(list(sets))}: {', '.join(terms)}: {why}" for why, (sets, terms) in touched.items()
    ]


def some(names: list[str]) -> str:
    """Netting sets, as a warning names them."""
    others = f" and {len(names) - 1:,} more" * (len(names) > 1)
    return f"netting set {names[0]!r}{others}"


def _only_in_xml(what: str, flag: str) -> str:
    return f"only ore.xml gives {what}; run on ore.xml, or give {flag}"
