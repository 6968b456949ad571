import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm

from condrisk.learners.neural._fissler_ziegel import FisslerZiegel

each_loss = pytest.mark.parametrize("kind", ["fz0", "logistic"])


@each_loss
def test_the_descent_is_the_derivative_of_the_score(kind):
    rng, loss = np.random.default_rng(0), FisslerZiegel.of(kind, (0.9, 0.99), rounded=False)
    output = torch.tensor(2 * rng.normal(size=(200, 4)), requires_grad=True)
    targets = torch.tensor(rng.normal(size=(200, 1)))
    loss.score(output, targets).sum().backward()
    torch.testing.assert_close(loss.derivative(output.detach(), targets), output.grad)


@each_loss
@pytest.mark.parametrize("location", [0, -4])
def test_var_and_es_of_either_sign_minimise_it(kind, location):
    loss = FisslerZiegel.of(kind, (0.9,), rounded=False)
    targets = torch.tensor(norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000, location))

    def total(outputs):
        return float(loss.score(torch.tensor(outputs).expand(2000, 2), targets).mean())

    searched = minimize(total, [location + 1.0, -1.0], method="Nelder-Mead", tol=1e-6).x
    started = loss.best_shift(torch.zeros(2000, 2), targets, torch.ones(2000))
    for var, gap in (searched, started):
        found = np.array([var, var + np.logaddexp(0, gap)]) - location
        assert found == pytest.approx([1.28155, 1.75498], abs=5e-3)
