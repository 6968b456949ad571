"""A weighted mean of fitted functions, and its predictions out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from condrisk._backend import Array, namespace, to_host
from condrisk.learners._contracts import CandidateScore, Surface
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._regression import Regression
from condrisk.learners.solvers._scoring import FittedForm, Scoring

FOLDS = 10
NUDGE = 0.01


@dataclass(frozen=True)
class Blend:
    """`shift` plus a weighted mean of functions of `inputs` columns, and the trials behind it."""

    parts: tuple[Surface, ...]
    shares: np.ndarray
    inputs: int
    trials: tuple[CandidateScore, ...] = ()
    shift: float = 0.0

    @classmethod
    def flat(cls, level: float, inputs: int) -> "Blend":
        return cls((FittedForm.constant(level),), np.ones(1), inputs)

    def __call__(self, Z: Array) -> Array:
        pairs = zip(self.shares, self.parts, strict=True)
        return sum((float(share) * part(Z) for share, part in pairs), self.shift)

    def gradient(self, Z: Array) -> Array:
        pairs = zip(self.shares, self.parts, strict=True)
        return sum(float(share) * part.gradient(Z) for share, part in pairs)

    @property
    def forms(self) -> tuple[FittedForm, ...]:
        """The parts that Fisher scoring can fit: all, or none if they are an MLP's nets."""
        return tuple(part for part in self.parts if isinstance(part, FittedForm))

    @property
    def constant(self) -> bool:
        return all(isinstance(part, FittedForm) and part.term.size == 1 for part in self.parts)


@dataclass(frozen=True)
class CrossFit:
    """A blend that can predict each training row as if that row's fold had been left out.

    Residuals in the sample are too narrow, so every later stage is given these.

    Attributes
    ----------
    blend : Blend
    moves : tuple of ndarray of shape (folds, parameters)
        How each part's parameters would move without each fold. Empty if there are no folds.
    extent : (float, float, float), optional
        The least and the greatest of the blend's values on the rows, and the largest target.
    part_to_a_fold : bool
        Whether each part was itself trained without one fold, as an MLP's nets are.
    """

    blend: Blend
    moves: tuple[np.ndarray, ...] = ()
    extent: tuple[float, float, float] | None = None
    part_to_a_fold: bool = False

    @classmethod
    def of(cls, blend: Blend, scorings: Sequence[Scoring], data: Dataset[Regression]) -> "CrossFit":
        """`blend` with the forms that `scorings` have reached on `data`. It makes one pass.

        Leaving out a fold moves the parameters by one Newton step along that fold's gradient.
        """
        blend = replace(blend, parts=tuple(scoring.fit for scoring in scorings) or blend.parts)
        gradients, counts, extent = data.total(partial(_by_fold, blend), _add)
        moves = []
        for scoring, own in zip(scorings, gradients, strict=True):
            kept = max(1 - 1 / np.count_nonzero(counts), 0.5)
            inverse = scoring.preconditioner(scoring.stiffened(), kept)
            pulls = own - np.outer(counts / counts.sum(), own.sum(axis=0))
            moves.append(np.array([inverse(pull / scoring.dispersion) for pull in pulls]))
        forms = (
            replace(form, fold_moves=own) for form, own in zip(blend.forms, moves, strict=True)
        )
        fit = cls.kept_in(replace(blend, parts=tuple(forms) or blend.parts))
        return replace(fit, extent=(-extent[0], extent[1], extent[2]), part_to_a_fold=not moves)

    @classmethod
    def kept_in(cls, blend: Blend) -> "CrossFit":
        """By the moves that the blend's forms hold."""
        moves = tuple(form.fold_moves for form in blend.forms if form.fold_moves is not None)
        # A constant's error is too small to matter, and leaving it in keeps ties tied.
        return cls(blend, () if blend.constant else moves)

    def values(self, problem: Regression) -> np.ndarray:
        """Out of fold, on rows of the fit's dataset; without the blend's shift."""
        blend, folds = self.blend, problem.folds(FOLDS)
        if self.part_to_a_fold:
            values = np.zeros(problem.n)
            for k, fold in problem.folds(len(blend.parts)).items():
                values[fold] = _on(blend.parts[k], problem[fold])
            return values
        if not self.moves or not folds:
            return _on(replace(blend, shift=0.0), problem)
        each = zip(blend.shares.tolist(), blend.forms, self.moves, strict=True)
        return to_host(
            sum(share * _moved(form, moves, problem, folds) for share, form, moves in each)
        )


def _moved(
    form: FittedForm, moves: np.ndarray, problem: Regression, folds: dict[int, slice]
) -> Array:
    """The form on each fold's rows, after that fold's move."""
    passes, rows, moves = passes_of(form.term, problem), list(folds.values()), moves[list(folds)]
    if form.linear:
        return passes.values_by_fold(rows, form.theta + moves)
    # To first order, since a whole step can take a net anywhere.
    here = passes.values(form.theta)
    return here + (passes.values_by_fold(rows, form.theta + NUDGE * moves) - here) / NUDGE


def _on(surface: Surface, problem: Regression) -> np.ndarray:
    if not problem.n:
        return np.zeros(0)
    return to_host(surface(problem.Z))[:, 0].astype(np.float64)


def _by_fold(blend: Blend, problem: Regression) -> tuple:
    """Each form's gradient on each fold, the folds' sizes, and maxima that give the extent."""
    forms, folds = blend.forms, problem.folds(FOLDS)
    gradients, counts = [np.zeros((FOLDS, form.theta.size)) for form in forms], np.zeros(FOLDS)
    if not problem.n:
        return gradients, counts, [-np.inf] * 3
    counts[list(folds)] = [fold.stop - fold.start for fold in folds.values()]
    values: Array = 0.0 if forms else _on(replace(blend, shift=0.0), problem)
    for share, form, own in zip(blend.shares.tolist(), forms, gradients, strict=False):
        passes = passes_of(form.term, problem)
        own[list(folds)], part = passes.gradients_by_fold(list(folds.values()), form.theta)
        values = values + share * part
    xp = namespace(values)
    least, most = to_host(xp.stack([xp.min(values), xp.max(values)])).tolist()
    return gradients, counts, [-least, most, float(np.abs(problem.y).max())]


def _add(first: tuple, second: tuple) -> tuple:
    gradients = [a + b for a, b in zip(first[0], second[0], strict=True)]
    return gradients, first[1] + second[1], list(map(max, first[2], second[2]))
