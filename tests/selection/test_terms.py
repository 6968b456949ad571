"""Every term's hand-written derivatives, against finite differences."""

import numpy as np
import pytest

from condrisk.learners.forms import _objectives as objectives
from condrisk.learners.forms._composite import LogMagnitude, Sum
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._payoffs import Extreme, Linked
from condrisk.learners.forms._terms import Affine, Gamma, Hinges, Interactions

SAMPLE = np.random.default_rng(0).standard_normal((200, 4))
Z = SAMPLE[:30].T.copy()
ADDITIVE = Sum((Affine(4), Hinges.at_quantiles(np.sort(SAMPLE.T), np.array([0, 2]), 4)))
QUADRATIC = Sum((Affine(4), Gamma.of(SAMPLE, np.array([0, 1, 3]))))
TERMS = {
    "additive": ADDITIVE,
    "interactions": Interactions(
        ADDITIVE.terms[1].with_a_slope(), np.array([1, 0]), np.array([0, 0.5])
    ),
    "quadratic": QUADRATIC,
    "magnitude": LogMagnitude(QUADRATIC),
    "net": Net(np.array([1, 2, 3]), (5, 3)),
    "index": Net(np.arange(4), (2, 5), projected=True),
    "linked": Linked(ADDITIVE, 0.3, 1.5),
    "extreme": Linked(Sum((Affine(0), Extreme(4))), 0.0, 1.0),
}


def differences(function, at):
    steps = 1e-6 * np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_derivatives_in_the_parameters(term):
    rng = np.random.default_rng(1)
    theta, slope, design = 0.5 * rng.standard_normal(term.size), rng.random(30), term.prepare(Z)
    jacobian = differences(lambda t: term.run(t, design).value, theta)
    run, dense = term.run(theta, design), term.prior().dense
    np.testing.assert_allclose(run.pullback(slope), jacobian @ slope, atol=1e-6)
    rows, diagonal = run.curvature(slope)
    np.testing.assert_allclose(np.concatenate(rows), jacobian[dense] * slope, atol=1e-6)
    squares = ((jacobian[~dense] * slope) ** 2).sum(axis=1)
    np.testing.assert_allclose(np.concatenate([[], *diagonal]), squares, rtol=1e-6)


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_derivatives_in_the_inputs(term):
    theta = 0.5 * np.random.default_rng(2).standard_normal(term.size)
    expected = differences(lambda inputs: term.run(theta, term.prepare(inputs)).value, Z)
    np.testing.assert_allclose(term.gradient(theta, Z), expected, atol=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        objectives.Mean(),
        objectives.LogScale(4.0),
        objectives.LogExcess(),
        objectives.Quantile(0.9, 0.25, 0.1),
        objectives.LogOdds(),
    ],
    ids=lambda objective: type(objective).__name__,
)
def test_an_objective_slope_is_its_derivative(objective):
    f, target = np.random.default_rng(3).random((2, 50))
    expected = (objective(f + 1e-6, target)[0] - objective(f - 1e-6, target)[0]) / 2e-6
    np.testing.assert_allclose(objective(f, target)[1], expected, atol=1e-7)


@pytest.mark.parametrize("name", sorted(set(TERMS) - {"magnitude"}))
def test_a_negated_term_gives_minus_the_value(name):
    term = TERMS[name]
    theta = 0.5 * np.random.default_rng(4).standard_normal(term.size)
    mirror, opposite = term.negated(theta)
    expected = -term.run(theta, term.prepare(Z)).value
    np.testing.assert_allclose(mirror.run(opposite, mirror.prepare(Z)).value, expected, atol=1e-12)
