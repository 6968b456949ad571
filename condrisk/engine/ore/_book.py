"""A run of ORE as a book: each netting set's cube, terms, margin and stress scenarios."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from condrisk._checks import check_choice
from condrisk.engine.adjustments._margin import exchanged_sides
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import HAZARDS, Terms
from condrisk.engine.ore._finder import FoundTerms, OreNames, TermsFinder, gap_messages, some
from condrisk.engine.ore._margin import OreMargin, ore_margin
from condrisk.engine.ore._reconciliation import UNEXPLAINED, Reconciler
from condrisk.errors import DataWarning, FileFormatError, InputError
from condrisk.io._atomic import is_among
from condrisk.scenarios._cube import SURVIVAL, Cube
from condrisk.scenarios.ore._files import BASE
from condrisk.scenarios.ore._input import OreInput, locate
from condrisk.scenarios.ore._market import OreMarket
from condrisk.scenarios.ore._read import open_run
from condrisk.scenarios.ore._reports import ReportFolder
from condrisk.scenarios.ore._run import OreRun

UNNAMED = "all trades"


def read_ore_terms(
    source: str | os.PathLike[str],
    netting_set: str | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    own_name: str | None = None,
    borrowing_curve: str | None = None,
    lending_curve: str | None = None,
    **terms: Any,
) -> Terms:
    """Read one netting set's credit, funding and margin terms from a run of ORE.

    docs/ore.md says where each is looked for. One that is needed and was not written keeps its
    default, with a warning that names what writes it.

    Parameters
    ----------
    source : path
        The run's ore.xml, or its output folder.
    netting_set : str, optional
        Which to read, if there are several.
    output : path, optional
        The output folder, if it is not where ore.xml says.
    own_name, borrowing_curve, lending_curve : str, optional
        ORE's dvaName, fvaBorrowingCurve and fvaLendingCurve, which the folder does not hold.
    **terms
        Arguments of `Terms`, which override what is found.

    Returns
    -------
    Terms
        For the cube that `read_ore` gives.

    Raises
    ------
    InputError
        If the counterparty's default curve is neither found nor given.
    """
    Terms.from_mapping(terms)
    names = OreNames(own_name, borrowing_curve, lending_curve)
    book = OreBook.read(Path(source), OreOptions(Path(output) if output else None, names), {})
    if netting_set is None and len(book.netting_sets) == 1:
        netting_set = book.netting_sets[0]
    name = check_choice(netting_set, "netting_set", book.netting_sets)
    found = book.find(name, terms)
    if "counterparty_hazard" not in found.values | terms:
        reason = found.gaps["counterparty_hazard"]
        raise InputError(f"{source}: netting set {name!r} needs a counterparty_hazard: {reason}")
    book.warn_of_gaps([name])
    return Terms.from_mapping(found.values | terms)


@dataclass(frozen=True)
class OreOptions:
    """What a user says of a run."""

    output: Path | None = None
    names: OreNames = field(default_factory=OreNames)
    scenario: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        every = {"ore_output": self.output, "ore_scenario": self.scenario, **vars(self.names)}
        return {name: value for name, value in every.items() if value is not None}


@dataclass(frozen=True, eq=False)
class OreBook:
    """`find` comes first for each netting set, as the terms decide which margin it has."""

    run: OreRun
    market: OreMarket
    names: OreNames
    _found: dict[str, FoundTerms] = field(default_factory=dict)
    _margins: dict[str, OreMargin] = field(default_factory=dict)
    _overridden: dict[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, source: Path, options: OreOptions, settings: Mapping[str, Any]) -> "OreBook":
        """`settings` are the user's own, for the reader of the cubes."""
        location, given = locate(source, options.output)
        if options.output is not None and given is None:
            raise InputError(f"--ore-output goes with ore.xml, and {source} is not one")
        run = open_run(location, given, scenario=options.scenario, **settings)
        reports = ReportFolder(run.files.folder, _report_names(given))
        return cls(run, OreMarket(reports, given, run.layout.today), options.names)

    @property
    def folder(self) -> Path:
        return self.market.reports.folder

    @property
    def netting_sets(self) -> tuple[str, ...]:
        return self.run.netting_sets or (UNNAMED,)

    def find(self, name: str, overridden: Mapping[str, Any]) -> FoundTerms:
        """The terms of a netting set, but for those that the user has set."""
        run, layout = self.run, self.run.layout
        times = np.array([(date - layout.today).days / 365 for date in layout.dates])
        survival = {f.removeprefix(SURVIVAL): f for f in run.factors if f.startswith(SURVIVAL)}
        finder = TermsFinder(
            name, self.market, times, self.names, run.flipped_view, survival, overridden
        )
        self._check_same_run(name, finder.found)
        margin = ore_margin(name, run, self.market.given, overridden, finder.found)
        self._found[name], self._overridden[name] = finder.find(), overridden
        if margin is not None:
            self._margins[name] = margin
        return self._found[name]

    def _check_same_run(self, name: str, found: FoundTerms) -> None:
        """A later run that writes no cube leaves its reports beside an earlier run's cubes."""
        net, profile = self.run.net, self.run.reports.profiles.get(name)
        if net is not None and profile is not None:
            cubes, reports = net.today[name], profile.collateral[0]
            if abs(cubes - reports) > 0.01 + 1e-4 * abs(cubes):
                found.doubt(
                    "exposure_today",
                    f"today's value is {cubes:,.0f} in the netcube and {reports:,.0f} in the "
                    "exposure report, so the cubes and the reports are of different runs",
                )

    def warn_of_gaps(self, names: list[str]) -> None:
        for message in gap_messages(self._found, names):
            warnings.warn(message, DataWarning, stacklevel=3)

    def cube(self, name: str, by_trade: bool = False) -> Cube:
        return self.run.cube(None if name == UNNAMED else name, by_trade=by_trade)

    def margin(self, name: str) -> Any:
        """ORE's own initial margin, as `xva` takes it; None if ours is to be learned."""
        return self._margins.get(name)

    def has_margin(self, name: str) -> bool:
        return isinstance(self._margins.get(name), dict)

    def would_lose(self, path: Path) -> bool:
        """Whether writing there would replace one of ORE's reports."""
        return is_among(path, self.market.reports.paths)

    def scenarios(self, name: str, terms: Terms, margin: Any) -> dict[str, Cube]:
        """The netting set in each of ORE's stress scenarios, if their cubes suffice."""
        factors = [
            getattr(terms, each) for each in HAZARDS if isinstance(getattr(terms, each), str)
        ]
        if self._stressed and (factors or exchanged_sides(terms, margin)):
            warnings.warn(
                "ORE's stress scenarios are left out where there is initial margin or wrong-way "
                "risk, as it writes neither for them",
                DataWarning,
                stacklevel=2,
            )
            return {}
        return {title: run.cube(name) for title, run in self._stressed.items()}

    @cached_property
    def _stressed(self) -> dict[str, OreRun]:
        run = self.run
        if run.settings.scenario is not None:  # That one alone was asked for.
            return {}
        titles = [title for title in run.scenarios if title != (run.files.scenario or BASE)]
        return {t: OreRun.read(self.folder, replace(run.settings, scenario=t)) for t in titles}

    def reconciliation(
        self, results: Mapping[str, XVAResult], own_margin: bool
    ) -> pd.DataFrame | None:
        """Beside ORE's xva.csv, if there is one. `own_margin` says that ours replaced ORE's."""
        given = self.market.given
        reasons = {name: self._reasons(name, r, own_margin) for name, r in results.items()}
        skipped = ["dva"] if given and not given.is_on("dva") else []
        try:
            if (report := self.market.reports.get("xva")) is None:
                return None
            table = Reconciler(report, reasons, skipped, self.run.files.scenario or BASE).table(
                results
            )
        except FileFormatError as error:
            warnings.warn(f"not reconciled with ORE: {error}", DataWarning, stacklevel=2)
            return None
        if len(odd := table[table.cause == UNEXPLAINED]):
            warnings.warn(
                f"{some(list(odd.netting_set.unique()))}: {', '.join(odd.measure.unique())} "
                f"differ from {report.path} for no known cause; are all its files from one run?",
                DataWarning,
                stacklevel=2,
            )
        return table if len(table) else None

    def _reasons(self, name: str, result: XVAResult, own_margin: bool) -> dict[str, str]:
        found, given = self._found[name], self.market.given
        if "exposure_today" in found.needed:
            return dict.fromkeys(vars(result.terms), found.gaps["exposure_today"])
        reasons = found.gaps | {t: f"{t} was given, not read" for t in self._overridden[name]}
        if result.margins and (own_margin or not self.has_margin(name)):
            reasons["initial_margin"] = "the initial margin is fitted here, and is not ORE's"
        if given is None:
            other = "ORE may have simulated on other curves than it reports; run on ore.xml"
            for term in ("discount_rate", "funding_spread", "lending_spread"):
                reasons.setdefault(term, other)
        elif not result.margins and (given.is_on("dim") or given.is_on("mva")):
            reasons["margin_spread"] = "ORE funds an initial margin that no CSA exchanges"
        if result.margins or (self.run.depths.close_out and self.run.has_csa(name)):
            reasons["trade"] = "ORE's figures by trade leave out initial margin and close-outs"
        return reasons


def _report_names(given: OreInput | None) -> dict[str, str]:
    return {kind: given.get(kind, "outputFileName") for kind in ("npv", "curves") if given}
