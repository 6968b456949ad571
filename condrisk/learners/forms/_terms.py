"""Pieces of a function that are linear in their parameters."""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, filled, into, like, namespace
from condrisk.kernels._forms import FormSpec, TermKind, TermSpec
from condrisk.kernels._fused import Fused, fuses
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.features._activations import ACTIVATIONS, Activation
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.forms._base import Curvature, Run, Term, inputs_at
from condrisk.learners.forms._prior import Prior

_SPAN = 4 * np.log(2)  # a hinge's width, over the distance between its neighbours


@dataclass(frozen=True)
class Affine(Term):
    """An intercept, and a slope on each of `d` inputs: the first, or those in `chosen`.

    A few slopes may stand out. If those are known to be `strong`, the others share a normal prior,
    as in ridge regression, which suits many small effects.
    """

    d: int
    chosen: np.ndarray | None = None
    strong: np.ndarray | None = None

    @property
    def columns(self) -> np.ndarray:
        return np.arange(self.d) if self.chosen is None else self.chosen

    @property
    def size(self) -> int:
        return 1 + self.d

    def prior(self) -> Prior:
        slopes = Prior.of([0] * self.d, 1.0, 1.0)
        if self.strong is not None:
            weak = ~np.isin(self.columns, self.strong)
            slopes.pool[weak], slopes.precision[weak] = 1, 10.0 * self.d
            slopes.degrees_of_freedom[weak] = 1e3
        return Prior.joined([Prior.of([-1], 1e-6), slopes])

    def prepare(self, Z: Array) -> Array:
        ones = filled((1, Z.shape[1]), 1.0, Z)
        return namespace(Z).concat([ones, inputs_at(Z, self.columns)]) if self.d else ones

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        slopes = np.bincount(self.columns, theta[1:], Z.shape[0])
        return namespace(Z).broadcast_to(like(slopes[:, None], Z), Z.shape)

    def spec(self) -> FormSpec:
        return FormSpec((TermSpec(TermKind.AFFINE, self.columns),))


def _quartic(x: Array, scratch: Array) -> None:
    into(scratch, "abs", x)
    scratch -= 0.5
    into(scratch, "clip", scratch, -0.5, 0.0)
    scratch *= scratch
    scratch *= scratch
    into(x, "clip", x, 0.0, np.inf)
    x += scratch


_QUARTIC_HINGES = Fused(
    "quartic_hinges",
    "z knot gain width",
    "hinge",
    """T x = (z - knot) * gain, bend = AT_LEAST((T)0.5 - fabs(x), 0);
    bend *= bend;
    hinge = (AT_LEAST(x, 0) + bend * bend) * width;""",
)


def _quartic_slope(x: Array) -> Array:
    xp = namespace(x)
    bend = xp.clip(0.5 - xp.abs(x), 0.0, 0.5)
    return 0.5 + xp.sign(x) * (0.5 - 4 * bend * bend * bend)


_RAMPS = {"quartic": Activation(_quartic, _quartic_slope), "softplus": ACTIVATIONS["softplus"]}


