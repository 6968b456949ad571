"""Passes of a term over rows: by the compiled kernel where it can run, and else by arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from condrisk._backend import MEMORY, Array, filled, like, namespace, spans, to_host, within_free
from condrisk.kernels._forms import Form, FormKernel, FormSpec, LossSpec
from condrisk.kernels._library import Library, library_for
from condrisk.kernels._products import PRODUCT_ROWS, sum_over_rows
from condrisk.learners.data._dataset import add_each
from condrisk.learners.forms._base import Run, Term, design_at
from condrisk.learners.forms._objectives import weighted_losses
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine

_CPU_BLOCK = 4096
_JACOBIAN_COPIES = 4
_FEATURE_CELLS = 1 << 19


@dataclass(frozen=True)
class Totals:
    """Sums over `n` rows, which add across blocks.

    Attributes
    ----------
    loss : float
    gradient : ndarray
        The loss's derivative in the parameters.
    noise, curvature : float
        The sums of the squared first derivative in the prediction, and of the expected second.
    n : int
    grouped : tuple of arrays, or None
        If rows come in groups: each row's group, and its first derivative.
    """

    loss: float
    gradient: np.ndarray
    noise: float
    curvature: float
    n: int
    grouped: tuple[np.ndarray, Array] | None = None

    def __add__(self, other: "Totals") -> "Totals":
        names = ("loss", "gradient", "noise", "curvature", "n")
        return Totals(*(getattr(self, name) + getattr(other, name) for name in names))

    @cached_property
    def dispersion(self) -> float:
        """The slopes' variance over the curvature: the loss divided by it is a log-likelihood."""
        if self.grouped is None:
            return self.noise / self.curvature
        groups, slopes = self.grouped  # a group's rows share noise, so it counts once
        return float(np.sum(np.bincount(groups, to_host(slopes)) ** 2)) / self.curvature


