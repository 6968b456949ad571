"""The adjustments of one netting set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._pathwise import ADJUSTMENTS, PathwiseAdjustments
from condrisk.engine.adjustments._terms import Terms
from condrisk.scenarios._cube import long_frame


@dataclass(frozen=True, eq=False, repr=False)
class XVAResult:
    """Today's adjustments of one netting set, and their profiles and paths.

    DVA is a benefit and the others are costs; all are positive for positive rates.

    Attributes
    ----------
    cva, dva, fva, mva, kva : float
        The credit, debit, funding, margin and capital valuation adjustments.
    capital : float
        Today's economic capital.
    cva_error, dva_error, fva_error, mva_error, kva_error, capital_error : float
        Their Monte Carlo standard errors.
    times : ndarray of shape (dates,)
        Years from today.
    epe, ene, pfe : ndarray of shape (dates,)
        Expected positive, expected negative and potential future exposure, deflated.
    epe_error, ene_error : ndarray of shape (dates,)
        The standard errors of the first two.
    margins : mapping of str to ndarray of shape (dates, paths)
        The initial margin of each side on which it is exchanged.
    terms : Terms
        Those that were used.
    netting_set : str or None
        The cube's name for it.
    """

    cva: float
    dva: float
    fva: float
    mva: float
    kva: float
    capital: float
    cva_error: float
    dva_error: float
    fva_error: float
    mva_error: float
    kva_error: float
    capital_error: float
    times: np.ndarray
    epe: np.ndarray
    ene: np.ndarray
    pfe: np.ndarray
    epe_error: np.ndarray
    ene_error: np.ndarray
    margins: Mapping[str, np.ndarray]
    terms: Terms
    netting_set: str | None
    _calendar: Mapping[str, np.ndarray]
    _exposure: np.ndarray
    _numeraire: np.ndarray
    _paths: PathwiseAdjustments | Callable[[], PathwiseAdjustments]

    @cached_property
    def paths(self) -> dict[str, np.ndarray]:
        """Exposure, each adjustment, capital and margin by name, (dates, paths).

        They are not deflated, and are given that no default has yet happened. If today's figures
        needed no regression, it is run on first use.
        """
        learned = self._paths() if callable(self._paths) else self._paths
        margins = {f"margin_{side}": grid for side, grid in self.margins.items()}
        capital = {"capital": learned.capital}
        return {"exposure": self._exposure} | learned.adjustments | capital | margins

    def to_frame(self) -> pd.DataFrame:
        """Each adjustment and today's capital: its `value` and standard `error`."""
        names = pd.Index([*ADJUSTMENTS, "capital"], name="measure")
        rows = [(getattr(self, name), getattr(self, f"{name}_error")) for name in names]
        return pd.DataFrame(rows, index=names, columns=["value", "error"])

    def profile_frame(self) -> pd.DataFrame:
        """One row to a date: EPE, ENE and PFE, and the mean of each pathwise figure, deflated."""
        names = "epe", "epe_error", "ene", "ene_error", "pfe"
        means = {
            name: (grid / self._numeraire).mean(axis=1)
            for name, grid in self.paths.items()
            if name != "exposure"
        }
        return pd.DataFrame({**self._calendar, **{n: getattr(self, n) for n in names}, **means})

    def path_frame(self) -> pd.DataFrame:
        """`paths` and the numeraire, with one row to each date and path."""
        columns = {"path": np.arange(self._exposure.shape[1]), "numeraire": self._numeraire}
        return long_frame(self._calendar, columns | self.paths)

    def __repr__(self) -> str:
        n_dates, n_paths = self._exposure.shape
        name = "" if self.netting_set is None else f" of {self.netting_set!r}"
        table = self.to_frame().to_string(float_format="{:,.7g}".format, index_names=False)
        return f"XVA{name}, on {n_dates} dates and {n_paths:,} paths\n{table}"
