"""Passes of a term over rows: by the compiled kernel where it can run, and else by arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from condrisk._backend import Array, like, namespace, spans, to_host
from condrisk.kernels._forms import Form, FormKernel, LossSpec
from condrisk.kernels._library import library_for
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._terms import Affine, Run, Term
from condrisk.learners.features._inplace import filled

_CPU_BLOCK = 4096
_GPU_BLOCK = 1 << 16
_KEPT_CELLS = 1 << 27


@dataclass(frozen=True)
class Totals:
    """Sums over the rows: the loss, its gradient, and its squared slopes and curvature in f."""

    loss: float
    gradient: np.ndarray
    noise: float
    curvature: float
    slopes: Array
    groups: np.ndarray | None

    @cached_property
    def dispersion(self) -> float:
        """The slopes' variance over the curvature: the loss divided by it is a log-likelihood."""
        if self.groups is None:
            return self.noise / self.curvature
        # A group's rows share noise, so it counts once.
        return float(np.sum(np.bincount(self.groups, to_host(self.slopes)) ** 2)) / self.curvature


class Passes(Protocol):
    def values(self, theta: np.ndarray) -> np.ndarray:
        """The term on each row, in float64."""

    def loss(self, theta: np.ndarray) -> float: ...

    def totals(self, theta: np.ndarray) -> Totals: ...

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton matrix's dense and diagonal parts."""


def passes_of(term: Term, problem: Problem) -> Passes:
    library, spec = library_for(problem.Z), term.spec()
    if library is None:
        return ArrayPasses(term, problem)
    if spec is None and term.is_basis and problem.n * term.size <= _KEPT_CELLS:
        problem, spec = replace(problem, Z=_features(term, problem.Z)), Affine(term.size - 1).spec()
    if spec is None:
        return ArrayPasses(term, problem)
    loss = LossSpec(problem.objective.kind, tuple(vars(problem.objective).values()))
    kernel = FormKernel(library, Form(spec), problem.Z, (problem.target, problem.weights, loss))
    return CompiledPasses(kernel, problem.groups)


def evaluate(term: Term, theta: np.ndarray, Z: Array) -> Array:
    """The term on inputs (n, d), in their precision and on their device."""
    library = library_for(Z)
    if library is not None and (spec := term.spec()) is not None:
        return FormKernel(library, Form(spec), Z).values(theta)
    parameters = like(theta, Z)
    values = [term.run(parameters, term.prepare(block)).value for block in transposed_blocks(Z)]
    return namespace(Z).concat(values)


def _features(term: Term, Z: np.ndarray) -> np.ndarray:
    features = np.empty((len(Z), term.size - 1), Z.dtype)
    for span in spans(len(Z), _CPU_BLOCK):
        features[span] = term.prepare(transposed(Z[span]))[1].T
    return features


@dataclass(frozen=True)
class CompiledPasses:
    kernel: FormKernel
    groups: np.ndarray | None

    def values(self, theta: np.ndarray) -> np.ndarray:
        return self.kernel.values(theta).astype(np.float64, copy=False)

    def loss(self, theta: np.ndarray) -> float:
        return self.kernel.loss(theta)

    def totals(self, theta: np.ndarray) -> Totals:
        (loss, noise, curvature), gradient, slopes = self.kernel.totals(theta)
        return Totals(loss, gradient, noise, curvature, slopes, self.groups)

    def curvature(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.kernel.curvature(theta)


class ArrayPasses:
    """A block at a time, on any device. Designs are kept if they fit in memory."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.term, self.problem, self.xp = term, problem, namespace(problem.Z)
        size = _CPU_BLOCK if self.xp is np else _GPU_BLOCK
        self._blocks = [problem[span] for span in spans(problem.n, size)]
        self._room = _KEPT_CELLS // (size * (int(term.prior().dense.sum()) + problem.d))
        self._designs: dict[int, Any] = {}

    def _runs(self, theta: np.ndarray) -> Iterator[tuple[Problem, Run]]:
        parameters = like(theta, self.problem.Z)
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

    def totals(self, theta: np.ndarray) -> Totals:
        xp = self.xp
        total = filled((3 + theta.size,), 0.0, self.problem.Z, xp.float64)
        slopes = []
        for block, run in self._runs(theta):
            loss, slope, curvature = block.objective(run.value, block.target)
            slopes.append(slope * block.weights)
            rows = xp.stack([loss * block.weights, slopes[-1] ** 2, curvature * block.weights])
            total[:3] += xp.sum(rows, axis=1, dtype=xp.float64)
            total[3:] += run.pullback(slopes[-1])
        sums = to_host(total)
        return Totals(sums[0], sums[3:], sums[1], sums[2], xp.concat(slopes), self.problem.groups)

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
