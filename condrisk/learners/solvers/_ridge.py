"""The least-squares readout: min over b, c of mean w (y - c - layer(z) b)^2 + penalty |b|^2."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import MEMORY
from condrisk._checks import check_count, check_number
from condrisk.errors import InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_PILOT_ROWS_PER_COLUMN = 10
_MAX_DRIFT = 2e-4
_MIN_SEEN = 0.75


def fit_ridge(
    layer: HiddenLayer, data: Dataset[Rows], penalty: float | str, *, memory: int = MEMORY
) -> tuple[Readout, SolverReport]:
    """Fit every target of `data` from one pass, or from two if float32 proves too coarse.

    Parameters
    ----------
    layer : HiddenLayer
    data : Dataset of Rows
        With standardised targets.
    penalty : float or "auto"
        "auto" gives each target its own, by generalised cross-validation (GCV).
    memory : int
        The bytes that the hidden layer may take at one time.

    Returns
    -------
    readout : Readout
    report : SolverReport
        It has the geometric mean of the targets' penalties.
    """
    fixed, memory = check_penalty(penalty), check_count(memory, "memory")
    fit = None
    if tries_float32(layer, data) and _pilot_passes(layer, data, fixed, memory):
        fit = _float32_fit(layer, data, fixed, memory)
    if fit is None:
        sums = _sums(layer, data, "float64", memory)
        fit = solve_ridge(layer, sums, Spectrum.of(sums.gram, sums.squares.size), fixed)
    return reported(*fit, fixed)


def reported(
    readout: Readout, penalties: np.ndarray, asked: float | np.ndarray | None
) -> tuple[Readout, SolverReport]:
    """The readout with its report, which has the geometric mean of the penalties above zero."""
    if not isinstance(asked, float):
        used = penalties[penalties > 0]
        asked = float(np.exp(np.log(used).mean())) if used.size else 0.0
    return readout, SolverReport("ridge", asked)


def solve_ridge(
    layer: HiddenLayer, sums: Sums, spectrum: Spectrum, penalty: float | np.ndarray | None
) -> tuple[Readout, np.ndarray]:
    """The readout and each target's penalty, which is chosen by GCV if `penalty` is None."""
    k = sums.squares.size
    penalties = spectrum.cross_validate(sums) if penalty is None else np.zeros(k) + penalty
    coef, intercept = spectrum.solve(sums, penalties)
    # An exactly linear target needs no units. Left to share it with them, the fit would be
    # right only to the root of the rounding, and only inside the data.
    if layer.linear and sums.count > layer.linear + 1:
        p = 1 + layer.linear
        head = replace(sums, gram=sums.gram[:p, :p], cross=sums.cross[:p])
        plane = Spectrum.of(head.gram)
        exact = (plane.project(head)[1] == 0) & ((penalties == 0) | (penalty is None))
        if exact.any() and plane.values.size == layer.linear:
            slopes, levels = plane.solve(head, np.zeros(k))
            coef[:, exact], intercept[exact], penalties[exact] = 0.0, levels[exact], 0.0
            coef[: layer.linear, exact] = slopes[:, exact]
    return Readout(layer, coef, intercept), penalties


