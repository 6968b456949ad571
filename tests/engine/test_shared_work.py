"""Work that is done once and shared gives what doing it each time would."""

import pickle

import numpy as np
import pytest
from sklearn.preprocessing import PolynomialFeatures

import condrisk as cr
from benchmarks._desk_book import job_text
from condrisk.engine.margin._inputs import MarginInputs, monomials
from condrisk.learners.estimators import _projector
from condrisk.scenarios import _shared_paths
from condrisk.scenarios._scenario import Scenario
from condrisk.scenarios.models import _cached_paths


@pytest.fixture
def job(tmp_path):
    (tmp_path / "desk.toml").write_text(job_text(n_sets=3, paths=50, dates=6))
    return cr.read_job(tmp_path / "desk.toml")


@pytest.fixture
def simulations(monkeypatch):
    calls, draw = [], Scenario._draw
    monkeypatch.setattr(Scenario, "_draw", lambda *args: calls.append(args) or draw(*args))
    return calls


def test_a_job_simulates_once_for_all_its_sets_and_then_lets_the_paths_go(job, simulations):
    size = len(pickle.dumps(job._paths))
    first = job.cube("set_1")
    assert len(pickle.dumps(job._paths)) == size
    job.cube("set_2")
    last = job.cube("set_3")
    assert len(simulations) == 1
    np.testing.assert_array_equal(job.cube("set_1").values, first.values)
    assert len(simulations) == 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(job)).cube("set_3").values, last.values)


def test_paths_that_are_large_for_the_machine_are_not_kept(job, simulations, monkeypatch):
    monkeypatch.setattr(_shared_paths, "machine_memory", lambda: 1000)
    job.cube("set_1")
    job.cube("set_2")
    assert len(simulations) == 2


@pytest.mark.parametrize("room", [1, 256])
def test_a_cube_is_the_sum_of_its_trades_priced_alone(job, room, monkeypatch):
    monkeypatch.setattr(_cached_paths, "_MOST_KEPT", room)
    cube = job.cube("set_2")
    events = {t for trade in job._sets["set_2"].trades for t in trade.event_times(10)}
    times = sorted({round(t, 9) for t in (*events, *cube.times)} - {0})
    paths = job.market.simulate(times, cube.n_paths, random_state=job.seed)
    alone = [sum(trade.value(paths, t) for trade in job._sets["set_2"].trades) for t in cube.times]
    np.testing.assert_allclose(cube.values, alone, atol=1e-9 * cube.values.std())


@pytest.mark.parametrize("learner", [cr.Linear(), cr.Spline(), cr.ELM(20), cr.RBF(20)], ids=repr)
@pytest.mark.parametrize("memory", [0, 1 << 30])
@pytest.mark.parametrize("spread", [0, 1])
def test_a_projector_gives_the_mean_regressors_fit(learner, memory, spread, monkeypatch):
    monkeypatch.setattr(_projector, "MEMORY", memory)
    rng = np.random.default_rng(0)
    X = 5 + spread * rng.standard_normal((2000, 3))
    project = _projector.projector(X, learner, 7)
    for k, unit in ((3, 1e6), (1, 1e-6)):
        targets = unit * (np.sin(X.T[:k]) + rng.standard_normal((k, 2000)) + 100)
        model = cr.MeanRegressor(learner, random_state=7).fit(X, targets.T)
        np.testing.assert_allclose(project(targets), model.predict(X).T, rtol=0, atol=1e-5 * unit)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_monomials_are_in_the_order_that_saved_models_assume(order):
    x = np.random.default_rng(0).standard_normal((9, 4))
    np.testing.assert_allclose(monomials(x, order), PolynomialFeatures(order).fit_transform(x))


@pytest.mark.parametrize("gap", [1, 1e-4, 0])
def test_the_left_over_value_is_the_least_squares_residual_however_alike_the_factors(gap):
    a, b, hidden = np.random.default_rng(0).standard_normal((3, 1, 1000))
    cube = cr.Cube([1], a * b + hidden, {"a": a, "b": a + gap * b})
    inputs = MarginInputs.fit(cube, ("a", "b", "value"), 1).with_residual(cube).of(cube)[0]
    terms = PolynomialFeatures(2).fit_transform(inputs[:, :2])
    residual = inputs[:, 2] - terms @ np.linalg.lstsq(terms, inputs[:, 2])[0]
    held = residual.clip(*np.quantile(residual, [0.01, 0.99]))
    np.testing.assert_allclose(np.sinh(inputs[:, 3]), held / residual.std(), atol=1e-5)
