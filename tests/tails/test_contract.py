"""What every registered tail promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from condrisk._registry import TAILS
from condrisk.errors import InputError
from condrisk.learners.tails import GARCHTail, GPDTail, RobustParetoTail, Tail

EVERY = [
    *(model() for model in TAILS.values()),
    GPDTail(threshold_level=0.8),
    GPDTail(n_exceedances=150),
]
SERIES = tuple(TAILS[name] for name, entry in TAILS.entries.items() if entry.series)
"""They read the losses in time order, so they refuse unequal weights."""
NO_PROBABILITIES = (GARCHTail,)
"""Its residuals' tail may be the caller's own, which has only VaR and ES."""
NO_SINGLE_LAW = (RobustParetoTail,)
"""Each of its measures, at each level, is a worst case of its own."""
LOSSES = np.random.default_rng(0).standard_t(5, 2_000)
LEVELS = np.array([0.001, 0.3, 0.8, 0.925, 0.99, 0.999])

pytestmark = pytest.mark.filterwarnings("ignore:.* is not regular")


@pytest.fixture(params=EVERY, ids=repr)
def tail(request):
    if isinstance(request.param, GARCHTail):
        pytest.importorskip("arch")
    return clone(request.param)


def risk(tail):
    return np.array([tail.value_at_risk(LEVELS), tail.expected_shortfall(LEVELS)])


def test_protocol(tail):
    assert isinstance(tail, Tail)
    assert not isinstance(object(), Tail)
    assert tail.fit(LOSSES) is tail
    assert_array_equal(risk(pickle.loads(pickle.dumps(tail))), risk(tail))


@pytest.mark.parametrize("method", ["value_at_risk", "expected_shortfall", "tail_probability"])
def test_floats_and_arrays(tail, method):
    if method == "tail_probability" and isinstance(tail, NO_PROBABILITIES):
        assert not hasattr(tail, method)
        return
    with pytest.raises(NotFittedError):
        getattr(tail, method)(0.99)
    measure = getattr(tail.fit(LOSSES), method)
    assert type(measure(0.99)) is float
    assert_allclose(measure(LEVELS), [measure(level) for level in LEVELS], rtol=1e-12)
    assert measure(LEVELS.reshape(2, 3)).shape == (2, 3)
    assert measure([]).shape == (0,)


@pytest.mark.filterwarnings("ignore::condrisk.errors.TailWarning")
@pytest.mark.parametrize("losses", [LOSSES, LOSSES.round(1)], ids=["continuous", "tied"])
def test_one_law_over_every_level(tail, losses):
    tail.fit(losses)
    levels = np.r_[1e-300, np.arange(1, 4_000) / 4_000, 1 - np.geomspace(1e-4, 2e-16, 50)]
    var, es = tail.value_at_risk(levels), tail.expected_shortfall(levels)
    assert np.all(np.diff(var) >= 0)
    assert np.all(np.diff(es) >= -1e-12)
    assert np.all(es >= var)
    if isinstance(tail, NO_SINGLE_LAW):
        return
    if not isinstance(tail, NO_PROBABILITIES):
        assert np.all(tail.tail_probability(var) <= 1 - levels + 1e-12)
    # The midpoint rule in u = sqrt(survival), which keeps a heavy tail's integrand bounded.
    u = (np.arange(40_000) + 0.5) / 40_000
    averages = [np.mean(2 * u * tail.value_at_risk(1 - (1 - a) * u**2)) for a in LEVELS]
    assert_allclose(tail.expected_shortfall(LEVELS), averages, atol=3e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e6), (3, -50)])
def test_units(tail, factor, shift):
    expected = risk(tail.fit(LOSSES))
    moved = risk(tail.fit(factor * LOSSES + shift))
    assert_allclose((moved - shift) / factor, expected, atol=1e-5)


def test_whole_weights_are_repeated_losses(tail):
    weights = np.random.default_rng(1).integers(0, 4, LOSSES.size)
    if isinstance(tail, SERIES):
        with pytest.raises(InputError, match="sample_weight must be None or constant"):
            tail.fit(LOSSES, weights)
        return
    expected = risk(tail.fit(np.repeat(LOSSES, weights)))
    assert_allclose(risk(tail.fit(LOSSES, weights)), expected, atol=1e-5)


@pytest.mark.parametrize("weight", [0.1, 1e-300, 1e305])
def test_equal_weights_change_nothing(tail, weight):
    expected = risk(tail.fit(LOSSES))
    assert_allclose(risk(tail.fit(LOSSES, np.full(LOSSES.size, weight))), expected, atol=1e-5)


def test_containers(tail):
    torch = pytest.importorskip("torch")
    whole = np.rint(LOSSES * 1e4)
    strided = np.repeat(whole, 2)[::2]
    strided.flags.writeable = False
    expected = risk(tail.fit(whole))
    assert_array_equal(whole, strided)
    for losses in (
        strided,
        list(whole),
        whole.astype(np.int32),
        whole.astype(np.float32),
        pd.Series(whole),
        pd.DataFrame({"loss": whole}),
        torch.tensor(whole, requires_grad=True),
    ):
        assert_array_equal(risk(tail.fit(losses)), expected)


@pytest.mark.parametrize("level", [0, 1, 99, np.nan, "0.99", None, True, [0.5, 1.0]])
def test_bad_levels(tail, level):
    tail.fit(LOSSES)
    for measure in (tail.value_at_risk, tail.expected_shortfall):
        with pytest.raises(InputError, match="level must be"):
            measure(level)


def test_bad_losses(tail):
    with pytest.raises(InputError, match="losses contains NaN at row 2000"):
        tail.fit(np.append(LOSSES, np.nan))
    with pytest.raises(InputError, match="non-empty vector"):
        tail.fit([])
    with pytest.raises(InputError, match="sample_weight must not be negative"):
        tail.fit(LOSSES, LOSSES)
    if not isinstance(tail, NO_PROBABILITIES):
        with pytest.raises(InputError, match="got NaN"):
            tail.fit(LOSSES).tail_probability(np.nan)
