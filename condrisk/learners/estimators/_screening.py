"""Guards against values that would spoil a fit or a prediction, and their warnings."""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk._backend import Array, like, take_rows, to_host
from condrisk.errors import DataWarning
from condrisk.learners.data._excess import Excess
from condrisk.learners.data._extent import Extent, ends
from condrisk.learners.data._fences import Fences
from condrisk.learners.data._inputs import group_codes
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._outliers import INPUT_GAP, TARGET_GAP, Outliers, outliers, shares
from condrisk.learners.data._rows import Rows

_MOST_LEFT_OUT = 0.2
_MOST_LISTED = 3


@dataclass(frozen=True)
class Screening:
    """What was found in the training rows. Rows are numbered as the caller gave them.

    Attributes
    ----------
    limits : Limits or None
        Of the inputs that were kept.
    strays : tuple of Outliers
        In X. Their rows were left out.
    winsorised : tuple of Outliers
        In y. They were moved to the nearer end of the rest.
    excesses : tuple of Excess
        What that took from each of those columns.
    unscreened : tuple of Fences and ndarray, or None
        For rows that were too many to screen: a sample's fences, and the reach of the rows.
    """

    limits: Limits | None = None
    strays: tuple[Outliers, ...] = ()
    winsorised: tuple[Outliers, ...] = ()
    excesses: tuple[Excess, ...] = ()
    unscreened: tuple[Fences, np.ndarray] | None = None

    def restored(self, centre: np.ndarray, measure: str, level: float = 0.5) -> np.ndarray:
        """The targets' centres, plus a measure of what each lost."""
        centre = centre.copy()
        for found, excess in zip(self.winsorised, self.excesses, strict=True):
            centre[found.column] += excess.measure(measure, level)
        return centre

    def warn(self, layout: Layout, width: int, X: Any, y: Any) -> None:
        """`width` is that of the encoded inputs; X and y give the rows' index labels."""
        if self.unscreened:
            warn_of_kept_strays(*self.unscreened, layout, width)
        for found in self.strays:
            warn_caller(
                f"column {layout.labels(width)[found.column]!r} of X {_described(found, X)}. "
                "Such a value, often a code for a missing one, would hide the factor from the "
                "fit, so each such row is left out. If it is real, transform the column, for "
                "example by a logarithm."
            )
        for found, excess in zip(self.winsorised, self.excesses, strict=True):
            name = f"column {found.column} of y" if np.shape(y)[1:] > (1,) else "y"
            warn_caller(
                f"{name} {_described(found, y if isinstance(y, pd.Series) else X)}. For the fit, "
                "each such value is moved to the nearer end of that range. The excess is added "
                f"back as a constant: {excess.measure('mean', 0.5):.6g} to the mean, and its part "
                "in the tail, over 1 - level, to ES. A quantile moves only at a level that "
                "reaches these rows. If they are errors, remove them: the mean and ES include them."
            )


def screened(rows: Rows, weights: np.ndarray | None) -> tuple[Rows, Screening]:
    """Raw rows without stray inputs, and with gross targets winsorised.

    `weights` are the caller's, whose zeros mark rows that have already gone.
    """
    places = None if weights is None or weights.all() else np.flatnonzero(weights)
    extent = Extent.of(rows.X)
    strays = outliers(rows.X, extent, rows.weights, INPUT_GAP)
    gone = np.unique(np.concatenate([np.empty(0, int), *(found.rows for found in strays)]))
    strays = _renumbered(strays, places) if gone.size <= _MOST_LEFT_OUT * rows.n else []
    if strays:
        kept = np.delete(np.arange(rows.n), gone)
        rows, places = rows.part(kept).renumbered(), kept if places is None else places[kept]
        rows, extent = replace(rows, groups=group_codes(rows.groups, rows.n)), Extent.of(rows.X)
    Y, screening = winsorised(rows, rows.Y)
    found = tuple(_renumbered(list(screening.winsorised), places))
    return replace(rows, Y=Y), Screening(
        Limits.of(extent), tuple(strays), found, screening.excesses
    )


def winsorised(rows: Rows, Y: Array) -> tuple[Array, Screening]:
    """Targets for these rows, with gross outliers moved to the nearer end of the rest."""
    found = outliers(Y, Extent.of(Y), rows.weights, TARGET_GAP)
    if not (found := [each for each in found if not _left_to_the_fit(rows, each)]):
        return Y, Screening()
    moved, excesses = to_host(Y).copy(), []
    for each in found:
        moved[each.rows, each.column] = held = each.values.clip(*each.rest)
        excesses.append(Excess.of(each.values - held, shares(rows.weights, each.rows, rows.n)))
    return like(moved, Y), Screening(winsorised=tuple(found), excesses=tuple(excesses))


def warn_of_kept_strays(fences: Fences, reach: np.ndarray, layout: Layout, width: int) -> None:
    """One warning, if rows that are too many to screen `reach` past the `fences`."""
    if not (passed := fences.passed(reach)):
        return
    targets = reach.shape[1] - width
    names = [f"column {label!r} of X" for label in layout.labels(width)]
    names += [f"column {j} of y" for j in range(targets)] if targets > 1 else ["y"]
    told = [
        f"{names[j]} has {value:.6g}, where a sample of the other rows lies between "
        f"{fences.rest[0, j]:.6g} and {fences.rest[1, j]:.6g}"
        for j, value in passed.items()
    ]
    warn_caller(
        f"{_first_few(told, '; ')}. On this many rows, Dask and partial_fit keep such a value, and "
        "it can spoil the whole fit. If it is an error, remove its row or give it a weight of zero."
    )


def warn_of_extrapolation(limits: Limits | None, layout: Layout, X: Array) -> bool:
    """Warn once, and return True, if any column of the encoded X is far from the training rows."""
    if limits is None or not (far := limits.far(X, ends(X))):
        return False
    labels = layout.labels(X.shape[1])
    told = [
        f"column {labels[j]!r} reaches {value:.6g}, where the fit saw {limits.ends[0, j]:.6g} to "
        f"{limits.ends[1, j]:.6g}"
        for j, value in far.items()
    ]
    warn_caller(
        f"X is far outside the training range: {_first_few(told, '; ')}. Results there are "
        "extrapolated and may be far off. Check the units, or fit on paths that reach that far."
    )
    return True


def _left_to_the_fit(rows: Rows, found: Outliers) -> bool:
    """Whether no input varies, or one sets all these rows apart and so may account for them."""
    low, high = ends(take_rows(rows.X, np.delete(np.arange(rows.n), found.rows)))
    theirs = to_host(take_rows(rows.X, found.rows))
    apart = (theirs < low - (high - low)) | (theirs > high + (high - low))
    return bool((low == high).all() or apart.any(axis=1).all())


def _renumbered(found: list[Outliers], places: np.ndarray | None) -> list[Outliers]:
    return found if places is None else [replace(each, rows=places[each.rows]) for each in found]


def _described(found: Outliers, given: Any) -> str:
    index = given.index if isinstance(given, pd.DataFrame | pd.Series) else None
    if index is not None and index.equals(pd.RangeIndex(len(index))):
        index = None
    told = [
        f"{value:.6g} at row {row}"
        + ("" if index is None else f" (index {index[row : row + 1].tolist()[0]!r})")
        for row, value in zip(found.rows.tolist(), found.values, strict=True)
    ]
    return (
        f"has {_first_few(told, ', ')}, counting from 0, while all other rows lie between "
        f"{found.rest[0]:.6g} and {found.rest[1]:.6g}"
    )


def _first_few(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more


def warn_caller(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's line, however deep in the library this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("condrisk."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