@dataclass(frozen=True)
class Hinges(Term):
    """An additive spline: ramp((z - knot) / width) |width| for each input's knots.

    `knots` and `widths` are (columns, knots). Widths are negative below the median, so that
    every hinge opens outwards and the slope in the middle belongs to the affine term.

    The "quartic" ramp is max(x, 0) + (1/2 - |x|)+^4. It is within 0.02 of softplus on a scale 11
    times as wide, and much cheaper. Saved models may hold the "softplus" itself.
    """

    columns: np.ndarray
    knots: np.ndarray
    widths: np.ndarray
    ramp: str = "softplus"

    @classmethod
    def at_quantiles(cls, rising: np.ndarray, columns: np.ndarray, count: int) -> "Hinges":
        """`count` hinges on each of `columns`. `rising` is each input sorted, (d, rows)."""
        levels, ranks = np.linspace(0.001, 0.999, count + 2), np.linspace(0, 1, rising.shape[1])
        points = np.array([np.interp(levels, ranks, rising[column]) for column in columns])
        # Quantiles alone would leave the tails, where the large losses are, without a knot.
        points = 0.6 * points + 0.4 * np.linspace(points[:, 0], points[:, -1], count + 2, axis=1)
        widths = np.maximum(_SPAN * (points[:, 2:] - points[:, :-2]), 0.01)
        widths = np.where(levels[1:-1] < 0.5, -widths, widths)
        return cls(columns, points[:, 1:-1], widths, "quartic")

    @property
    def size(self) -> int:
        return self.knots.size

    def prior(self) -> Prior:
        return Prior.of(np.repeat(np.arange(self.columns.size), self.knots.shape[1]), 30.0, 2.0)

    def _inner(self, Z: Array) -> Array:
        inner = inputs_at(Z, self.columns)[:, None, :] - like(self.knots[:, :, None], Z)
        inner *= like(1 / self.widths[:, :, None], Z)
        return inner

    def prepare(self, Z: Array) -> Array:
        xp = namespace(Z)
        if self.ramp == "quartic" and fuses(Z):
            table = like(np.array([self.knots, 1 / self.widths, np.abs(self.widths)])[..., None], Z)
            chosen = inputs_at(Z, self.columns)[:, None, :]
            inner = _QUARTIC_HINGES(chosen, table[0], table[1], table[2])
        else:
            inner = self._inner(Z)
            _RAMPS[self.ramp].overwrite(inner, xp.empty_like(inner))
            inner *= like(np.abs(self.widths)[:, :, None], Z)
        return xp.reshape(inner, (self.size, Z.shape[1]))

    def slopes(self, theta: np.ndarray, Z: Array) -> Array:
        """Each column's spline's derivative in its own input, (columns, rows)."""
        signed = theta.reshape(self.knots.shape) * np.sign(self.widths)
        slopes = _RAMPS[self.ramp].slope(self._inner(Z)) * like(signed[:, :, None], Z)
        return namespace(Z).sum(slopes, axis=1)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        return like(np.eye(Z.shape[0])[:, self.columns], Z) @ self.slopes(theta, Z)

    def with_a_slope(self) -> "Hinges":
        """With the middle hinge also facing the other way, so that the two make a straight line."""
        middle = self.knots.shape[1] // 2
        knots = np.column_stack([self.knots, self.knots[:, middle]])
        return replace(
            self, knots=knots, widths=np.column_stack([self.widths, -self.widths[:, middle]])
        )

    def spec(self) -> FormSpec | None:
        if self.ramp != "quartic":
            return None
        constants = np.dstack([1 / self.widths, -self.knots / self.widths, np.abs(self.widths)])
        return FormSpec((TermSpec(TermKind.HINGES, self.columns, self.knots.shape[1:], constants),))


@dataclass(frozen=True)
class Interactions(Term):
    """Varying coefficients: each spline of `splines` times z[gate] - off, for its own gate.

    With a flag as the gate, that is a payoff which the flag switches on.
    """

    splines: Hinges
    gates: np.ndarray
    offs: np.ndarray

    @property
    def size(self) -> int:
        return self.splines.size

    def prior(self) -> Prior:
        return self.splines.prior()

    def _gates(self, Z: Array) -> Array:
        return inputs_at(Z, self.gates) - like(self.offs[:, None], Z)

    def _by_spline(self, Z: Array) -> Array:
        return namespace(Z).reshape(self.splines.prepare(Z), (*self.splines.knots.shape, -1))

    def prepare(self, Z: Array) -> Array:
        products = self._by_spline(Z) * self._gates(Z)[:, None, :]
        return namespace(Z).reshape(products, (self.size, Z.shape[1]))

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        splines, eye = self.splines, np.eye(Z.shape[0])
        weights = like(theta.reshape(*splines.knots.shape, 1), Z)
        values = namespace(Z).sum(self._by_spline(Z) * weights, axis=1)
        along = like(eye[:, splines.columns], Z) @ (splines.slopes(theta, Z) * self._gates(Z))
        return along + like(eye[:, self.gates], Z) @ values

    def spec(self) -> FormSpec | None:
        if (inner := self.splines.spec()) is None:
            return None
        (hinges,) = inner.terms
        columns, constants = (
            np.r_[hinges.columns, self.gates],
            np.append(hinges.constants, self.offs),
        )
        return FormSpec((TermSpec(TermKind.INTERACTIONS, columns, hinges.sizes, constants),))


