"""Additive quadratic splines that continue as straight lines beyond the data."""

from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, into, like, namespace
from condrisk._checks import check_count
from condrisk._schema import floats, ints, saved_as
from condrisk.kernels._layers import Units
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import (
    Basis,
    Fill,
    HiddenLayer,
    check_width,
    sample,
)

_SAMPLE_ROWS = 8192
_MIN_PIECE = 1e-4


@saved_as(
    "layer.spline",
    columns=ints("units"),
    starts=floats("units"),
    lengths=floats("units"),
)
@dataclass(frozen=True)
class SplineLayer(HiddenLayer):
    """Unit u is flat on one side of a piece of one input, and of slope 1 on the other.

    With v = (z[columns[u]] - starts[u]) / lengths[u] and t = clip(v, 0, 1), it is
    |lengths[u]| t (v - t / 2). A negative length faces left. A coefficient is a change of slope,
    so a ridge penalty is one on curvature.
    """

    columns: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @property
    def units(self) -> int:
        return self.columns.size

    def _weights(self) -> np.ndarray:
        """v as a linear map of [1, z]."""
        weights = np.zeros((self.units, 1 + self.linear))
        weights[:, 0] = -self.starts / self.lengths
        weights[np.arange(self.units), 1 + self.columns] = 1 / self.lengths
        return weights

    def formula(self) -> Units:
        return Units("bend", self._weights(), gains=np.abs(self.lengths))

    def bind(self, reference: Array) -> Fill:
        weights = like(self._weights(), reference)
        gains = like(2 * np.abs(self.lengths)[:, None], reference)

        def fill(inputs: Array, out: Array, scratch: Array) -> None:
            into(out, "matmul", weights, inputs)
            into(scratch, "clip", out, 0.0, 1.0)
            scratch *= 0.5
            out -= scratch
            out *= scratch
            out *= gains

        return fill

    def ridges(self, Z: Array) -> tuple[Array, np.ndarray]:
        weights = self._weights()
        position = Z @ like(weights[:, 1:].T, Z) + like(weights[:, 0], Z)
        directions = weights[:, 1:] * np.abs(self.lengths)[:, None]
        return namespace(Z).clip(position, 0.0, 1.0), directions


@saved_as("Spline")
class Spline(Basis):
    """A sum of quadratic splines, one to an input, each a straight line beyond the data.

    Parameters
    ----------
    knots : int, default 6
        The number of interior knots of each. They lie at quantiles, and an input with few distinct
        values gets fewer.
    """

    def __init__(self, knots: int = 6) -> None:
        self.knots = knots

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        knots = check_count(self.knots, "knots")
        check_width(rows.d * (knots + 2), f"knots={knots} on {rows.d} columns")
        points, weights = sample(rows, _SAMPLE_ROWS, rng)
        # Bending stops just short of the extremes, so that no slope rests on one or two rows.
        # The nudge keeps a level off a jump of the distribution, where rounding would decide.
        levels = np.clip(np.linspace(0, 1, knots + 2), 0.002, 0.998) - 1e-9
        quantiles = np.quantile(points, levels, axis=0, weights=weights, method="inverted_cdf")
        pieces = [_pieces(edges) for edges in quantiles.T]
        columns = np.repeat(np.arange(rows.d), [starts.size for starts, _ in pieces])
        starts, lengths = map(np.concatenate, zip(*pieces, strict=True))
        return SplineLayer(rows.d, columns, starts, lengths)


def _pieces(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts and signed lengths. Pieces face outwards, which keeps their units least alike."""
    edges = edges[np.r_[True, np.diff(edges) > _MIN_PIECE]]
    lengths = np.diff(edges)
    left = np.arange(lengths.size) < lengths.size // 2
    return np.where(left, edges[1:], edges[:-1]), np.where(left, -lengths, lengths)
