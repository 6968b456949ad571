"""From a market and a netting set to a cube."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from condrisk._checks import check_random_state
from condrisk._progress import showing, within
from condrisk.scenarios._collateral import MARGIN_PERIOD
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._netting import NettingSet
from condrisk.scenarios._recipe import Recipe
from condrisk.scenarios._scenario import SimulationPlan
from condrisk.scenarios.models import Market
from condrisk.scenarios.products._base import Product


def simulate_cube(
    market: Market,
    netting_set: NettingSet | Sequence[Product],
    times: Any,
    n_paths: int,
    *,
    margin_period: float | None = MARGIN_PERIOD,
    sampling: str = "pseudo",
    random_state: Any = None,
    device: str = "auto",
    by_trade: bool = False,
    progress: bool = False,
) -> Cube:
    """Value a netting set on simulated paths of a market.

    The paths also visit every fixing, payment and margin call, so nothing is interpolated. They
    depend on the market and the seed alone: more trades or dates leave the others' as they were.

    Parameters
    ----------
    market : Market
        The risk factors.
    netting_set : NettingSet or sequence of products
        What to value.
    times : array of shape (dates,)
        Years from today, increasing.
    n_paths : int
        The number of paths.
    margin_period : float or None, default 14 / 365
        Each date closes out this many years later, or at the next date if None.
    sampling : {"pseudo", "antithetic", "sobol"}
        How the normal draws are made. Antithetic paths 2k and 2k + 1 are a pair.
    random_state : int, Generator or None
        Seeds the paths.
    device : {"auto", "cpu", "cuda"}
        Where to simulate.
    by_trade : bool, default False
        Fill `Cube.by_trade`, which `XVAResult.trade_frame` needs. The cube then keeps its paths.
    progress : bool, default False
        Show the steps on standard error.

    Returns
    -------
    Cube
        Its factors are those of the market, less rates and prices that are certain.
    """
    if not isinstance(netting_set, NettingSet):
        netting_set = NettingSet(netting_set)
    plan = SimulationPlan.of(market, times, n_paths, margin_period, sampling)
    netting_set.check(market)
    rng = check_random_state(random_state)
    seed = int(random_state if isinstance(random_state, Integral) else rng.integers(2**63))
    with showing(progress), within("Simulating"):
        return Recipe(plan, seed, device, netting_set).cube(by_trade=by_trade)
