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
from condrisk.learners.data._dataset import add_each
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Run, Term

_CPU_BLOCK = 4096
_GPU_BLOCK = 1 << 16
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

    groups: np.ndarray | None

    @abstractmethod
    def values(self, theta: np.ndarray) -> np.ndarray:
        """The term on each row, in float64."""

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


def passes_of(term: Term, problem: Regression, memory: int = MEMORY) -> Passes:
    """`memory` is the bytes that may be spent on keeping features between passes."""
    library, spec = library_for(problem.Z), term.spec()
    if library is not None and spec is not None:
        return CompiledPasses(library, spec, problem)
    if library is not None and term.is_basis:
        return BasisPasses(term, problem, memory)
    return ArrayPasses(term, problem, memory)


def evaluate(term: Term, theta: np.ndarray, Z: Array) -> Array:
    """The term on inputs (n, d), in their precision and on their device."""
    library = library_for(Z)
    if library is not None and (spec := term.spec()) is not None:
        return FormKernel(library, Form(spec), Z).values(theta)
    parameters = like(theta, Z)
    values = [term.run(parameters, term.prepare(block)).value for block in transposed_blocks(Z)]
    return namespace(Z).concat(values)


class CompiledPasses(Passes):
    def __init__(self, library: Library, spec: FormSpec, problem: Regression) -> None:
        loss = LossSpec(problem.objective.kind, tuple(vars(problem.objective).values()))
        scored = problem.target, problem.weights, loss
        self._kernel, self.groups = (
            FormKernel(library, Form(spec), problem.Z, scored),
            problem.groups,
        )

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
        self._term, self._problem, self.groups = term, problem, problem.groups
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
    """A block at a time, on any device. Designs are kept if they fit in memory."""

    def __init__(self, term: Term, problem: Regression, memory: int = MEMORY) -> None:
        self.term, self.groups, self.xp = term, problem.groups, namespace(problem.Z)
        self._Z, size = problem.Z, _CPU_BLOCK if self.xp is np else _GPU_BLOCK
        self._blocks = [problem[span] for span in spans(problem.n, size)]
        row_bytes = (int(term.prior().dense.sum()) + problem.d) * problem.bits // 8
        self._room = within_free(memory, problem.Z) // (size * row_bytes)
        self._designs: dict[int, Any] = {}

    def _runs(self, theta: np.ndarray) -> Iterator[tuple[Regression, Run]]:
        parameters = like(theta, self._Z)
        for index, block in enumerate(self._blocks):
            design = self._designs.get(index)
            if design is None:
                design = self.term.prepare(transposed(block.Z))
                if index < self._room:
                    self._designs[index] = design
            yield block, self.term.run(parameters, design)

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = self.xp.concat([run.value for _, run in self._runs(theta)])
        return to_host(values).astype(np.float64)

    def loss(self, theta: np.ndarray) -> float:
        total = 0.0
        for block, run in self._runs(theta):
            loss = block.objective(run.value, block.target)[0] * block.weights
            total += self.xp.sum(loss, dtype=self.xp.float64)
        return float(total)

    def derivatives(self, theta: np.ndarray) -> tuple[Sequence[float], np.ndarray, Array]:
        xp = self.xp
        total = filled((3 + theta.size,), 0.0, self._Z, xp.float64)
        slopes = []
        for block, run in self._runs(theta):
            loss, slope, curvature = block.objective(run.value, block.target)
            slopes.append(slope * block.weights)
            rows = xp.stack([loss * block.weights, slopes[-1] ** 2, curvature * block.weights])
            total[:3] += xp.sum(rows, axis=1, dtype=xp.float64)
            total[3:] += run.pullback(slopes[-1])
        sums = to_host(total)
        return sums[:3].tolist(), sums[3:], xp.concat(slopes)

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xp = self.xp
        gram = diagonal = 0.0
        for block, run in self._runs(theta):
            weights = block.weights * block.objective(run.value, block.target)[2]
            dense, rest = run.curvature(xp.sqrt(weights))
            jacobian = xp.concat(dense)
            gram += xp.astype(jacobian @ jacobian.T, xp.float64)
            if rest:
                diagonal += xp.astype(xp.concat(rest), xp.float64)
        return to_host(gram), to_host(diagonal) if rest else np.zeros(0)


def transposed(Z: Array) -> Array:
    """Z.T with contiguous rows."""
    xp = namespace(Z)
    return xp.reshape(xp.reshape(Z.T, (-1,)), Z.shape[::-1]) if Z.shape[1] else Z.T


def transposed_blocks(Z: Array) -> Iterator[Array]:
    return (transposed(Z[span, :]) for span in spans(Z.shape[0], _CPU_BLOCK // 2))
