"""Train candidates in turn, judge them on held-out rows, stop the poor ones early, and blend."""

import logging
from collections.abc import Sequence

import numpy as np

from condrisk._progress import report
from condrisk.learners._contracts import CandidateScore
from condrisk.learners.forms._objectives import Mean
from condrisk.learners.forms._passes import Passes, passes_of
from condrisk.learners.forms._regression import Regression
from condrisk.learners.selection._blend import Blend
from condrisk.learners.selection._candidates import Candidate, constant, linear
from condrisk.learners.selection._search_state import Search
from condrisk.learners.selection._stacking import Stacking, Trained
from condrisk.learners.solvers._scoring import FittedForm, Scoring

_LOG = logging.getLogger("condrisk")

FEWEST_TO_SEARCH = 100
_HELD_SHARE = 0.2
_SCREEN_ROWS, _SCREEN_SKETCH = 8192, 1536
_SCREEN_ROUNDS = 3
_MOST_ROUNDS = 40
_PATIENCE = 3
_HORIZON = 6  # rounds in which a candidate, at its present pace, must be able to lead
_SCREEN_HORIZON = 5
_MARGIN = 1.0  # and the held-out log-likelihood by which
_WORTH_A_ROUND = 0.004  # held-out log-likelihood, for each degree of freedom
_CHEAP = 200  # parameters


def search(
    problem: Regression,
    candidates: Sequence[Candidate],
    rng: np.random.Generator,
    start: Blend | None = None,
    familiar: frozenset[str] | None = None,
) -> Blend:
    """The best blend of `candidates`, trained on all but the held-out rows.

    A candidate that is in `start` under the same name resumes from there. `familiar` is as in
    `Search`. It runs on the host, wherever the rows are.
    """
    problem = problem.to_host()
    if problem.n < FEWEST_TO_SEARCH or not problem.d:
        simple = linear if isinstance(problem.objective, Mean) and problem.d else constant
        return Blend((simple(Search(problem, rng)),), np.ones(1), problem.d)
    cut = problem.boundary(int(_HELD_SHARE * problem.n))
    if cut > problem.n // 2:  # one group holds most of the rows, so none can be kept whole
        cut = int(_HELD_SHARE * problem.n)
    state = Search(problem[cut : problem.n], rng, familiar)
    flat = state.fits["constant"] = constant(state)
    held, fitted = (
        passes_of(flat.term, p).loss(flat.theta) for p in (problem[:cut], state.problem)
    )
    stacking = Stacking(problem[:cut], Trained(flat, np.full(cut, state.level), held, fitted, 1.0))
    earlier = {form.name: form for form in (start.forms if start else ())}
    results = {"constant": (stacking.loss, 0)}
    for candidate in candidates:
        fit = candidate(state)
        if fit is None:
            continue
        report(fit.name)
        trained, rounds = _train(earlier.get(fit.name, fit), state.problem, stacking)
        state.fits[fit.name] = trained.fit
        results[fit.name] = (trained.held_loss, rounds)
        stacking.offer(trained)
        state.leader = fit.name if stacking.empty else stacking.leader.fit.name
        state.blended = {trained.fit.name for trained in stacking.members}
        _LOG.debug("%s ran %d rounds; %s leads", fit.name, rounds, stacking.leader.fit.name)
    fits = tuple(trained.fit for trained in stacking.members)
    shares = {fit.name: float(share) for fit, share in zip(fits, stacking.shares, strict=True)}
    trials = tuple(
        CandidateScore(
            name, shares.get(name, 0.0), (loss - stacking.loss) / stacking.dispersion, rounds
        )
        for name, (loss, rounds) in results.items()
    )
    return Blend(fits, stacking.shares, problem.d, trials)


def _train(fit: FittedForm, problem: Regression, stacking: Stacking) -> tuple[Trained, int]:
    """Rounds until the held-out loss stalls, or falls too slowly to catch the blend."""
    held_out, screened = passes_of(fit.term, stacking.held), 0
    if not fit.linear:
        fit, screened, hopeful = _screen(fit, problem, held_out, stacking)
        if not hopeful:
            return Trained(fit, np.zeros(0), held_out.loss(fit.theta), np.inf, 0.0), screened
    scoring = Scoring(fit, problem)
    window = 1 if fit.linear else _PATIENCE
    lowest = [np.inf if fit.linear else held_out.loss(fit.theta)]
    for done in range(1, _MOST_ROUNDS + 1):
        scoring.round()
        loss = held_out.loss(scoring.fit.theta)
        unit = min(stacking.dispersion, scoring.dispersion)
        # Near a tie the later fit is better: its penalties have had longer to settle.
        if done == 1 or fit.linear or loss < lowest[-1] + unit:
            best = Trained(
                scoring.fit, np.zeros(0), loss, scoring.totals.loss, scoring.effective_parameters
            )
        lowest.append(min(loss, lowest[-1]))
        if done < 2:
            continue
        # The first round's leap says nothing of what later ones will bring.
        since = max(done - window, 1)
        pace = (lowest[since] - lowest[-1]) / unit / (done - since)
        shortfall = (lowest[-1] - stacking.loss) / unit + _MARGIN
        worthwhile = max(0.5 / window, _WORTH_A_ROUND * scoring.effective_parameters)
        if shortfall > _HORIZON * pace or (pace < worthwhile and done > window):
            break
    return best._replace(values=held_out.values(best.fit.theta)), screened + done


def _screen(
    fit: FittedForm, problem: Regression, held_out: Passes, stacking: Stacking
) -> tuple[FittedForm, int, bool]:
    """A few rounds on a few rows: the fit, their number, and whether it could still be of use."""
    size = fit.term.size
    head = problem[: min(problem.n, max(_SCREEN_ROWS, 20 * size))]
    scoring, deficit = (
        Scoring(fit, head, sketch=max(_SCREEN_SKETCH, 2 * fit.prior.dense.sum())),
        np.inf,
    )
    # More rows and learned penalties could still remove this much overfitting.
    allowance = 20 + size * stacking.held.n / head.n
    for done in range(1, _SCREEN_ROUNDS + 1):
        scoring.round(learn=False)
        before, deficit = (
            deficit,
            (held_out.loss(scoring.fit.theta) - stacking.loss) / stacking.dispersion,
        )
        reach = _SCREEN_HORIZON * max(before - deficit, 0)
        if not deficit <= allowance + reach * (1 + _SCREEN_ROUNDS - done):
            return scoring.fit, done, False
    # A large form that has stalled behind the blend must show something that the blend lacks.
    hopeful = (
        size - problem.d < _CHEAP
        or deficit < reach
        or stacking.evidence(held_out.values(scoring.fit.theta)) > 1
    )
    return scoring.fit, done, hopeful
