"""Our figures beside those of ORE's xva.csv."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from condrisk.engine.adjustments._result import XVAResult
from condrisk.scenarios.ore._reports import Report

_COUNTERPARTY = ("counterparty_hazard", "counterparty_recovery", "counterparty")
_SURVIVAL = ("counterparty_hazard", "own_hazard")
_EXPOSURE = ("initial_margin", "integration")
# ORE's column, and the terms that the figure rests on.
_MEASURES = {
    "cva": ("CVA", (*_COUNTERPARTY, *_EXPOSURE)),
    "dva": ("DVA", ("own_hazard", "own_recovery", *_EXPOSURE)),
    "fca": ("FCA", ("funding_spread", *_SURVIVAL, "conventions", *_EXPOSURE)),
    "fba": ("FBA", ("lending_spread", *_SURVIVAL, "conventions", *_EXPOSURE)),
    "colva": ("COLVA", ("collateral_spread", "conventions", "integration")),
    "mva": ("MVA", ("margin_spread", *_SURVIVAL, "conventions", *_EXPOSURE)),
    "basel_epe": ("BaselEPE", ("discount_rate", "initial_margin")),
    "basel_eepe": ("BaselEEPE", ("discount_rate", "exposure_today", "initial_margin")),
}
_COLUMNS = ("netting_set", "scenario", "trade", "measure", "condrisk", "ore")
# ORE rounds to the cent, keeps cubes in single precision, and reports curves on a coarser grid.
_ABSOLUTE, _RELATIVE = 0.011, 1e-4
_STRESSED = "ORE's scenario may also move the credit and funding curves, which it does not write"
UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Reconciler:
    """`reasons` say, by netting set and term, why that term may not be what ORE used."""

    report: Report
    reasons: Mapping[str, Mapping[str, str]]
    skipped: Collection[str] = ()
    scenario: str = "BASE"

    def table(self, results: Mapping[str, XVAResult]) -> pd.DataFrame:
        """A row to each figure that either has, with ORE's COLVA turned into a cost."""
        rows = [
            (name, *row)
            for name, result in results.items()
            for theirs in self.report.by_netting_set.get(name, ())
            for row in self._rows(name, result, theirs)
            if row[3] or row[4]
        ]
        frame = pd.DataFrame(rows, columns=[*_COLUMNS, "cause"])
        frame = frame.astype({"condrisk": float, "ore": float})
        difference = frame.condrisk - frame.ore
        matches = difference.abs() <= _ABSOLUTE + _RELATIVE * frame.ore.abs()
        causes = frame.pop("cause").where(~matches, "")
        return frame.assign(difference=difference, matches=matches, cause=causes)

    def _rows(
        self, name: str, result: XVAResult, theirs: Mapping[str, str]
    ) -> Iterator[tuple[str, str, str, float, float, str]]:
        scenario, trade = theirs.get("Scenario", self.scenario), theirs["TradeId"]
        stressed = scenario != self.scenario
        for measure, ours, column in self._pairs(result, theirs, scenario * stressed):
            figure = measure.removeprefix("stand_alone_")
            if figure in self.skipped or theirs.get(column, "#N/A") in ("#N/A", ""):
                continue
            ore = self.report.number(theirs, column) * (-1 if figure == "colva" else 1) + 0.0
            reasons = self.reasons[name]
            terms = (*_MEASURES[figure][1], *(["trade"] if trade else []))
            cause = next((reasons[term] for term in terms if term in reasons), None)
            cause = cause or (_STRESSED if stressed else UNEXPLAINED)
            if ours == 0 and cause not in (UNEXPLAINED, _STRESSED) and (trade or stressed):
                continue  # The netting set's own row says that the term is missing.
            yield scenario * stressed, trade, measure, ours, ore, cause

    def _pairs(
        self, result: XVAResult, theirs: Mapping[str, str], scenario: str
    ) -> Iterator[tuple[str, float, str]]:
        """Each of our figures for one of ORE's rows, with the column to set it against."""
        if trade := theirs["TradeId"]:
            if result._trades and not scenario and trade in (frame := result.trade_frame()).index:
                for figure in ("cva", "dva"):
                    alone, column = f"stand_alone_{figure}", figure.upper()
                    yield alone, frame.at[trade, alone], column
                    if theirs.get("AllocationMethod") == "Marginal":
                        yield figure, frame.at[trade, figure], f"Allocated{column}"
        elif not scenario:
            yield from ((m, getattr(result, m), column) for m, (column, _) in _MEASURES.items())
        elif result._sensitivities:
            changes = pd.DataFrame(result._sensitivities)
            changes = changes[(changes.risk == "scenario") & (changes.factor == scenario)]
            for m, (column, _) in _MEASURES.items():
                if m in changes and len(changes):
                    yield m, getattr(result, m) + changes[m].iloc[0], column