@dataclass(frozen=True)
class Gamma(Term):
    """The second-order part of a delta-gamma book: u'Au - trace A, for u = whiten Z.

    Products of uncorrelated inputs are nearly orthogonal, so the cross terms' curvature is taken
    as diagonal. A pass then costs d^2 a row, where their Gram matrix would cost d^4 / 4.
    """

    whiten: np.ndarray

    @classmethod
    def of(cls, sample: np.ndarray, columns: np.ndarray) -> "Gamma":
        chosen = sample[:, columns]
        values, vectors = np.linalg.eigh(chosen.T @ chosen / len(chosen))
        # The floor keeps a direction in which the inputs barely move from being blown up.
        root = (vectors / np.sqrt(np.maximum(values, 0.05))) @ vectors.T
        return cls(root @ np.eye(sample.shape[1])[columns])

    @property
    def size(self) -> int:
        return len(self.whiten) * (len(self.whiten) + 1) // 2

    def prior(self) -> Prior:
        d = len(self.whiten)
        cross = Prior.of([0] * (self.size - d), 10.0 * d, 1.0, dense=False)
        return Prior.joined([Prior.of([0] * d, 10.0 * d, 1.0), cross])

    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's place in the flattened matrix, and each place's parameter."""
        d = len(self.whiten)
        i, j = (np.concatenate([np.arange(d), side]) for side in np.triu_indices(d, 1))
        owner = np.empty((d, d), dtype=np.int64)
        owner[i, j] = owner[j, i] = np.arange(self.size)
        return i * d + j, owner.ravel()

    def prepare(self, Z: Array) -> tuple[Array, ...]:
        layout = (like(index, Z, namespace(Z).int64) for index in self._layout())
        return like(self.whiten, Z) @ Z, like(np.eye(len(self.whiten)), Z), *layout

    def run(self, theta: Array, design: tuple[Array, ...]) -> Run:
        u, eye, places, owner = design
        xp, d = namespace(u), u.shape[0]
        matrix = xp.reshape(xp.take(theta, owner), (d, d)) * (0.5 + 0.5 * eye)
        terms = matrix @ u
        terms *= u

        def gather(square: Array) -> Array:
            return xp.take(xp.reshape(square, (-1,)), places)

        def curvature(root: Array) -> Curvature:
            scaled = u * u * root
            cross = [gather(sum_over_rows(scaled, scaled.T))[d:]] if d > 1 else []
            return [scaled - root], cross

        return Run(
            xp.sum(terms, axis=0) - xp.sum(theta[:d]),
            lambda slope: gather(
                sum_over_rows(u * slope, u.T) - xp.sum(slope, dtype=xp.float64) * eye
            ),
            curvature,
        )

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        d = len(self.whiten)
        hessian = theta[self._layout()[1]].reshape(d, d) * (1 + np.eye(d))
        return like(self.whiten.T @ hessian @ self.whiten, Z) @ Z

    def spec(self) -> FormSpec:
        columns = np.flatnonzero(self.whiten.any(axis=0))
        return FormSpec((TermSpec(TermKind.QUADRATIC, columns, (), self.whiten[:, columns]),))


@dataclass(frozen=True)
class Units(Term):
    """The hidden layer of a basis that the user chose, less its `centre`."""

    layer: HiddenLayer
    centre: np.ndarray

    @property
    def size(self) -> int:
        return self.layer.width

    def prior(self) -> Prior:
        return Prior.of([0] * self.layer.linear + [1] * self.layer.units, 1.0)

    def prepare(self, Z: Array) -> Array:
        return (self.layer(Z.T) - like(self.centre, Z)).T

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        return self.layer.gradient(Z.T, theta[:, None])[:, 0, :].T
