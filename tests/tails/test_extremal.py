"""The extremal index of processes where it is known."""

import numpy as np
import pytest
from scipy import signal

from condrisk.errors import InputError
from condrisk.learners.tails import extremal_index

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=200_000)
PROCESSES = {
    "independent": (NOISE, 1.0),
    "moving maximum": (np.max([NOISE[i : i - 4] for i in range(4)], axis=0), 0.25),
    "Cauchy autoregression": (signal.lfilter([1], [1, -0.5], RNG.standard_cauchy(200_000)), 0.5),
}


@pytest.mark.parametrize("method", ["intervals", "runs", "blocks"])
@pytest.mark.parametrize("process", PROCESSES)
def test_known_index(process, method):
    series, theta = PROCESSES[process]
    result = extremal_index(series, method=method)
    assert float(result) == pytest.approx(theta, rel=0.11)
    assert extremal_index(3 * series - 100, method=method).estimate == result.estimate


def test_by_hand():
    series = np.tile([1, 1, 0, 1, 0, 0, 0, 0], 4)
    assert extremal_index(series, 0.5, method="runs", run_length=1).estimate == 8 / 12
    result = extremal_index(series, 0.5, method="runs", run_length=2)
    assert result.to_frame().loc[0, "mean_cluster_size"] == 3
    blocks = extremal_index(series, 0.5, method="blocks", block_size=3)
    assert blocks.estimate == pytest.approx(np.log(8 / 30) / (3 * np.log(5 / 8)))


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.ones(500), {}, "leaves 0 of 500"),
        (NOISE, {"threshold": -9}, "at most half"),
        (NOISE, {"method": "gaps"}, "method"),
        (NOISE, {"run_length": 3}, "applies to"),
        (NOISE, {"method": "blocks", "block_size": 50_000}, "longest stretch"),
        (np.repeat([0, 1, 0], 20), {"threshold": 0.5}, "one spell"),
    ],
)
def test_bad_input(series, options, message):
    with pytest.raises(InputError, match=message):
        extremal_index(series, **options)
