"""The adjustments of one netting set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._anchor import Anchor
from condrisk.engine.adjustments._terms import Terms, reported
from condrisk.errors import InputError
from condrisk.scenarios._cube import long_frame

SENSITIVITY_KEYS = ("risk", "factor", "bucket")
_Grids = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class XVAResult:
    """Today's adjustments of one netting set, and their profiles and paths.

    DVA and FBA are benefits, and the others are costs. All but COLVA are positive for positive
    rates.

    Attributes
    ----------
    cva, dva, fva, mva, kva : float
        The credit, debit, funding, margin and capital valuation adjustments.
    capital : float
        Today's economic capital.
    fca, fba : float
        The funding cost and benefit, with no reserves or capital to draw on.
    colva : float
        The cost of the spread that variation margin earns.
    cva_error, dva_error, fva_error, mva_error, kva_error, capital_error : float
        Standard errors, which include that of the fitted margin and regressions.
    fca_error, fba_error, colva_error : float
        The same.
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
    integration : {"sampled", "end", "trapezoid"}
        When in each step its exposure was taken.
    held : bool
        Whether the choices of a `base` were held.
    basel_epe, basel_eepe : float
        The mean over the first year of expected exposure, not discounted, and of its running peak.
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
    _calendar: _Grids
    _exposure: np.ndarray
    _numeraire: np.ndarray
    _paths: _Grids | Callable[[], _Grids]
    _samples: _Grids
    _means: np.ndarray
    _anchor: Anchor
    _changes: Mapping[str, tuple[float, float]] | None
    _trades: _Grids | Callable[[bool], _Grids] | None
    fca: float = 0.0
    fba: float = 0.0
    colva: float = 0.0
    fca_error: float = 0.0
    fba_error: float = 0.0
    colva_error: float = 0.0
    integration: str = "end"
    held: bool = False
    basel_epe: float = 0.0
    basel_eepe: float = 0.0
    _sensitivities: _Grids | None = None
    _marks: Mapping[str, np.ndarray | str] | None = None
    _worked_out: dict[object, _Grids] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def paths(self) -> dict[str, np.ndarray]:
        """Exposure, each adjustment, capital and margin by name, (dates, paths).

        They are not deflated, and are given that no default has yet happened. If today's figures
        needed no regression, it is run on first use.
        """
        return self._undeflated()

    def _undeflated(self) -> dict[str, np.ndarray]:
        """`paths`, not kept, so that tables of a large book leave nothing in memory."""
        grids = self._deflated()
        names = sorted(reported(self.terms), key=lambda name: name == "capital")
        learned = {name: grids[name] * self._numeraire for name in names}
        margins = {f"margin_{side}": grid for side, grid in self.margins.items()}
        return {"exposure": self._exposure} | learned | margins

    def to_frame(self) -> pd.DataFrame:
        """Each adjustment and today's capital: its `value` and standard `error`.

        FCA and FBA are listed if there is a `lending_spread`, and COLVA if a `collateral_spread`.
        """
        names = reported(self.terms)
        return figure_frame({n: (getattr(self, n), getattr(self, f"{n}_error")) for n in names})

    def change_frame(self) -> pd.DataFrame:
        """As `to_frame`, of the change from the base; its error is paired path by path."""
        if self._changes is None:
            raise InputError("this result has no base to differ from; call xva with base=")
        return figure_frame({name: self._changes[name] for name in reported(self.terms)})

    def trade_frame(self, stand_alone: bool = True) -> pd.DataFrame:
        """Share each figure among the trades of a cube that has `by_trade`.

        Parameters
        ----------
        stand_alone : bool, default True
            Also value each trade by itself, which takes a whole run for each.

        Returns
        -------
        DataFrame
            A row to each trade. "cva" and the like are its Euler shares, which add up to the
            netting set's figures; "stand_alone_cva" and the like are its own.
        """
        if self._trades is None:
            raise InputError("the cube had no values by trade; make it with by_trade=True")
        if callable(self._trades) and stand_alone not in self._worked_out:
            self._worked_out[stand_alone] = self._trades(stand_alone)
        columns = self._worked_out[stand_alone] if callable(self._trades) else self._trades
        if stand_alone and "stand_alone_cva" not in columns:
            raise InputError(
                "this result was stored before its trades were valued alone; pass "
                "stand_alone=False, or call trade_frame before saving"
            )
        frame = pd.DataFrame(columns).set_index("trade")
        return frame if stand_alone else frame[list(reported(self.terms))]

    def profile_frame(self) -> pd.DataFrame:
        """One row to a date: EPE, ENE and PFE, and the mean of each pathwise figure, deflated."""
        names = "epe", "epe_error", "ene", "ene_error", "pfe"
        means = {
            name: (grid / self._numeraire).mean(axis=1)
            for name, grid in self._undeflated().items()
            if name != "exposure"
        }
        return pd.DataFrame({**self._calendar, **{n: getattr(self, n) for n in names}, **means})

    def path_frame(self) -> pd.DataFrame:
        """`paths` and the numeraire, with one row to each date and path."""
        columns = {"path": np.arange(self._exposure.shape[1]), "numeraire": self._numeraire}
        return long_frame(self._calendar, columns | self._undeflated())

    def _deflated(self) -> _Grids:
        if not callable(self._paths):
            return self._paths
        if "paths" not in self._worked_out:
            self._worked_out["paths"] = self._paths()
        return self._worked_out["paths"]

    def _settled(self) -> "XVAResult":
        """With nothing left to compute, and so without its cube."""
        trades = self._trades
        if callable(trades):
            trades = self._worked_out.get(True) or self._worked_out.get(False) or trades(False)
        return replace(self, _paths=self._deflated(), _trades=trades)

    def __repr__(self) -> str:
        n_dates, n_paths = self._exposure.shape
        name = "" if self.netting_set is None else f" of {self.netting_set!r}"
        frame = self.to_frame()
        if self._changes is not None:
            frame[["change", "change_error"]] = self.change_frame()
        table = frame.to_string(float_format="{:,.7g}".format, index_names=False)
        return f"XVA{name}, on {n_dates} dates and {n_paths:,} paths\n{table}"


def figure_frame(rows: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    names = pd.Index(list(rows), name="measure")
    return pd.DataFrame(list(rows.values()), index=names, columns=["value", "error"])
