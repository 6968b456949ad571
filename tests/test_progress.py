"""Progress is shown only when asked for, names nested steps, and changes nothing else."""

import io
import sys
import threading

import numpy as np
import pytest

import condrisk as cr
from condrisk import _progress
from condrisk._progress import report, showing, shown, within

TERMS = cr.Terms(counterparty_hazard=0.02, margin_spread=0.01, hurdle_rate=0.1)
MARKET, SWAP = cr.Market({"EUR": cr.HullWhite(0.02, 0.03, 0.01)}), cr.Swap("EUR", 0.02, 3)


@pytest.fixture
def steps(monkeypatch):
    """Every step that reaches a display, however briefly."""
    seen = []

    def note(display, name, value):
        seen.extend([value] * (name == "step"))
        object.__setattr__(display, name, value)

    monkeypatch.setattr(_progress._Display, "__setattr__", note)
    return seen


def sample():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 2))
    return X, X[:, 0] + rng.standard_normal(600)


def cube():
    rng = np.random.default_rng(0)
    rate = np.cumsum(rng.standard_normal((4, 500)), axis=0)
    later = rate + 0.2 * rng.standard_normal(rate.shape)
    return cr.Cube(np.arange(1, 5) / 4, rate, {"rate": rate}, close_out=later)


def nested(progress):
    simulation = cr.NestedSimulation(
        lambda n, rng: rng.standard_normal((n, 1)),
        lambda states, rng: rng.normal(states[:, 0]),
        0,
        batch=100,
        progress=progress,
    )
    return simulation.fit(cr.MeanRegressor(cr.Linear()), 300).predict([[1.0]])


def learned_values(progress):
    paths, linear = cube(), cr.MeanRegressor(cr.Linear())
    given = paths.times, paths.factors, paths.values
    return cr.learn_values(*given, estimator=linear, progress=progress).cube.values


def fitted(kind, **settings):
    X, y = sample()
    return lambda progress: kind(**settings, random_state=0, progress=progress).fit(X, y).predict(X)


def polynomial(progress=False):
    return cr.DynamicMargin(method="polynomial", progress=progress)


JOBS = {
    "Fitting 600 rows > epoch 2 of": fitted(cr.MeanRegressor, learner=cr.MLP(hidden=(4,))),
    "Fitting 600": fitted(cr.QuantileRegressor, learner=cr.Linear()),
    "Fitting 600 rows": fitted(cr.RiskRegressor, learner=cr.Linear()),
    "Margin received": lambda progress: polynomial(progress).fit(cube()).predict(cube()),
    "Adjustments > date 1 of 4": lambda progress: (
        cr.xva(cube(), TERMS, margin=polynomial(), progress=progress).kva
    ),
    "Valuing A (1 of 1) > Margin received": lambda progress: (
        cr.xva_book({"A": cube()}, TERMS, margin=polynomial(), progress=progress).results["A"].mva
    ),
    "Simulating > pricing at 1.00 years": lambda progress: (
        cr.simulate_cube(MARKET, [SWAP], [1], 9, random_state=0, progress=progress).values
    ),
    "Simulating > inner draws, 300 of 300 states": nested,
    "Learning values > date 1 of 4 > Fitting": learned_values,
}


@pytest.mark.parametrize("expected", JOBS)
def test_a_job_shows_its_steps_only_if_asked_and_gives_the_same_result(expected, steps, capsys):
    silent = JOBS[expected](False)
    assert (steps, *capsys.readouterr()) == ([], "", "")
    np.testing.assert_array_equal(JOBS[expected](True), silent)
    out, err = capsys.readouterr()
    assert any(step.startswith(expected) for step in steps)
    assert out == ""
    assert expected.split(" > ")[0] in err


@pytest.mark.parametrize("job", JOBS)
def test_progress_must_be_a_flag(job):
    with pytest.raises(cr.InputError, match="progress must be True or False; got 'yes'"):
        JOBS[job]("yes")


def test_a_log_gets_outermost_steps_at_once_and_inner_ones_only_as_time_passes(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_SECONDS_BETWEEN_LINES", 3600)
    with showing(np.True_):
        with within("set\x1b[2J"), showing(True):
            report("candidate")
        report("done")
    report("unwatched")
    assert capsys.readouterr().err == "set [2J\ndone\n"


@pytest.mark.parametrize("terminal", [False, True])
def test_the_current_step_is_written_while_the_job_is_busy(terminal, monkeypatch):
    written = threading.Event()

    class Stream(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            if "set > [bold]candidate" in text:
                written.set()
            return super().write(text)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(sys, "stderr", Stream())
    with shown(outermost=False), within("set"):
        report("[bold]candidate")
        assert written.wait(60)


def test_another_thread_is_not_shown_and_an_error_ends_the_display(steps):
    before = set(threading.enumerate())

    def job():
        with showing(True), within("mine"):
            other = threading.Thread(target=report, args=["theirs"])
            other.start()
            other.join()
            raise KeyError

    with pytest.raises(KeyError):
        job()
    report("later")
    assert set(steps) == {"", "mine"}
    assert set(threading.enumerate()) <= before


def test_progress_is_no_part_of_a_checkpoint_or_a_saved_model(tmp_path):
    for progress in (False, True):
        book = cr.xva_book({"A": cube()}, TERMS, margin=polynomial(progress), checkpoint=tmp_path)
    assert book.resumed == ("A",)
    cr.save(polynomial(True).fit(cube()), tmp_path / "margin.condrisk")
    assert cr.load(tmp_path / "margin.condrisk").progress is False