class Passes(ABC):
    """What a solver asks of a term on one block of rows."""

    def __init__(self, term: Term, problem: Regression) -> None:
        self._term, self._problem, self.groups = term, problem, problem.groups

    @abstractmethod
    def values(self, theta: np.ndarray) -> Array:
        """The term on each row, in float64 and on the rows' device."""

    @abstractmethod
    def loss(self, theta: np.ndarray) -> float: ...

    @abstractmethod
    def derivatives(self, theta: np.ndarray) -> tuple[Sequence[float], np.ndarray, Array]:
        """The loss, noise and curvature of `Totals`; its gradient; and each row's slope."""

    @abstractmethod
    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton matrix's dense and diagonal parts."""

    def totals(self, theta: np.ndarray) -> Totals:
        (loss, noise, curvature), gradient, slopes = self.derivatives(theta)
        grouped = None if self.groups is None else (self.groups, slopes)
        return Totals(loss, gradient, noise, curvature, slopes.shape[0], grouped)

    def values_by_fold(self, folds: Sequence[slice], thetas: np.ndarray) -> Array:
        """`values`, with parameters of its own for each of `folds`, which cover the rows."""
        pairs = zip(self._on(folds), thetas, strict=True)
        return np.concatenate([passes.values(theta) for passes, theta in pairs])

    def gradients_by_fold(
        self, folds: Sequence[slice], theta: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        """The loss's gradient on each of `folds`, which cover the rows; and `values`."""
        found = ((each.derivatives(theta)[1], each.values(theta)) for each in self._on(folds))
        gradients, values = zip(*found, strict=True)
        return np.array(gradients), np.concatenate(values)

    def _on(self, folds: Sequence[slice]) -> Iterator["Passes"]:
        return (passes_of(self._term, self._problem[fold]) for fold in folds)


def passes_of(term: Term, problem: Regression, memory: int = MEMORY) -> Passes:
    """`memory` is the bytes that may be spent on keeping features between passes."""
    library, spec = library_for(problem.Z), term.spec()
    if library is not None and spec is not None:
        return CompiledPasses(library, spec, term, problem)
    if library is not None and term.is_basis:
        return BasisPasses(term, problem, memory)
    return ArrayPasses(term, problem, memory)


def evaluate(term: Term, theta: np.ndarray, Z: Array) -> Array:
    """The term on inputs (n, d), in their precision and on their device."""
    library = library_for(Z)
    if library is not None and (spec := term.spec()) is not None:
        return FormKernel(library, Form(spec), Z).values(theta)
    parameters = like(theta, Z)
    runs = (term.run(parameters, term.prepare(block)) for block in transposed_blocks(term, Z))
    return namespace(Z).concat([run.value for run in runs])


class CompiledPasses(Passes):
    def __init__(self, library: Library, spec: FormSpec, term: Term, problem: Regression) -> None:
        super().__init__(term, problem)
        loss = LossSpec(problem.objective.kind, tuple(vars(problem.objective).values()))
        scored = problem.target, problem.weights, loss
        self._kernel = FormKernel(library, Form(spec), problem.Z, scored)

    def values(self, theta: np.ndarray) -> np.ndarray:
        return self._kernel.values(theta).astype(np.float64, copy=False)

    def loss(self, theta: np.ndarray) -> float:
        return self._kernel.loss(theta)

    def derivatives(self, theta: np.ndarray) -> tuple[Sequence[float], np.ndarray, Array]:
        return self._kernel.totals(theta)

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._kernel.curvature(theta)


class BasisPasses(Passes):
    """A basis as an affine form of its features, which are made a run of rows at a time."""

    def __init__(self, term: Term, problem: Regression, memory: int) -> None:
        super().__init__(term, problem)
        self._room, self._kept = memory // (_FEATURE_CELLS * problem.Z.itemsize), list[Passes]()

    def _runs(self) -> Iterator[Passes]:
        for index, span in enumerate(spans(self._problem.n, 1 + _FEATURE_CELLS // self._term.size)):
            if index < len(self._kept):
                yield self._kept[index]
                continue
            rows = self._problem[span]
            features = self._term.prepare(rows.Z.T)[1].T
            run = passes_of(Affine(features.shape[1]), replace(rows, Z=features))
            if index < self._room:
                self._kept.append(run)
            yield run

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([run.values(theta) for run in self._runs()])

    def loss(self, theta: np.ndarray) -> float:
        return sum(run.loss(theta) for run in self._runs())

    def derivatives(self, theta: np.ndarray) -> tuple[Sequence[float], np.ndarray, Array]:
        sums, gradients, slopes = zip(
            *(run.derivatives(theta) for run in self._runs()), strict=True
        )
        return np.sum(sums, axis=0), np.sum(gradients, axis=0), np.concatenate(slopes)

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return reduce(add_each, (run.curvature(theta) for run in self._runs()))


class ArrayPasses(Passes):
    """A block at a time, on any device. Designs are kept if they fit in memory.

    A pass makes one upload, of the parameters, and reads its sums back at once.
    """

    def __init__(self, term: Term, problem: Regression, memory: int = MEMORY) -> None:
        super().__init__(term, problem)
        self.xp, memory = namespace(problem.Z), within_free(memory, problem.Z)
        row_bytes = _row_bytes(term, problem.Z)
        self._size = _CPU_BLOCK if self.xp is np else _device_rows(2 * row_bytes, memory)
        self._room = memory // max(min(self._size, problem.n) * row_bytes, 1)
        self._designs: dict[int, Any] = {}

    def _runs(
        self, thetas: np.ndarray, parts: Sequence[slice] | None = None
    ) -> Iterator[tuple[int, slice, Run]]:
        """Runs within each of the rising `parts`, beside the part's number and the run's rows.

        `thetas` is the parameters of all, or has a row for each.
        """
        Z, n = self._problem.Z, self._problem.n
        parameters = like(thetas, Z)
        for index, block in enumerate(spans(n, self._size)):
            design = self._designs.get(index)
            if design is None:
                design = self._term.prepare(transposed(Z[block, :]))
                if index < self._room:
                    self._designs[index] = design
            for k, part in enumerate(parts or [block]):
                start, stop = max(part.start, block.start), min(part.stop, block.stop)
                if start < stop:
                    own = design_at(design, slice(start - block.start, stop - block.start))
                    theta = parameters if thetas.ndim == 1 else parameters[k, :]
                    yield k, slice(start, stop), self._term.run(theta, own)

    def _losses(self, span: slice, run: Run) -> tuple[Array, Array]:
        rows = self._problem
        return weighted_losses(rows.objective, run.value, rows.target[span], rows.weights[span])

    def _joined(self, values: list[Array]) -> Array:
        return self.xp.astype(self.xp.concat(values), self.xp.float64, copy=False)

    def values(self, theta: np.ndarray) -> Array:
        return self._joined([run.value for _, _, run in self._runs(theta)])

    def values_by_fold(self, folds: Sequence[slice], thetas: np.ndarray) -> Array:
        return self._joined([run.value for _, _, run in self._runs(thetas, folds)])

    def loss(self, theta: np.ndarray) -> float:
        losses = (self._losses(span, run)[0][0, :] for _, span, run in self._runs(theta))
        return float(sum(self.xp.sum(loss, dtype=self.xp.float64) for loss in losses))

    def derivatives(self, theta: np.ndarray) -> tuple[Sequence[float], np.ndarray, Array]:
        xp, total, slopes = self.xp, None, []
        for _, span, run in self._runs(theta):
            rows, slope = self._losses(span, run)
            own = xp.concat([xp.sum(rows, axis=1, dtype=xp.float64), run.pullback(slope)])
            total = own if total is None else total + own
            slopes.append(slope)
        sums = to_host(total)
        return sums[:3].tolist(), sums[3:], xp.concat(slopes) if len(slopes) > 1 else slopes[0]

    def gradients_by_fold(
        self, folds: Sequence[slice], theta: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        gradients, values = (
            filled((len(folds), theta.size), 0.0, self._problem.Z, self.xp.float64),
            [],
        )
        for k, span, run in self._runs(theta, folds):
            gradients[k, :] += run.pullback(self._losses(span, run)[1])
            values.append(run.value)
        return to_host(gradients), self._joined(values)

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xp, gram, diagonal = self.xp, 0.0, 0.0
        parts = None if xp is np else list(spans(self._problem.n, self._size // _JACOBIAN_COPIES))
        for _, span, run in self._runs(theta, parts):
            dense, rest = run.curvature(xp.sqrt(self._losses(span, run)[0][2, :]))
            jacobian = xp.concat(dense)
            gram += xp.astype(sum_over_rows(jacobian, jacobian.T), xp.float64, copy=False)
            if rest:
                diagonal += xp.astype(xp.concat(rest), xp.float64, copy=False)
        return to_host(gram), to_host(diagonal) if rest else np.zeros(0)


def _row_bytes(term: Term, Z: Array) -> int:
    """Of the inputs and the dense part of the Jacobian. A design is no larger."""
    return (int(term.prior().dense.sum()) + Z.shape[1]) * namespace(Z).finfo(Z.dtype).bits // 8


def _device_rows(row_bytes: int, memory: int) -> int:
    """As many rows as fit, in whole batches of `sum_over_rows` even when a block is cut up."""
    unit = _JACOBIAN_COPIES * PRODUCT_ROWS
    return unit * max(1, memory // (unit * row_bytes))


def transposed(Z: Array) -> Array:
    """Z.T with contiguous rows."""
    xp = namespace(Z)
    return xp.reshape(xp.reshape(Z.T, (-1,)), Z.shape[::-1]) if Z.shape[1] else Z.T


def transposed_blocks(term: Term, Z: Array) -> Iterator[Array]:
    """Blocks of Z.T, of a size that suits the device and leaves room for the term's gradient."""
    size = _CPU_BLOCK // 2
    if namespace(Z) is not np:
        size = _device_rows(_JACOBIAN_COPIES * _row_bytes(term, Z), within_free(MEMORY, Z))
    return (transposed(Z[span, :]) for span in spans(Z.shape[0], size))
