"""Run candidates against held-out rows, stop the poor ones early, and blend the rest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from condrisk._backend import Array, to_host
from condrisk.learners._contracts import Surface, Trial
from condrisk.learners.adaptive._candidates import Candidate, Field, constant, linear
from condrisk.learners.adaptive._objectives import Mean
from condrisk.learners.adaptive._problem import Passes, Problem
from condrisk.learners.adaptive._scoring import Fit, Scoring

_LOG = logging.getLogger("condrisk")

FEWEST_TO_RACE = 100
_HELD_SHARE = 0.2
_MOST_HELD = 40_000
_MOST_TRAINED = 120_000
_MOST_ROUNDS = 40
_WARM_UP = 3
_PATIENCE = 3
_ADMISSION = 1.5  # held-out log-likelihood that a further candidate must add
_LEAST_SHARE = 0.04


@dataclass(frozen=True)
class Blend:
    """`shift` plus a weighted mean of functions of `inputs` columns, and the trials behind it."""

    parts: tuple[Surface, ...]
    shares: np.ndarray
    inputs: int
    trials: tuple[Trial, ...] = ()
    shift: float = 0.0

    def __call__(self, Z: Array) -> Array:
        pairs = zip(self.shares, self.parts, strict=True)
        return sum((float(share) * part(Z) for share, part in pairs), self.shift)

    def gradient(self, Z: Array) -> Array:
        pairs = zip(self.shares, self.parts, strict=True)
        return sum(float(share) * part.gradient(Z) for share, part in pairs)

    @property
    def constant(self) -> bool:
        return all(isinstance(part, Fit) and part.term.size == 1 for part in self.parts)


class _Table:
    """The candidates admitted so far, and their best mix on the held-out rows."""

    def __init__(self, held: Problem, first: Fit) -> None:
        self.held, self.fits, self.shares = held, [first], np.ones(1)
        self.values = Passes(first.term, held).values(first.theta)[None, :]
        self._settle()

    def _settle(self) -> None:
        f = self.shares @ self.values
        self.loss, slope = self.held.loss(f)
        curvature = self.held.objective(f, to_host(self.held.target))[2]
        total = np.sum(to_host(self.held.weights) * curvature)
        self.dispersion = max(float(slope @ slope / total), 1e-14)

    def _mix(self, values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The shares of lowest loss, and the log-likelihood that they add."""
        # SLSQP needs a curvature near 1, whatever the number of rows and the noise.
        spread = np.sum((values - self.shares @ self.values) ** 2, axis=1)
        unit = max(float(spread[-1]), self.dispersion)

        def height(shares: np.ndarray) -> tuple[float, np.ndarray]:
            loss, slope = self.held.loss(shares @ values)
            return (loss - self.loss) / unit, values @ slope / unit

        simplex = {"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like}
        found = minimize(
            height,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * start.size,
            constraints=simplex,
            options={"ftol": 0.01 * self.dispersion / unit, "maxiter": 30},
        )
        shares = np.where(found.x < _LEAST_SHARE, 0.0, found.x)
        shares /= shares.sum()
        return shares, -height(shares)[0] * unit / self.dispersion

    def offer(self, fit: Fit, values: np.ndarray) -> None:
        stacked = np.vstack([self.values, values])
        shares, gain = self._mix(stacked, np.append(self.shares, 0.0))
        if gain > _ADMISSION:
            self.fits = [f for f, share in zip([*self.fits, fit], shares, strict=True) if share]
            self.values, self.shares = stacked[shares > 0], shares[shares > 0]
            self._settle()

    @property
    def leader(self) -> str:
        return self.fits[int(np.argmax(self.shares))].name


def race(
    problem: Problem,
    candidates: Sequence[Candidate],
    rng: np.random.Generator,
    start: Blend | None = None,
) -> Blend:
    """The best blend of `candidates`, trained on all but the held-out rows.

    A candidate that is in `start` under the same name resumes from there.
    """
    if problem.n < FEWEST_TO_RACE or not problem.d:
        field = Field(problem, rng)
        simple = linear if isinstance(problem.objective, Mean) and problem.d else constant
        return Blend((simple(field),), np.ones(1), problem.d)
    cut = problem.boundary(min(int(_HELD_SHARE * problem.n), _MOST_HELD))
    if cut > problem.n // 2:  # one group holds most of the rows, so none can be kept whole
        cut = int(_HELD_SHARE * problem.n)
    field = Field(problem[cut : min(problem.n, cut + _MOST_TRAINED)], rng)
    field.fits["constant"] = constant(field)
    table = _Table(problem[:cut], field.fits["constant"])
    earlier = {p.name: p for p in (start.parts if start else ()) if isinstance(p, Fit)}
    results = {"constant": (table.loss, 0)}
    for candidate in candidates:
        fit = candidate(field)
        if fit is None:
            continue
        import time

        t0 = time.process_time()
        fit, values, rounds = _train(earlier.get(fit.name, fit), field.problem, table)
        field.fits[fit.name] = fit
        results[fit.name] = (table.held.loss(values)[0], rounds)
        before = (table.loss, table.dispersion)
        table.offer(fit, values)
        field.leader = table.leader if table.leader != "constant" else fit.name
        _LOG.debug(
            "%s: %d rounds %.2fs, vs %.1f; %s",
            fit.name,
            rounds,
            time.process_time() - t0,
            (results[fit.name][0] - before[0]) / table.dispersion,
            dict(zip([f.name for f in table.fits], table.shares.round(2).tolist())),
        )
    shares = {fit.name: float(share) for fit, share in zip(table.fits, table.shares, strict=True)}
    trials = tuple(
        Trial(name, shares.get(name, 0.0), (loss - table.loss) / table.dispersion, rounds)
        for name, (loss, rounds) in results.items()
    )
    return Blend(tuple(table.fits), table.shares, problem.d, trials)


def _train(fit: Fit, problem: Problem, table: _Table) -> tuple[Fit, np.ndarray, int]:
    """Rounds until the held-out loss stalls, or falls too slowly to catch the blend."""
    scoring, judge = Scoring(fit, problem), Passes(fit.term, table.held)
    best = fit, judge.values(fit.theta)
    lowest = [table.held.loss(best[1])[0]]
    warm_up = 0 if scoring.linear else _WARM_UP
    for done in range(1, _MOST_ROUNDS + 1):
        scoring.round(learn=done > warm_up)
        values = judge.values(scoring.fit.theta)
        loss = table.held.loss(values)[0]
        unit = min(table.dispersion, scoring.dispersion)
        # Near a tie the later fit is better: its penalties have had longer to settle.
        if loss < lowest[-1] + unit or scoring.linear or done <= warm_up + 1:
            best = scoring.fit, values
        lowest.append(loss if done <= warm_up + 1 else min(loss, lowest[-1]))
        _LOG.log(
            5,
            "   %d held %.1f gain %.1f df %.0f damp %.1e",
            done,
            (loss - table.loss) / unit,
            scoring.gain,
            scoring.freedom,
            scoring.fit.damping,
        )
        window = 1 if scoring.linear else _PATIENCE
        if done < 3 or done <= warm_up + window:
            continue
        progress = (lowest[-1 - window] - lowest[-1]) / unit
        deficit = (lowest[-1] - table.loss) / unit
        if progress < max(0.5, deficit / 4):
            break
    return *best, done


def polish(
    problem: Problem, blend: Blend, rounds: int = 2, *, learn: bool = True
) -> tuple[Blend, np.ndarray]:
    """The blend with its parts refitted on every row, and its out-of-fold predictions."""
    fits, predictions = [], np.zeros(problem.n)
    for share, fit in zip(blend.shares, blend.parts, strict=True):
        assert isinstance(fit, Fit)
        scoring = Scoring(fit, problem)
        for _ in range(rounds if blend.trials else 4 * rounds):
            scoring.round(learn)
        fits.append(scoring.fit)
        # A constant's error is too small to matter, and leaving it in keeps ties tied.
        predictions += share * (scoring.fit.theta[0] if blend.constant else scoring.out_of_fold())
    return replace(blend, parts=tuple(fits)), predictions
