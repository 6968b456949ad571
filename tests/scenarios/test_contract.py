"""What every registered product promises. Each is tried on the example in its docstring."""

import dataclasses
import doctest
import json

import array_api_strict as strict
import numpy as np
import pytest

from condrisk._backend import Backend
from condrisk._registry import PRODUCTS
from condrisk.errors import InputError
from condrisk.scenarios import Market, NettingSet, read_job, simulate_cube
from tests.scenarios.markets import cube_on, global_market
from tests.scenarios.test_products import TRADES

JOB = """
market.base = "EUR"
market.rates.EUR.curve = 0.02
market.rates.USD = { curve = 0.04, volatility = 0.01 }
market.fx.USD = { spot = 0.9, volatility = 0.1 }
simulation = { paths = 50, times = [0.5, 1.5], seed = 3 }
[[trades]]
"""


def example(product):
    """The `trade` of its docstring, which refers to USD in a market based in EUR."""
    names = {product.__name__: product}
    for line in doctest.DocTestParser().get_examples(product.__doc__):
        exec(line.source, names)
    assert "trade" in names, f"{product.__name__} needs a docstring with `>>> trade = ...`"
    return names["trade"]


EXAMPLES = {name: example(product) for name, product in PRODUCTS.items()}
every_example = pytest.mark.parametrize("name", EXAMPLES)


@pytest.mark.parametrize(
    "trade",
    [*EXAMPLES.values(), *(t for t in TRADES if t not in EXAMPLES.values())],
    ids=lambda trade: type(trade).__name__,
)
def test_deflated_value_plus_past_flows_is_a_martingale(trade):
    times = [0.01, 0.7, 1.3, 2.0, 2.9, 5.0]
    cube = simulate_cube(
        global_market(), [trade], times, 2**14, margin_period=None, sampling="sobol", random_state=0
    )
    flows = cube.flows / cube.numeraire
    gains = cube.values / cube.numeraire + np.cumsum(flows, axis=0) - flows
    assert not cube.values[-1].any()
    # Sobol points leave much less than the pseudo-random standard error, which is 0.008 here.
    assert np.abs(gains.mean(axis=1) - cube.value_today).max() < 0.006 * gains[-1].std()


@every_example
def test_a_job_file_gives_the_same_trade(name, tmp_path):
    terms = {"type": name, **dataclasses.asdict(EXAMPLES[name])}
    lines = [f"{key} = {json.dumps(value)}" for key, value in terms.items() if value is not None]
    (tmp_path / "job.toml").write_text(JOB + "\n".join(lines))
    job = read_job(tmp_path / "job.toml")
    expected = simulate_cube(job.market, [EXAMPLES[name]], [0.5, 1.5], 50, random_state=3)
    np.testing.assert_array_equal(job.cube().values, expected.values)


@every_example
def test_values_are_the_same_on_another_device(name):
    market, book = global_market(), NettingSet([EXAMPLES[name]])
    there = cube_on(Backend(strict, strict.Device("device1")), market, book, [0.1, 0.3], 64)
    here = simulate_cube(market, book, [0.1, 0.3], 64, random_state=0)
    np.testing.assert_allclose(there.values, here.values, atol=1e-5)


@every_example
def test_what_the_market_lacks_is_named(name):
    with pytest.raises(InputError, match="USD"):
        simulate_cube(Market({"EUR": 0.02}), [EXAMPLES[name]], [1.0], 10)
    with pytest.raises(InputError, match="name must be text"):
        dataclasses.replace(EXAMPLES[name], name=1)