def trusted(sums: Sums, spectrum: Spectrum, readout: Readout, penalties: np.ndarray) -> bool:
    """Whether the blocks' rounding left the predictions, and the choice of penalty, unharmed.

    Entry (i, j) of the Gram matrix is off by about rounding s_i s_j, where s is each detrended
    unit's root mean square. That holds since few rows are added in float32, as in `sum_over_rows`.
    First-order perturbation carries it to the predictions.
    """
    sizes = np.sqrt(sums.magnitudes / sums.gram[0, 0])
    noise = sums.rounding * np.sqrt(np.mean(sizes**2))
    smallest = spectrum.values[0] if spectrum.values.size == spectrum.means.size else 0.0
    if smallest + penalties.min() < 10 * _noise_floor(sums):
        return False
    # Nearly collinear inputs are not detrended, so they must be resolved as they stand.
    inputs = slice(1, 1 + readout.layer.linear)
    weakest = np.linalg.eigvalsh(sums.gram[inputs, inputs] / sums.gram[0, 0]).min(initial=1.0)
    if weakest + penalties.min() < sums.rounding / _MAX_DRIFT:
        return False
    values, scales = spectrum.values[:, None], np.sqrt(sums.squares / sums.gram[0, 0])
    gain = np.sqrt((values / (values + penalties) ** 2).sum(axis=0))
    reach = scales + np.linalg.norm(sizes[:, None] * readout.coef[-sizes.size :], axis=0)
    # GCV reads the residual as a difference of sums, so it must stand clear of their rounding.
    resolved = spectrum.project(sums)[1] >= 1e3 * sums.rounding * reach**2
    return bool(np.all(resolved & (noise * reach * gain <= _MAX_DRIFT * scales)))


def tries_float32(layer: HiddenLayer, data: Dataset[Rows]) -> bool:
    """Whether float32 is worth its rounding, and the risk of having to start again.

    Small or narrow problems gain nothing from it, nor do rows that each pass must read anew.
    """
    large = layer.units >= 32 and data.n >= max(5_000, 4 * layer.width)
    return large and isinstance(data, InMemory)


def check_penalty(penalty: Any) -> float | None:
    """The penalty as a number, or None for "auto"."""
    if not isinstance(penalty, str):
        return check_number(penalty, "penalty", at_least=0)
    if penalty != "auto":
        raise InputError(f"penalty must be 'auto' or a number of at least 0; got {penalty!r}")
    return None


def _noise_floor(sums: Sums) -> float:
    """About how far the blocks' rounding can move an eigenvalue."""
    squares = sums.magnitudes / sums.gram[0, 0]
    return float(sums.rounding * squares.sum() / np.sqrt(squares.size))


def _sums(layer: HiddenLayer, data: Dataset[Rows], precision: str, memory: int) -> Sums:
    sums = data.total(partial(_block_sums, layer, precision, memory))
    return replace(sums, count=data.observations())


def _block_sums(layer: HiddenLayer, precision: str, memory: int, rows: Rows) -> Sums:
    return accumulate(layer, rows, rows.Y, getattr(rows.xp, precision), memory)


def _pilot_passes(
    layer: HiddenLayer, data: Dataset[Rows], penalty: float | None, memory: int
) -> bool:
    """Try float32 on a few rows first, where a whole pass would be much to waste."""
    step = data.n // (_PILOT_ROWS_PER_COLUMN * layer.width)
    if step < 40:
        return True
    few = InMemory.of(data.take(np.arange(0, data.n, step)))
    return _float32_fit(layer, few, penalty, memory) is not None


def _float32_fit(
    layer: HiddenLayer, data: Dataset[Rows], penalty: float | None, memory: int
) -> tuple[Readout, np.ndarray] | None:
    with np.errstate(over="ignore", invalid="ignore"):
        sums = _sums(layer, data, "float32", memory)
    if not np.isfinite(sums.gram).all():
        return None
    return solve_if_trusted(layer, sums, Spectrum.of(sums.gram, sums.squares.size), penalty)


def solve_if_trusted(
    layer: HiddenLayer, sums: Sums, spectrum: Spectrum, penalty: float | np.ndarray | None
) -> tuple[Readout, np.ndarray] | None:
    """`solve_ridge` on float32 sums, or None if their rounding may have harmed it."""
    # GCV cannot weigh directions that rounding hides. With many, its best may lie among them.
    seen = np.count_nonzero(spectrum.values > _noise_floor(sums))
    if penalty is None and seen < _MIN_SEEN * layer.width:
        return None
    fit = solve_ridge(layer, sums, spectrum, penalty)
    return fit if trusted(sums, spectrum, *fit) else None
