"""Run candidates against held-out rows, stop the poor ones early, and blend the rest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array
from condrisk._progress import report
from condrisk.learners._contracts import Surface, Trial
from condrisk.learners.adaptive._candidates import Candidate, Field, constant, linear
from condrisk.learners.adaptive._objectives import Mean
from condrisk.learners.adaptive._passes import Passes, passes_of
from condrisk.learners.adaptive._problem import Problem
from condrisk.learners.adaptive._scoring import Fit, Scoring
from condrisk.learners.adaptive._table import Entry, Table

_LOG = logging.getLogger("condrisk")

FEWEST_TO_RACE = 100
_HELD_SHARE = 0.2
_MOST_HELD = 40_000
_MOST_TRAINED = 120_000
_HEAT_ROWS, _HEAT_SKETCH = 8192, 1536
_HEAT_ROUNDS = 3
_MOST_ROUNDS = 40
_PATIENCE = 3
_HORIZON = 6  # rounds in which a candidate, at its present pace, must be able to lead
_HEAT_HORIZON = 5
_MARGIN = 1.0  # and the held-out log-likelihood by which
_WORTH_A_ROUND = 0.004  # held-out log-likelihood, for each degree of freedom
_CHEAP = 200  # parameters
_SETTLED = 5.0  # in units of log-likelihood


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


def race(
    problem: Problem,
    candidates: Sequence[Candidate],
    rng: np.random.Generator,
    start: Blend | None = None,
    familiar: frozenset[str] | None = None,
) -> Blend:
    """The best blend of `candidates`, trained on all but the held-out rows.

    A candidate that is in `start` under the same name resumes from there. `familiar` is as in
    `Field`.
    """
    if problem.n < FEWEST_TO_RACE or not problem.d:
        simple = linear if isinstance(problem.objective, Mean) and problem.d else constant
        return Blend((simple(Field(problem, rng)),), np.ones(1), problem.d)
    cut = problem.boundary(min(int(_HELD_SHARE * problem.n), _MOST_HELD))
    if cut > problem.n // 2:  # one group holds most of the rows, so none can be kept whole
        cut = int(_HELD_SHARE * problem.n)
    field = Field(problem[cut : min(problem.n, cut + _MOST_TRAINED)], rng, familiar)
    flat = field.fits["constant"] = constant(field)
    held, trained = (
        passes_of(flat.term, p).loss(flat.theta) for p in (problem[:cut], field.problem)
    )
    table = Table(problem[:cut], Entry(flat, np.full(cut, field.level), held, trained, 1.0))
    earlier = {p.name: p for p in (start.parts if start else ()) if isinstance(p, Fit)}
    results = {"constant": (table.loss, 0)}
    for candidate in candidates:
        fit = candidate(field)
        if fit is None:
            continue
        report(fit.name)
        entry, rounds = _train(earlier.get(fit.name, fit), field.problem, table)
        field.fits[fit.name] = entry.fit
        results[fit.name] = (entry.held_loss, rounds)
        table.offer(entry)
        field.leader = fit.name if table.empty else table.leader.fit.name
        field.blended = {entry.fit.name for entry in table.entries}
        _LOG.debug("%s ran %d rounds; %s leads", fit.name, rounds, table.leader.fit.name)
    fits = tuple(entry.fit for entry in table.entries)
    shares = {fit.name: float(share) for fit, share in zip(fits, table.shares, strict=True)}
    trials = tuple(
        Trial(name, shares.get(name, 0.0), (loss - table.loss) / table.dispersion, rounds)
        for name, (loss, rounds) in results.items()
    )
    return Blend(fits, table.shares, problem.d, trials)


def _train(fit: Fit, problem: Problem, table: Table) -> tuple[Entry, int]:
    """Rounds until the held-out loss stalls, or falls too slowly to catch the blend."""
    judge, heat = passes_of(fit.term, table.held), 0
    if fit.prior.curved.any():
        fit, heat, hopeful = _heat(fit, problem, judge, table)
        if not hopeful:
            return Entry(fit, np.zeros(0), judge.loss(fit.theta), np.inf, 0.0), heat
    scoring = Scoring(fit, problem)
    window = 1 if scoring.linear else _PATIENCE
    lowest = [np.inf if scoring.linear else judge.loss(fit.theta)]
    for done in range(1, _MOST_ROUNDS + 1):
        scoring.round()
        loss = judge.loss(scoring.fit.theta)
        unit = min(table.dispersion, scoring.dispersion)
        # Near a tie the later fit is better: its penalties have had longer to settle.
        if done == 1 or scoring.linear or loss < lowest[-1] + unit:
            best = Entry(scoring.fit, np.zeros(0), loss, scoring.totals.loss, scoring.freedom)
        lowest.append(min(loss, lowest[-1]))
        if done < 2:
            continue
        # The first round's leap says nothing of what later ones will bring.
        since = max(done - window, 1)
        pace = (lowest[since] - lowest[-1]) / unit / (done - since)
        shortfall = (lowest[-1] - table.loss) / unit + _MARGIN
        worthwhile = max(0.5 / window, _WORTH_A_ROUND * scoring.freedom)
        if shortfall > _HORIZON * pace or (pace < worthwhile and done > window):
            break
    return best._replace(values=judge.values(best.fit.theta)), heat + done


def _heat(fit: Fit, problem: Problem, judge: Passes, table: Table) -> tuple[Fit, int, bool]:
    """A few rounds on a few rows: the fit, their number, and whether it could still be of use."""
    size = fit.term.size
    head = problem[: min(problem.n, max(_HEAT_ROWS, 20 * size))]
    scoring, deficit = Scoring(fit, head, max(_HEAT_SKETCH, 2 * fit.prior.dense.sum())), np.inf
    # More rows and learned penalties could still remove this much overfitting.
    allowance = 20 + size * table.held.n / head.n
    for done in range(1, _HEAT_ROUNDS + 1):
        scoring.round(learn=False)
        before, deficit = deficit, (judge.loss(scoring.fit.theta) - table.loss) / table.dispersion
        reach = _HEAT_HORIZON * max(before - deficit, 0)
        if not deficit <= allowance + reach * (1 + _HEAT_ROUNDS - done):
            return scoring.fit, done, False
    # A large form that has stalled behind the blend must show something that the blend lacks.
    hopeful = (
        size < _CHEAP or deficit < reach or table.evidence(judge.values(scoring.fit.theta)) > 1
    )
    return scoring.fit, done, hopeful


def polish(problem: Problem, blend: Blend, rounds: int = 4) -> tuple[Blend, np.ndarray]:
    """The blend with its parts refitted on every row, and its out-of-fold predictions."""
    fits, predictions = [], np.zeros(problem.n)
    report("refitting on every row")
    for share, fit in zip(blend.shares, blend.parts, strict=True):
        assert isinstance(fit, Fit)
        scoring = Scoring(fit, problem)
        # Without a race there was no training yet, and the rows are few.
        for _ in range(rounds if blend.trials else 8):
            scoring.round()
            if scoring.gain < _SETTLED and blend.trials:
                break
        fits.append(scoring.fit)
        # A constant's error is too small to matter, and leaving it in keeps ties tied.
        predictions += share * (scoring.fit.theta[0] if blend.constant else scoring.out_of_fold())
    return replace(blend, parts=tuple(fits)), predictions
