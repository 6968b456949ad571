"""The compiled passes of the default learner's forms, against their array versions."""

from dataclasses import replace

import numpy as np
import pytest

from condrisk.kernels import _forms
from condrisk.kernels._library import using
from condrisk.learners.features._elm import ProjectionLayer
from condrisk.learners.forms import _objectives as objectives
from condrisk.learners.forms._composite import LogMagnitude, Sum
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._passes import ArrayPasses, evaluate, passes_of
from condrisk.learners.forms._payoffs import Extreme, Linked
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Affine, Gamma, Hinges, Interactions, Units

D = 19
MIXING = np.eye(D) + 0.1 * np.random.default_rng(0).standard_normal((D, D))
SAMPLE = np.random.default_rng(1).standard_normal((200, D)) @ MIXING
HINGES = Hinges.at_quantiles(np.sort(SAMPLE.T), np.array([0, 2, 17]), 5)
LAYER = ProjectionLayer(D, 0.3 * SAMPLE.T[:7, : D + 1], "tanh")
TERMS = {
    "constant": Affine(0),
    "additive": Sum((Affine(D), HINGES)),
    "delta-gamma": Sum((Affine(D), HINGES, Gamma.of(SAMPLE, np.array([0, 1, 3, 4, 9, 10, 18])))),
    "interactions": Interactions(
        HINGES.with_a_slope(), np.array([1, 1, 2]), np.array([0, 0.5, -1])
    ),
    "one square": Sum((Affine(2), Gamma.of(SAMPLE, np.array([5])))),
    "magnitude": LogMagnitude(Sum((Affine(D), Gamma.of(SAMPLE, np.arange(D))))),
    "net": Sum((Affine(D), Net(np.array([1, 2, 3, 7]), (13, 3)))),
    "net on leading inputs": Net(np.arange(5), (6, 8)),
    "index": Sum((Affine(D), Net(np.arange(D), (2, 7, 5), projected=True))),
    "linked": Linked(Sum((Affine(D), HINGES)), 0.3, 1.5),
    "extreme": Linked(Sum((Affine(0), Extreme(D))), 0.0, 1.0),
    "basis": Sum((Affine(0), Units(LAYER, np.full(LAYER.width, 0.1)))),
}
OBJECTIVES = [
    objectives.Mean(),
    objectives.LogScale(4.0),
    objectives.LogExcess(),
    objectives.Quantile(0.9, 0.25, 0.1),
    objectives.LogOdds(),
]
TOLERANCE = {np.float32: 3e-5, np.float64: 1e-12}


def problem_of(n, objective, dtype, reach=1.0):
    rng = np.random.default_rng(n)
    arrays = reach * rng.standard_normal((n, D)), rng.random(n), rng.exponential(size=n)
    return Regression(*(a.astype(dtype) for a in arrays), np.arange(n) // 3, objective)


def outputs(passes, theta):
    totals = passes.totals(theta)
    gram, diagonal = passes.curvature(theta)
    sums = [totals.loss, passes.loss(theta), totals.noise, totals.curvature, totals.dispersion]
    return [passes.values(theta), totals.gradient, gram, diagonal, *sums]


def check(term, problem, slack=1):
    """The array version works in float64, on the same rounded inputs."""
    theta = 0.3 * np.random.default_rng(2).standard_normal(term.size)
    passes = passes_of(term, problem)
    assert not isinstance(passes, ArrayPasses)
    wide = {name: getattr(problem, name).astype(float) for name in ("Z", "target", "weights")}
    with using("numpy"):
        expected = outputs(ArrayPasses(term, replace(problem, **wide)), theta)
    for found, right in zip(outputs(passes, theta), expected, strict=True):
        allowed = slack * TOLERANCE[problem.Z.dtype.type] * (1 + np.abs(right).max(initial=0))
        np.testing.assert_allclose(found, right, atol=allowed, rtol=0)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_every_form_with_every_loss_on_ragged_rows(instruction_set, term, dtype):
    for n, objective in zip((1, 63, 64, 129, 1100), OBJECTIVES, strict=True):
        check(term, problem_of(n, objective, dtype))
    check(term, problem_of(700, objectives.LogScale(), dtype)[3:650])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda each: type(each).__name__)
def test_far_inputs_and_saturated_losses(instruction_set, objective, dtype):
    for name in ("additive", "net", "extreme"):
        problem = problem_of(200, objective, dtype)
        problem.Z[:4] *= np.array([[1e3], [-1e4], [1e-30], [0]], dtype)
        problem.target[4:7] = 0, 1e4, 1e-30
        problem.weights[7:9] = 0, 1e-20
        check(TERMS[name], problem, slack=100)  # a ramp cancels where its argument is far below 0


@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("name", ["additive", "magnitude", "net", "extreme"])
def test_a_step_gone_astray_gives_no_finite_loss(instruction_set, name, objective):
    passes = passes_of(TERMS[name], problem_of(100, objective, np.float32))
    assert np.isnan(passes.loss(np.full(TERMS[name].size, np.nan)))


def test_inputs_of_any_layout(instruction_set):
    term, Z = TERMS["net"], SAMPLE[:131]
    theta = np.linspace(-1, 1, term.size)
    locked = Z.copy()
    locked.flags.writeable = False
    for given in (np.asfortranarray(Z), np.repeat(Z, 2, axis=0)[::2], locked):
        np.testing.assert_array_equal(evaluate(term, theta, given), evaluate(term, theta, Z))
    assert evaluate(Affine(0), np.ones(1), np.zeros((70, 0))).tolist() == [1.0] * 70


@pytest.mark.parametrize("name", ["delta-gamma", "index"])
def test_the_same_bits_on_any_number_of_threads(instruction_set, name, monkeypatch):
    term, problem = TERMS[name], problem_of(5000, objectives.LogScale(), np.float32)
    theta, runs = np.linspace(-0.2, 0.2, term.size), []
    for threads in (1, 2, 5):
        monkeypatch.setattr(_forms, "thread_limit", lambda threads=threads: threads)
        runs.append(np.concatenate([np.ravel(a) for a in outputs(passes_of(term, problem), theta)]))
    np.testing.assert_array_equal(runs[1], runs[0])
    np.testing.assert_array_equal(runs[2], runs[0])


def test_sizes_that_disagree_are_refused_before_memory_is_touched(instruction_set):
    with pytest.raises(ValueError, match="19 inputs"):
        evaluate(TERMS["net"], np.zeros(TERMS["net"].size), SAMPLE[:, :5])
    with pytest.raises(ValueError, match="parameters"):
        evaluate(TERMS["net"], np.zeros(3), SAMPLE)
