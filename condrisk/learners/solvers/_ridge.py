"""The least-squares readout: min over b, c of mean w (y - c - layer(z) b)^2 + penalty |b|^2."""

from dataclasses import replace
from typing import Any

import numpy as np

from condrisk._backend import MEMORY, Array, take_rows
from condrisk._checks import check_count, check_number
from condrisk.errors import InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate

_PILOT_ROWS_PER_COLUMN = 10
_MAX_DRIFT = 2e-4
_MIN_SEEN = 0.75


def fit_ridge(
    layer: HiddenLayer, rows: Rows, Y: Array, penalty: float | str, *, memory: int = MEMORY
) -> tuple[Readout, SolverReport]:
    """Fit the standardised targets Y, (n, k). The report has their penalties' geometric mean."""
    fixed, memory = check_penalty(penalty), check_count(memory, "memory")
    fit = None
    if worth_float32(layer, rows.n) and _pilot_passes(layer, rows, Y, fixed, memory):
        fit = _float32_fit(layer, rows, Y, fixed, memory)
    if fit is None:
        sums = accumulate(layer, rows, Y, rows.xp.float64, memory)
        fit = solve_ridge(layer, sums, Spectrum.of(sums.gram, Y.shape[1]), fixed)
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
    unit's root mean square. First-order perturbation carries that to the predictions.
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


def worth_float32(layer: HiddenLayer, n: int) -> bool:
    """Small or narrow problems gain nothing from float32, and should not show its rounding."""
    return layer.units >= 32 and n >= max(5_000, 4 * layer.width)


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


def _pilot_passes(
    layer: HiddenLayer, rows: Rows, Y: Array, penalty: float | None, memory: int
) -> bool:
    """Try float32 on a few rows first, where a whole pass would be much to waste."""
    step = rows.n // (_PILOT_ROWS_PER_COLUMN * layer.width)
    if step < 40:
        return True
    index = np.arange(0, rows.n, step)
    return _float32_fit(layer, rows.take(index), take_rows(Y, index), penalty, memory) is not None


def _float32_fit(
    layer: HiddenLayer, rows: Rows, Y: Array, penalty: float | None, memory: int
) -> tuple[Readout, np.ndarray] | None:
    with np.errstate(over="ignore", invalid="ignore"):
        sums = accumulate(layer, rows, Y, rows.xp.float32, memory)
    if not np.isfinite(sums.gram).all():
        return None
    return solve_if_trusted(layer, sums, Spectrum.of(sums.gram, Y.shape[1]), penalty)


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
