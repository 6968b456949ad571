"""The default learner's forms and losses, described for c/forms.c."""

import ctypes
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from condrisk.kernels._library import Library
from condrisk.kernels._threads import thread_limit

_MOST_TERMS, _MOST_LAYERS = 6, 4

TermKind = IntEnum("TermKind", "AFFINE HINGES QUADRATIC NET EXTREME INTERACTIONS", start=0)
LinkKind = IntEnum("LinkKind", "IDENTITY CURVE LOG_MAGNITUDE", start=0)
LossKind = IntEnum("LossKind", "MEAN LOG_SCALE LOG_EXCESS QUANTILE LOG_ODDS", start=0)


@dataclass(frozen=True)
class TermSpec:
    """A term of the inputs in `columns`.

    HINGES have `sizes[0]` to a column, and `constants` (hinges, 3): the gain and offset of a
    hinge's argument, and the factor of its value. INTERACTIONS are HINGES on the first half of
    the columns, times the second half less as many further constants. A QUADRATIC has its
    whitening matrix as `constants`. A NET has its layers' units as `sizes`, and a linear first
    layer if `projected`.
    """

    kind: TermKind
    columns: np.ndarray
    sizes: tuple[int, ...] = ()
    constants: np.ndarray = field(default_factory=lambda: np.zeros(0))
    projected: bool = False

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The numbers of parameters, of those with dense curvature, and checks the constants."""
        k, constants = self.columns.size, 0
        match self.kind:
            case TermKind.AFFINE:
                size = 1 + k
            case TermKind.HINGES:
                size = k * self.sizes[0]
                constants = 3 * size
            case TermKind.INTERACTIONS:
                size = k // 2 * self.sizes[0]
                constants = 3 * size + k // 2
            case TermKind.QUADRATIC:
                size, constants = k * (k + 1) // 2, k * k
            case TermKind.NET:
                size = int(np.dot(self.sizes, np.add((k, *self.sizes[:-1]), 1))) + self.sizes[-1]
            case TermKind.EXTREME:
                size = 2 * k + 1
        if self.constants.size != constants or min(self.sizes, default=1) < 1:
            raise ValueError(f"the parts of a term of kind {self.kind.name} do not agree in size")
        return size, k if self.kind == TermKind.QUADRATIC else size


@dataclass(frozen=True)
class FormSpec:
    """A link of the sum of `terms`. A CURVE has `units`, and sees (sum - centre) / spread."""

    terms: tuple[TermSpec, ...]
    link: LinkKind = LinkKind.IDENTITY
    units: int = 0
    centre: float = 0.0
    spread: float = 1.0


@dataclass(frozen=True)
class LossSpec:
    """`settings` are the fields of the loss's array version, in their order."""

    kind: LossKind
    settings: tuple[float, ...] = ()


class _Term(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("kind", "inputs", "projected", "depth")),
        ("sizes", ctypes.c_int64 * _MOST_LAYERS),
        ("columns", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
    )


class _Form(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("count", "link", "link_units")),
        ("centre", ctypes.c_double),
        ("spread", ctypes.c_double),
        ("terms", _Term * _MOST_TERMS),
    )


class _Sample(ctypes.Structure):
    _fields_ = (
        ("n", ctypes.c_int64),
        ("d", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("inputs", "target", "weights")),
        ("loss", ctypes.c_int64),
        ("settings", ctypes.c_double * 3),
    )


class Form:
    """A `FormSpec` laid out in memory. Sizes are checked here, since C trusts them."""

    def __init__(self, spec: FormSpec) -> None:
        link = {LinkKind.CURVE: 3 * spec.units, LinkKind.LOG_MAGNITUDE: 1}.get(spec.link, 0)
        self.size, self.dense = (link + sum(t.counts[k] for t in spec.terms) for k in (0, 1))
        self.inputs, self._kept, terms = 0, [], []
        for term in spec.terms:
            columns = np.array(term.columns, dtype=np.int64)
            constants = np.array(term.constants, dtype=np.float64, order="C")
            if columns.min(initial=0) < 0:
                raise ValueError("a term has a negative column")
            self.inputs = max(self.inputs, 1 + int(columns.max(initial=-1)))
            self._kept += [columns, constants]
            chosen = None if np.array_equal(columns, range(columns.size)) else columns.ctypes.data
            shape = columns.size, term.projected, len(term.sizes), term.sizes
            terms.append(_Term(term.kind, *shape, chosen, constants.ctypes.data))
        layout = _Form(len(terms), spec.link, spec.units, spec.centre, spec.spread, tuple(terms))
        self.pointer = ctypes.pointer(layout)


class FormKernel:
    """Passes of a form over inputs Z, (n, d). All but `values` need targets and a loss."""

    def __init__(
        self,
        library: Library,
        form: Form,
        Z: np.ndarray,
        scored: tuple[np.ndarray, np.ndarray, LossSpec] | None = None,
    ) -> None:
        self._library, self._form, self._threads = library, form, thread_limit()
        self._n, d = Z.shape
        given = (Z, *scored[:2]) if scored else (Z,)
        if d < form.inputs or any(array.shape != (self._n,) for array in given[1:]):
            raise ValueError(f"a form of {form.inputs} inputs was given arrays of other shapes")
        self._arrays = [np.require(array, Z.dtype, ("C", "A")) for array in given]
        loss = (scored[2].kind, scored[2].settings) if scored else ()
        addresses = (array.ctypes.data for array in self._arrays)
        self._sample = ctypes.pointer(_Sample(self._n, d, *addresses, *loss))

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = self._by_row()
        self._pass(theta, values, None, np.zeros(3), None, None)
        return values

    def loss(self, theta: np.ndarray) -> float:
        sums = np.zeros(3)
        self._pass(theta, None, None, sums, None, None)
        return float(sums[0])

    def totals(self, theta: np.ndarray) -> tuple[list[float], np.ndarray, np.ndarray]:
        """The sums of the loss, its squared slopes and its curvature; its gradient; its slopes."""
        sums, gradient, slopes = np.zeros(3), np.empty(self._form.size), self._by_row()
        self._pass(theta, None, slopes, sums, gradient, None)
        return sums.tolist(), gradient, slopes

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton matrix of the dense parameters, and its diagonal for the others."""
        size, dense = self._form.size, self._form.dense
        gram, diagonal = np.zeros((dense, dense)), np.zeros(size)
        self._pass(theta, None, None, np.zeros(3), diagonal, gram)
        return gram, diagonal[: size - dense]

    def _by_row(self) -> np.ndarray:
        return np.empty(self._n, self._arrays[0].dtype)

    def _pass(self, theta: np.ndarray, *outputs: np.ndarray | None) -> None:
        theta = np.ascontiguousarray(theta, dtype=np.float64)
        if theta.shape != (self._form.size,):
            raise ValueError(f"a form of {self._form.size} parameters was given {theta.shape}")
        where = self._form.pointer, self._sample
        self._library.call("form_pass", *where, theta, *outputs, self._threads)
