import array_api_strict as strict
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from condrisk._backend import namespace
from condrisk.errors import InputError
from condrisk.learners.data._rows import Rows
from condrisk.learners.neural import MLP
from condrisk.learners.neural._backprop import Adam, Weights
from condrisk.learners.neural._losses import Custom, HuberQuantile, Pinball, Squared
from condrisk.learners.neural._mlp import Hyperparameters
from condrisk.learners.neural._training import train

X = np.random.default_rng(0).uniform(-2, 2, (4000, 2))
NOISE = np.random.default_rng(1).standard_normal(4000)
MEAN, SCALE = np.sin(1.5 * X[:, 0]), 0.3 + 0.05 * X[:, 1] ** 2
Y = MEAN + SCALE * NOISE


def fit(X, y, loss=None, *, penalty="auto", weights=None, start=None, **settings):
    rows, spec = Rows.of(X, weights), MLP(**{"hidden": (16, 16), **settings})
    targets = y if y.ndim == 2 else y[:, None]
    rng = np.random.default_rng(0)
    network, report = train(spec, rows, targets, loss or Squared(), penalty, rng, start=start)
    return network(rows.block()), network, report


def rmse(fitted, truth):
    return np.sqrt(np.mean((fitted - truth) ** 2))


def test_several_means_are_learnt_and_a_warm_start_keeps_them():
    targets, truth = np.column_stack([Y, -Y]), np.column_stack([MEAN, -MEAN])
    fitted, network, report = fit(X, targets)
    assert rmse(fitted, truth) < 0.05
    assert report.converged
    assert rmse(fit(X, targets, start=network, epochs=1)[0], truth) < 0.05
    assert rmse(fit(X, targets, start=network, epochs=1, activation="elu")[0], truth) > 0.2


@pytest.mark.parametrize("loss", [Pinball(0.9), HuberQuantile(0.9)])
def test_a_normal_quantile_is_learnt(loss):
    fitted = fit(X, Y, loss)[0][:, 0]
    assert rmse(fitted, MEAN + SCALE * stats.norm.ppf(0.9)) < 0.08
    assert abs(np.mean(fitted < Y) - 0.1) < 0.012


def test_a_custom_loss_with_two_outputs_learns_location_and_scale():
    def value(output, targets):
        z = (targets[:, 0] - output[:, 0]) * namespace(output).exp(-output[:, 1])
        return output[:, 1] + z**2 / 2

    def slope(output, targets):
        xp = namespace(output)
        precision = xp.exp(-output[:, 1])
        z = (targets[:, 0] - output[:, 0]) * precision
        return xp.stack([-z * precision, 1 - z**2], axis=1)

    fitted = fit(X, Y, Custom(value, slope, 2))[0]
    assert rmse(fitted[:, 0], MEAN) < 0.05
    assert rmse(np.exp(fitted[:, 1]), SCALE) < 0.04


def test_training_recovers_from_overflow():
    loss = Custom(lambda f, y: f.exp() - y[:, 0] * f, lambda f, y: f.exp() - y[:, 0])
    fitted, _, report = fit(X[:500], np.exp(X[:500, 0]), loss, learning_rate=30.0, epochs=60)
    assert np.isfinite(fitted).all()
    assert rmse(fitted[:, 0], X[:500, 0]) < 0.3 or not report.converged


def test_weights_choose_the_rows_that_count():
    y = np.where(np.arange(4000) % 2, X[:, 0] ** 2, -(X[:, 0] ** 2))
    weights = np.where(np.arange(4000) % 2, 3.0, 1.0)
    assert rmse(fit(X, y, weights=weights)[0][:, 0], X[:, 0] ** 2 / 2) < 0.15


def test_constant_inputs_give_the_weighted_statistic():
    same, y, weights = np.ones((3, 2)), np.array([1.0, 2, 3]), np.array([1.0, 1, 5])
    assert_allclose(fit(same, y, HuberQuantile(0.5), weights=weights)[0], 3)
    assert_allclose(fit(same, y, weights=weights)[0], 18 / 7, rtol=1e-6)


@pytest.mark.parametrize("n", [1, 3, 200])
@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.parametrize("loss", [Squared(), HuberQuantile(0.9)])
def test_a_plane_is_fitted_exactly(n, slope, loss):
    y = slope * X[:n, 0]
    fitted, _, report = fit(X[:n], y, loss, patience=2)
    assert_allclose(fitted[:, 0], y, atol=1e-5)
    assert report.converged


def test_the_penalty_is_that_of_ridge_regression():
    # At this strength hidden units cost more than they gain, which leaves the direct link.
    fitted = fit(X[:300], X[:300, 0], penalty=1.0, validation=0, batch_size=None)[0]
    Z, y = Rows.of(X[:300]).block(), X[:300, 0]
    ridge = Z @ np.linalg.solve(Z.T @ Z / 300 + np.eye(2), Z.T @ y / 300) + y.mean()
    assert rmse(fitted[:, 0], ridge) < 0.01


def test_running_out_of_epochs_is_reported():
    report = fit(X, Y, batch_size="full", epochs=30, patience=None, validation=0)[2]
    assert (report.iterations, report.converged) == (30, False)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_torch_state_neither_matters_nor_changes(mode):
    expected, state = fit(X[:300], Y[:300], epochs=5)[0], torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with mode():
            assert_array_equal(fit(X[:300], Y[:300], epochs=5)[0], expected)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), state)


def test_rows_on_another_device_give_the_same_network():
    there = (strict.asarray(array, device=strict.Device("device1")) for array in (X, Y[:, None]))
    assert_allclose(fit(*there, epochs=2)[1].coef, fit(X, Y, epochs=2)[1].coef, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hidden", ()),
        ("hidden", (4, 0)),
        ("hidden", "wide"),
        ("activation", "gelu"),
        ("direct_link", "yes"),
        ("epochs", 0),
        ("batch_size", "half"),
        ("learning_rate", float("nan")),
        ("validation", 1),
        ("patience", 1.5),
        ("quantile_loss", "l1"),
        ("penalty", -1),
    ],
)
def test_bad_settings_are_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        fit(X[:10], Y[:10], **{name: value})


def test_later_layers_are_slowed_by_their_inputs():
    """Adam's first step moves each weight by its rate."""
    net = Weights(torch.zeros(10 * 40 + 40 * 2 + 2 + 10 + 43), (10, 40, 2, 1), "tanh", True)
    Adam(net.flat, net.slowing()).step(-torch.ones_like(net.flat), 1.0)
    moves = [float(part.mean()) for part in (*net.matrices, net.link, *net.biases)]
    assert_allclose(moves, [1, 0.25, 1, 0.5, 1, 1, 1], rtol=1e-5)


def test_only_the_automatic_rate_on_mini_batches_is_slowed():
    specs = MLP(), MLP(learning_rate=0.006), MLP(batch_size="full")
    assert [Hyperparameters.of(spec, 1000).slows_later_layers for spec in specs] == [
        True,
        False,
        False,
    ]
