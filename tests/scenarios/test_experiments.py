import numpy as np
import pytest
from scipy import stats

from condrisk import InputError
from condrisk.scenarios._experiments import CallPortfolio, QuadraticGaussian


def test_price_is_the_textbook_one():
    """Hull's example: spot 42, strike 40, rate 10%, volatility 20%, half a year."""
    book = CallPortfolio(1)
    book.rate, book.strikes[0], book.volatilities[0], book.weights[0] = 0.1, 40, 0.2, 1
    assert book.mean([[42.0]])[0] == pytest.approx(4.76, abs=0.005)


def test_payoffs_average_to_the_price():
    book, rng = CallPortfolio(3), np.random.default_rng(0)
    spots = book.outer(5_000, rng)
    np.testing.assert_allclose(spots.min(axis=0), [15, 20, 25], atol=0.3)
    np.testing.assert_allclose(spots.max(axis=0), [185, 190, 195], atol=0.3)
    spots = np.full((200_000, 3), 105.0)
    payoffs = book.inner(spots, rng)
    assert abs(payoffs.mean() - book.mean(spots[:1])[0]) < 4 * stats.sem(payoffs)


@pytest.mark.parametrize("signed", [False, True])
def test_quadratic_losses_have_the_stated_risk(signed):
    problem, rng = QuadraticGaussian(4, signed=signed), np.random.default_rng(0)
    assert (problem.gammas.min() < 0) == signed
    assert np.count_nonzero(problem.gammas[0]) == (16 if signed else 10)
    x = problem.outer(1, rng)
    p1, p2 = (problem.deltas[k] @ x[0] + x[0] @ problem.gammas[k] @ x[0] for k in range(2))
    law = stats.norm(p1, abs(p2))
    assert stats.kstest(problem.inner(np.repeat(x, 20_000, axis=0), rng), law.cdf).pvalue > 0.001
    assert problem.value_at_risk(x, 0.99)[0] == pytest.approx(law.ppf(0.99))
    shortfall = law.expect(lb=law.ppf(0.99), conditional=True)
    assert problem.expected_shortfall(x, 0.99)[0] == pytest.approx(shortfall)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CallPortfolio(0), "n_assets"),
        (lambda: CallPortfolio(2).mean([[1.0]]), r"shape \(n, 2\)"),
        (lambda: CallPortfolio(1).mean([[-1.0]]), "positive"),
        (lambda: QuadraticGaussian(1).mean([[np.nan]]), "NaN"),
        (lambda: QuadraticGaussian(1).value_at_risk([[0.0]], 99), "level"),
        (lambda: QuadraticGaussian(signed="no"), "signed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
