"""Data that is simpler than a regression expects: atoms, no variation, or no noise."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from condrisk._backend import Array, filled, like, to_host
from condrisk.errors import DataWarning
from condrisk.learners._surfaces import Flat, RiskModel
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._tally import MOST_VALUES, Tally
from condrisk.learners.data._weights import observations
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import fit_ridge
from condrisk.learners.tails import EmpiricalTail, Tail
from condrisk.learners.tails._queries import ask, fit_tail

_ATOM_SHARE = 0.02
_FEWEST_TIES = 5
_FEWEST_TO_EXTRAPOLATE = 250
EXACT = 1e-9
_ROWS_PER_VALUE = 10


@dataclass(frozen=True)
class Atoms:
    """The likeliest value if it is an atom, and the extremes if the losses pile up on them.

    `support` holds every value, rising, if there are only a few, and is otherwise empty.
    """

    main: float | None
    floor: float
    cap: float
    support: tuple[float, ...]

    @classmethod
    def of(cls, losses: np.ndarray) -> "Atoms":
        return cls.counted(*np.unique(losses, return_counts=True), losses.size)

    @classmethod
    def of_rows(cls, data: Dataset[Rows]) -> "Atoms":
        tally = Tally.of(data)
        return cls.counted(tally.values, tally.counts, data.n)

    @classmethod
    def counted(cls, values: np.ndarray, counts: np.ndarray, n: int) -> "Atoms":
        """From the rising values that n losses take. Rare ones in the middle may be missing."""
        top = int(np.argmax(counts))
        # On a lattice, such as whole units of money, a value only counts if it stands out.
        lattice = np.sort(counts)[-min(counts.size, 5)] if counts.size >= 5 else 0
        is_atom = counts[top] >= max(_FEWEST_TIES, _ATOM_SHARE * n, 2 * lattice)
        ends = np.where(counts[[0, -1]] >= _FEWEST_TIES, values[[0, -1]], [-np.inf, np.inf])
        main = float(values[top]) if is_atom and values.size > 1 else None
        few = 1 < values.size <= min(MOST_VALUES, n / _ROWS_PER_VALUE)
        return cls(main, float(ends[0]), float(ends[1]), tuple(values.tolist()) if few else ())

    def units(self, centre: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Units near those given, from which an atom comes back exactly."""
        if self.support:  # dividing by a power of two rounds nothing
            return np.zeros(1), 2 ** np.round(np.log2(unit))
        return centre if self.main is None else np.array([self.main]), unit


@dataclass(frozen=True)
class Certain(RiskModel):
    """A loss with no risk given X: every measure is the surface itself."""

    def read(self, u: Array, measure: str, level: float) -> Array:
        return u[:, 0]


@dataclass(frozen=True)
class Unconditional(RiskModel):
    """A loss that X says nothing about. The surface is its mean."""

    tail: Tail

    def read(self, u: Array, measure: str, level: float) -> Array:
        if measure == "mean":
            return u[:, 0]
        return filled((u.shape[0],), ask(self.tail, measure, level), u)


def varies(data: Dataset[Rows]) -> bool:
    """Whether any target takes two values."""
    first = to_host(data.head().Y)
    return bool((first != first[0]).any()) or data.total(partial(_differs, first[:1]), max)


def _differs(first: np.ndarray, rows: Rows) -> bool:
    return bool(rows.xp.any(like(first, rows.Y) != rows.Y))


def unconditional(data: Dataset[Rows], tail: Tail | None, level: float) -> RiskModel | None:
    """The model for when X or y never varies, as today or after expiry; else None.

    The default tail is the sample itself wherever that reaches `level`, or is too small or too
    tied to extrapolate.
    """
    if not varies(data):
        return Certain(Flat(data.head().losses[:1].copy()))
    if data.head().d:
        return None
    rows = data.take(np.arange(data.n))
    losses, weights = rows.losses, repeats(rows)
    if tail is None and (rows.n < _FEWEST_TO_EXTRAPOLATE or rows.n * (1 - level) >= 5):
        tail = EmpiricalTail()
    mean = np.average(losses, weights=weights, keepdims=True)
    return Unconditional(Flat(mean), fit_tail(tail, losses, weights))


def warn_of_atoms(data: Dataset[Rows], method: str) -> None:
    """For methods that fit a smooth VaR, which cannot rest on an atom and jump off it."""
    tally, n = Tally.of(data), data.n
    atoms = Atoms.counted(tally.values, tally.counts, n)
    if atoms.main is None and not atoms.support:
        return
    found = f"takes only {len(atoms.support)} values"
    if not atoms.support:
        found = f"has the same value in {tally.counts.max() / n:.0%} of rows"
    warnings.warn(
        f"y {found}. Method {method!r} fits a smooth VaR, which can be far off on or near such an "
        "atom, and so can its ES. Use method='staged', which models the atom.",
        DataWarning,
        stacklevel=4,
    )


def repeats(rows: Rows) -> np.ndarray | None:
    """The weights on the host, as whole numbers again if they were given as such."""
    if rows.weights is None:
        return None
    counts = to_host(rows.weights) * (observations(rows.weights, rows.n) / rows.n)
    return counts.round() if np.allclose(counts, counts.round(), rtol=1e-9, atol=0) else counts


def exact_plane(data: Dataset[Rows]) -> Readout | None:
    """The affine function that gives every target to rounding, if there is one."""
    d = data.head().d
    if (
        data.n <= d + 1
        or _plane(InMemory.of(data.take(np.arange(min(data.n, 4 * d + 64)))), d) is None
    ):
        return None
    return _plane(data, d)


def _plane(data: Dataset[Rows], d: int) -> Readout | None:
    plane, _ = fit_ridge(HiddenLayer(d), data, 0.0)
    return plane if data.total(partial(_misfit, plane), max) < EXACT else None


def _misfit(plane: Readout, rows: Rows) -> float:
    return float(rows.xp.max(rows.xp.abs(plane(rows.block()) - rows.Y)))
