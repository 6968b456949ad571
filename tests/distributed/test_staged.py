"""The staged method on Dask collections is the one on one machine."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import condrisk as cr
from condrisk.learners.methods._degenerate import Atoms
from tests.distributed.paths import (
    POINTS,
    UNEVEN,
    N,
    X,
    here,
    location,
    scale,
    split,
    true_es,
    true_var,
    y,
)

draw = np.random.default_rng(1)
chance, noise = draw.random(N), draw.standard_normal(N)
jumps = noise + 5 * (chance < 0.1 * expit(2 * X[:, 0]))
LEVELS = (0.9, 0.999)


def both(basis, losses, weights=None, inputs=X, **settings):
    """The fit on Dask, once it has been found equal to the local one."""
    model = partial(cr.RiskRegressor, LEVELS, learner=basis, random_state=4, **settings)
    local = model().fit(inputs, losses, weights)
    given = None if weights is None else split(weights, N)
    found = model().fit(split(inputs, UNEVEN), split(losses), given)
    points = inputs[:500]
    assert_allclose(found.risk_frame(points), local.risk_frame(points), rtol=1e-8, atol=1e-8)
    assert found.choices_.share.equals(local.choices_.share)
    return found


def kept(model):
    return model.choices_.query("share > 0 and candidate != 'constant'").stage.tolist()


def test_it_is_near_the_truth_and_an_ordinary_model(cluster, tmp_path):
    model = both(cr.RBF(30), y)
    assert np.std(model.value_at_risk(POINTS, 0.99) - true_var(POINTS, 0.99)) < 0.1
    assert np.sqrt(np.mean((model.expected_shortfall(POINTS) - true_es(POINTS, 0.9)) ** 2)) < 0.1
    cr.save(model, tmp_path / "model")
    assert cr.load(tmp_path / "model").risk_frame(POINTS).equals(model.risk_frame(POINTS))
    slopes = model.gradient(split(POINTS, 200), "es").compute()
    assert_allclose(slopes, model.gradient(POINTS, "es"), atol=1e-7)


def test_a_shape_that_moves_with_the_inputs(cluster):
    model = both(cr.ELM(32), jumps, np.ceil(3 * chance[::-1]))
    assert {"quantile 0.8", "excess 0.8"} <= set(kept(model))


CASES = {
    "importance weights": (cr.Spline(), y, chance * (chance > 0.03), "Staged"),
    "many different counts": (cr.Spline(), y, np.ceil(30_000 * chance), "Staged"),
    "wild residuals": (cr.Linear(), X[:, 0] + np.tan(3 * (chance - 0.5)) ** 3, None, "Staged"),
    "small atom inside": (cr.Linear(), np.where(chance < 0.05, 0.1, y), None, "WithAtom"),
    "large atom below": (cr.ELM(8), np.maximum(y, 0.3), 1 + chance, "WithAtom"),
    "rare losses": (cr.Linear(), np.where(chance < 3e-4, y**2, 0), None, "WithAtom"),
    "few values": (cr.Polynomial(), 0.1 * np.clip(np.round(y), -3, -1), None, "Discrete"),
    "float32": (cr.Linear(), y.astype(np.float32), None, "Staged"),
}


@pytest.mark.filterwarnings("ignore::condrisk.TailWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_form_of_model(case):
    *arguments, form = CASES[case]
    with here():
        assert type(both(*arguments)._fitted.model).__name__ == form


def test_a_tail_of_ones_own_when_one_partition_holds_the_largest_residuals():
    order = np.argsort(noise)
    with here():
        model = both(cr.Linear(), noise[order], inputs=X[order], tail=cr.EmpiricalTail())
    assert not kept(model)
    levels = np.array([0.9, 0.99, 0.9999])
    exact = np.quantile(noise, levels, method="inverted_cdf")
    assert_allclose([model.value_at_risk(X[:1], p)[0] for p in levels], exact, atol=1e-10)
    assert model.value_at_risk(X[:1], 0.5) == pytest.approx(np.median(noise), abs=1e-3)


def test_copies_of_a_short_history_are_merged(cluster):
    days = np.random.default_rng(2).integers(0, 600, N)
    assert both(cr.ELM(8), y[days], inputs=X[days])._fitted.model.tail.body_.values.size <= 600


@pytest.mark.parametrize("seed", range(6))
def test_a_tally_finds_the_atoms_of_all_the_losses(seed):
    from condrisk.learners.estimators._dask_fit import on_dask

    rng = np.random.default_rng(seed)
    losses = [
        np.round(y, 1),
        np.clip(y, -6, 1),
        np.round(y).clip(-9, 10),
        np.round(y).clip(-10, 10),
    ]
    losses = [*losses, np.round(y / 3), np.where(chance < 0.021, 1.0, np.round(y, 2))][seed]
    with here():
        inputs = split(X, int(rng.integers(5000, N)))
        data, *_ = on_dask(cr.RiskRegressor(), inputs, split(losses), None, None)
        assert Atoms.of_rows(data) == Atoms.of(losses)


def test_the_default_learner_chooses_on_a_sample_and_finishes_on_every_row(cluster):
    inputs = np.random.default_rng(5).standard_normal((2 * N, 3))
    losses = location(inputs) + scale(inputs) * np.random.default_rng(6).standard_normal(2 * N)
    model = cr.RiskRegressor(0.99, random_state=0).fit(split(inputs, 70_000), split(losses, N))
    local = cr.RiskRegressor(0.99, random_state=0).fit(inputs, losses)
    searched = "stage in ('location', 'scale')"
    assert model.choices_.query(searched).equals(local.choices_.query(searched))
    assert_allclose(model.risk_frame(POINTS), local.risk_frame(POINTS), atol=0.01)
    assert np.sqrt(np.mean((model.predict(POINTS) - true_var(POINTS, 0.99)) ** 2)) < 0.04
    with here():
        mean = cr.MeanRegressor(random_state=0).fit(split(inputs, 70_000), split(losses, N))
    assert np.sqrt(np.mean((mean.predict(POINTS) - location(POINTS)) ** 2)) < 0.015


def test_the_default_finishes_a_mixture_on_every_row():
    inputs = np.random.default_rng(5).standard_normal((2 * N, 1))
    losses = inputs[:, 0] + np.tile(noise + 20 * (chance < 0.02), 2)
    with here():
        model = cr.RiskRegressor(0.99, random_state=0).fit(split(inputs, 70_000), split(losses, N))
        frame = model.risk_frame(split(inputs[:9], 5), interval=0.9).compute()
    assert "mixture" in model.summary().choices.candidate.tolist()
    assert_allclose(frame["var_0.99"], inputs[:9, 0] + 20, atol=0.15)
    assert (frame["var_0.99_low"] < frame["var_0.99"]).all()
