from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from condrisk.errors import TailWarning
from condrisk.learners.tails import EmpiricalTail

pytestmark = pytest.mark.filterwarnings("error::condrisk.errors.TailWarning")


@pytest.mark.parametrize(
    ("losses", "weights", "level", "var", "es"),
    [
        (range(1, 11), None, 0.75, 8, 9.2),
        ([0] * 99 + [100], None, 0.95, 0, 20),
        (range(1, 101), None, 0.99, 99, 100),
        (range(1, 101), None, np.float32(0.99), 99, 100),
        ([1, 2, 3], [1, 1, 5], 0.5, 3, 3),
        ([1, 2, 3, 99], [0.1, 0.2, 0.7, 0], 0.3, 2, 3),
        ([7] * 50, None, 0.9, 7, 7),
    ],
)
def test_known_answers(losses, weights, level, var, es):
    tail = EmpiricalTail().fit(losses, weights)
    assert tail.value_at_risk(level) == var
    assert tail.expected_shortfall(level) == pytest.approx(es, rel=1e-14)


@pytest.mark.parametrize("n", [100, 1_000, 300_000])
@pytest.mark.parametrize("weight", [None, 0.1, 3])
def test_no_rank_slips(n, weight):
    ranks = np.arange(1, n)
    tail = EmpiricalTail().fit(np.arange(1, n + 1), weight and np.full(n, weight))
    assert_array_equal(tail.value_at_risk(ranks / n), ranks)
    assert_array_equal(tail.value_at_risk(1 - (n - ranks) / n), ranks)
    assert_array_equal(tail.value_at_risk(ranks[:-1] / n + 1e-13), ranks[1:])


def test_more_losses_than_float32_can_count():
    tail = EmpiricalTail().fit(np.arange(2**24 + 1, dtype=np.float32))
    assert tail.value_at_risk(0.99) == 99 * (2**24 + 1) // 100


@pytest.mark.parametrize("seed", range(20))
def test_against_rational_arithmetic(seed):
    rng = np.random.default_rng(seed)
    losses, weights = rng.integers(-5, 5, 30), rng.integers(0, 5, 30)
    ordered = sorted(np.repeat(losses, weights).tolist())
    n, level = len(ordered), Fraction(int(rng.integers(1, 95)), 100)
    shares = [min(max(i + 1 - level * n, 0), 1) for i in range(n)]
    es = sum(share * x for share, x in zip(shares, ordered, strict=True)) / sum(shares)
    tail = EmpiricalTail().fit(losses, weights)
    assert tail.value_at_risk(float(level)) == ordered[-(-level * n // 1) - 1]
    assert tail.expected_shortfall(float(level)) == pytest.approx(float(es), abs=1e-12)
    assert tail.tail_probability(0) == pytest.approx(np.mean(np.array(ordered) > 0))


@pytest.mark.parametrize("method", ["value_at_risk", "expected_shortfall"])
def test_level_beyond_the_sample(method):
    tail = EmpiricalTail().fit(range(100))
    with pytest.warns(TailWarning, match="0.995 is beyond the sample") as caught:
        assert getattr(tail, method)(0.995) == 99
    assert caught[0].filename == __file__
