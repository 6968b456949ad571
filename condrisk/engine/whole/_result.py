"""The figures of a book taken as a whole."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._result import figure_frame
from condrisk.engine.whole._decisions import Decisions
from condrisk.errors import InputError

NETTED = ("fva", "kva", "capital", "fca", "fba")


@dataclass(frozen=True)
class BookAnchor:
    """What a full run of a book lends to later ones.

    Attributes
    ----------
    counterparties : mapping of str to str
        By netting set.
    hazards : mapping of str to ndarray
        By counterparty, those that defaults were drawn from.
    seed : int
    decisions : Decisions
    linear : mapping of str to ndarray
        The totals that the figures are linear in.
    luck : ndarray
        The control variates.
    held : mapping of str to tuple
        For each figure with the decisions held: today's amounts, and the mean on each date.
    figures, samples, profiles : mapping
        The run's own.
    """

    counterparties: Mapping[str, str]
    hazards: Mapping[str, np.ndarray]
    seed: int
    decisions: Decisions
    linear: Mapping[str, np.ndarray]
    luck: np.ndarray
    held: Mapping[str, tuple[np.ndarray, np.ndarray]]
    figures: Mapping[str, float]
    samples: Mapping[str, np.ndarray]
    profiles: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class WholeBook:
    """The bank's view of a book: funding netted across its sets, and capital on the loss of all.

    CVA, DVA, MVA and COLVA are not here, since they add up over the sets.

    Attributes
    ----------
    fva, kva, capital : float
        The funding and capital valuation adjustments, and today's economic capital.
    fca, fba : float
        The funding cost and benefit of the netted position, with no reserves or capital to draw on.
    fva_error, kva_error, capital_error, fca_error, fba_error : float
        Standard errors, which include that of the drawn defaults.
    times : ndarray of shape (dates,)
        Years from today.
    draws : int
        The default times of each counterparty on each path.
    held : bool
        Whether the choices of a `base` were held.
    """

    fva: float
    kva: float
    capital: float
    fca: float
    fba: float
    fva_error: float
    kva_error: float
    capital_error: float
    fca_error: float
    fba_error: float
    times: np.ndarray
    draws: int
    held: bool
    _sums: Mapping[str, float]
    _shares: pd.DataFrame
    _profiles: Mapping[str, np.ndarray]
    _samples: Mapping[str, np.ndarray]
    _changes: Mapping[str, tuple[float, float]] | None
    _anchor: BookAnchor

    def to_frame(self) -> pd.DataFrame:
        """Each figure's `value` and standard `error`, and the `sum_of_sets` that stand alone."""
        frame = figure_frame({n: (getattr(self, n), getattr(self, f"{n}_error")) for n in NETTED})
        return frame.assign(sum_of_sets=[self._sums[name] for name in NETTED])

    def share_frame(self) -> pd.DataFrame:
        """A row to each netting set: its Euler share of each figure, and that share's error.

        Shares add up to the book's figures. That of a set which offsets the others is negative.
        """
        return self._shares.copy()

    def profile_frame(self) -> pd.DataFrame:
        """One row to a date: the deflated mean of FVA, KVA and capital, and of their sets' sums.

        A set counts only until its counterparty defaults.
        """
        return pd.DataFrame(self._profiles)

    def change_frame(self) -> pd.DataFrame:
        """The `value` of each figure less the base's, and its `error`, paired path by path."""
        if self._changes is None:
            raise InputError(
                "this book has no base to differ from; call xva_book with a base that was itself "
                "run with whole_book=True"
            )
        return figure_frame(self._changes)

    def __repr__(self) -> str:
        frame, parties = self.to_frame(), set(self._anchor.counterparties.values())
        if self._changes is not None:
            frame[["change", "change_error"]] = self.change_frame()
        table = frame.to_string(float_format="{:,.7g}".format, index_names=False)
        counts = f"netting sets: {len(self._shares):,}, counterparties: {len(parties):,}"
        return f"The whole book ({counts})\n{table}"
