"""Radial basis function networks on k-means centres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from condrisk._backend import Array, into, like, namespace
from condrisk._checks import check_choice, check_count, check_number
from condrisk._schema import FLOAT, floats, one_of, saved_as
from condrisk.errors import InputError
from condrisk.kernels._layers import Units
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import (
    Basis,
    Fill,
    HiddenLayer,
    chain_rule,
    check_link,
    check_width,
)
from condrisk.learners.features._kernels import KERNELS
from condrisk.learners.features._kmeans import find_centres

_PROBE_CENTRES = 256


@saved_as(
    "layer.radial",
    centres=floats("units", "d"),
    radius=FLOAT,
    kernel=one_of(KERNELS),
    offsets=floats("units"),
)
@dataclass(frozen=True)
class RadialLayer(HiddenLayer):
    """Unit u is kernel(|z - centres[u]|^2 / radius^2) - offsets[u].

    The offsets bring each unit's mean near zero, which saves digits in a float32 Gram matrix.
    """

    centres: np.ndarray
    radius: float
    kernel: str
    offsets: np.ndarray

    @property
    def units(self) -> int:
        return len(self.centres)

    def formula(self) -> Units:
        # The 1 that leads each input adds 1 to its squared norm, which is taken off here.
        expansion = np.column_stack([(self.centres**2).sum(axis=1) - 1, -2 * self.centres])
        sharpness = self.radius**-2
        return Units(self.kernel, sharpness * expansion, sharpness, offsets=-self.offsets)

    def bind(self, reference: Array) -> Fill:
        xp, kernel, formula = namespace(reference), KERNELS[self.kernel], self.formula()
        weights, sharpness = like(formula.weights, reference), formula.sharpness
        offsets = like(self.offsets[:, None], reference)

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            into(out, "matmul", weights, inputs)
            out += sharpness * xp.sum(inputs * inputs, axis=0)
            kernel.overwrite(out, scratch)
            out -= offsets

        return fill

    def _unit_gradient(self, Z: Array, coef: np.ndarray) -> Array:
        xp, centres, sharpness = namespace(Z), like(self.centres, Z), self.radius**-2
        squares = xp.sum(Z * Z, axis=1)[:, None] - 2 * Z @ centres.T + xp.sum(centres**2, axis=1)
        slopes = 2 * sharpness * KERNELS[self.kernel].slope(sharpness * squares)
        pull = (slopes @ like(coef, Z))[:, :, None] * Z[:, None, :]
        return pull - chain_rule(slopes, coef, self.centres)


@saved_as("RBF")
class RBF(Basis):
    """A radial basis function network: units kernel(r), r = |z - centre| / width.

    Parameters
    ----------
    units : int, default 200
        The number of k-means centres. With fewer distinct rows, the rows are the centres.
    kernel : str, default "multiquadric"
        "multiquadric" sqrt(1 + r^2), "gaussian" exp(-r^2), "inverse_quadratic" 1 / (1 + r^2), or
        "thin_plate" r^2 log r.
    width : float or "auto", default "auto"
        In standard deviations of the inputs. "auto" is the geometric mean of the distance between
        two rows and twice the distance between neighbouring centres.
    direct_link : bool, default True
        Whether the inputs also reach the readout directly, as a linear term.
    """

    def __init__(
        self,
        units: int = 200,
        kernel: str = "multiquadric",
        width: float | str = "auto",
        direct_link: bool = True,
    ) -> None:
        self.units = units
        self.kernel = kernel
        self.width = width
        self.direct_link = direct_link

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        units = check_count(self.units, "units")
        check_width(units, f"units={units}")
        kernel = check_choice(self.kernel, "kernel", KERNELS)
        linear = check_link(self.direct_link, rows.d)
        if isinstance(self.width, str) and self.width != "auto":
            raise InputError(f"width must be 'auto' or a positive number; got {self.width!r}")
        radius = None if self.width == "auto" else check_number(self.width, "width", above=0)
        centres = find_centres(rows, units, rng)
        squares = cdist(centres[:: -(-len(centres) // _PROBE_CENTRES)], centres, "sqeuclidean")
        radius = radius or _radius(squares, rows.d)
        offsets = KERNELS[kernel].value(squares / radius**2).mean(axis=0)
        return RadialLayer(linear, centres, radius, kernel, offsets)


def _radius(squares: np.ndarray, d: int) -> float:
    between_rows = np.sqrt(2 * d)
    nearest = np.sqrt(np.where(squares > 0, squares, np.inf).min(axis=1))
    return float(np.sqrt(between_rows * 2 * min(np.median(nearest), between_rows)))
