"""Exact steps of a linear stochastic differential equation."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import expm


@dataclass(frozen=True)
class GaussianTransition:
    """z' = transition z + offset + noise of this covariance."""

    transition: np.ndarray
    offset: np.ndarray
    covariance: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        """R with R R' = covariance, which may be singular.

        The symmetric root of the correlations is unique, so that a seed gives the same paths
        whichever eigenvectors LAPACK returns.
        """
        deviations = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        scale = np.where(deviations > 0, deviations, 1)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        roots = np.sqrt(np.where(values > 1e-13, values, 0))
        return deviations[:, None] * (vectors * roots) @ vectors.T


@dataclass(frozen=True)
class LinearSDE:
    """dz = (feedback z + drift) dt + dM, where M has covariance `diffusion` per year."""

    feedback: np.ndarray
    drift: np.ndarray
    diffusion: np.ndarray
    _steps: dict[float, GaussianTransition] = field(default_factory=dict, repr=False)
    _bridges: dict[tuple[float, float], tuple[GaussianTransition, np.ndarray]] = field(
        default_factory=dict, repr=False
    )

    def step(self, dt: float) -> GaussianTransition:
        dt = round(dt, 12)
        if dt not in self._steps:
            self._steps[dt] = self._solve(dt)
        return self._steps[dt]

    def bridge(self, before: float, after: float) -> tuple[GaussianTransition, np.ndarray]:
        """The law of z, given its values so long before and after.

        It is a transition from the earlier value, plus a matrix times the later one.
        """
        key = round(before, 12), round(after, 12)
        if key not in self._bridges:
            self._bridges[key] = self._conditioned(*map(self.step, key))
        return self._bridges[key]

    def _conditioned(
        self, first: GaussianTransition, second: GaussianTransition
    ) -> tuple[GaussianTransition, np.ndarray]:
        onward = second.transition
        whole = onward @ first.covariance @ onward.T + second.covariance
        deviations = np.sqrt(np.maximum(np.diag(whole), 0))
        scale = np.outer(*[np.where(deviations > 0, deviations, 1)] * 2)
        inverse = np.linalg.pinv(whole / scale, 1e-10, hermitian=True) / scale
        pull = first.covariance @ onward.T @ inverse
        kept = np.eye(len(pull)) - pull @ onward
        # Joseph's form, which rounding cannot make indefinite.
        covariance = kept @ first.covariance @ kept.T + pull @ second.covariance @ pull.T
        offset = kept @ first.offset - pull @ second.offset
        return GaussianTransition(kept @ first.transition, offset, covariance), pull

    def _solve(self, dt: float) -> GaussianTransition:
        """Van Loan, "Computing Integrals Involving the Matrix Exponential".

        His block matrix grows as exp(mean reversion x dt), so a short step is doubled instead.
        """
        n = len(self.drift)
        doublings = math.ceil(math.log2(max(1.0, dt * np.abs(self.feedback).max())))
        short = dt / 2**doublings
        blocks = np.block([[-self.feedback, self.diffusion], [np.zeros((n, n)), self.feedback.T]])
        solved = expm(short * blocks)
        transition = solved[n:, n:].T
        covariance = transition @ solved[:n, n:]
        affine = np.block([[self.feedback, self.drift[:, None]], [np.zeros((1, n + 1))]])
        offset = expm(short * affine)[:n, n]
        for _ in range(doublings):
            covariance = covariance + transition @ covariance @ transition.T
            offset = offset + transition @ offset
            transition = transition @ transition
        moving = np.abs(self.feedback) @ np.diag(self.diffusion) + np.diag(self.diffusion) > 0
        # A pickle would make a view contiguous, and so change how its products round.
        return GaussianTransition(
            np.ascontiguousarray(transition), offset, covariance * np.outer(moving, moving)
        )
