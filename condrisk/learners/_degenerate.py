"""Data that is simpler than a regression expects: atoms, no variation, or no noise."""

import warnings
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, take_rows, to_host
from condrisk.errors import DataWarning
from condrisk.learners._rows import Rows
from condrisk.learners._surfaces import Flat, RiskModel
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.features._inplace import filled
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import fit_ridge
from condrisk.learners.solvers._sums import observations
from condrisk.learners.staged._law import ask, fit_tail
from condrisk.learners.tails import EmpiricalTail, Tail

_ATOM_SHARE = 0.02
_FEWEST_TIES = 5
_FEWEST_TO_EXTRAPOLATE = 250
EXACT = 1e-9
MOST_VALUES, _ROWS_PER_VALUE = 20, 10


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


def unconditional(rows: Rows, y: Array, tail: Tail | None, level: float) -> RiskModel | None:
    """The model for when X or y never varies, as today or after expiry; else None.

    The default tail is the sample itself wherever that reaches `level`, or is too small or too
    tied to extrapolate.
    """
    losses = to_host(y)
    if not np.ptp(losses):
        return Certain(Flat(losses[:1].copy()))
    if rows.d:
        return None
    weights = repeats(rows)
    if tail is None and (rows.n < _FEWEST_TO_EXTRAPOLATE or rows.n * (1 - level) >= 5):
        tail = EmpiricalTail()
    mean = np.average(losses, weights=weights, keepdims=True)
    return Unconditional(Flat(mean), fit_tail(tail, losses, weights))


def warn_of_atoms(values: np.ndarray, counts: np.ndarray, n: int, method: str) -> None:
    """For methods that fit a smooth VaR, which cannot rest on an atom and jump off it."""
    atoms = Atoms.counted(values, counts, n)
    if atoms.main is None and not atoms.support:
        return
    found = f"takes only {len(atoms.support)} values"
    if not atoms.support:
        found = f"has the same value in {counts.max() / n:.0%} of rows"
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


def exact_plane(rows: Rows, Y: Array) -> Readout | None:
    """The affine function that gives every column of Y to rounding, if there is one."""
    if rows.n <= rows.d + 1:
        return None
    probe = np.linspace(0, rows.n - 1, min(rows.n, 4 * rows.d + 64)).astype(np.int64)
    if _plane(rows.take(probe), take_rows(Y, probe)) is None:
        return None
    return _plane(rows, Y)


def _plane(rows: Rows, Y: Array) -> Readout | None:
    plane, _ = fit_ridge(HiddenLayer(rows.d), rows, Y, 0.0)
    return plane if float(rows.xp.max(rows.xp.abs(plane(rows.block()) - Y))) < EXACT else None
