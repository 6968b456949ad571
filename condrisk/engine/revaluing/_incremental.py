"""What a proposed trade adds to a netting set's adjustments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from condrisk._progress import showing
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._xva import check_same_grid, checked_valuer, result_of
from condrisk.errors import InputError
from condrisk.scenarios._collateral import CSA
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._netting import NettingSet
from condrisk.scenarios.products._base import Product


def incremental_xva(
    cube: Cube,
    trade: Product | Sequence[Product] | Cube,
    base: XVAResult,
    *,
    csa: CSA | None = None,
    margin: Any = None,
    learner: Any = None,
    random_state: Any = 0,
    device: str = "auto",
    progress: bool = False,
) -> XVAResult:
    """Add a proposed trade to a netting set. Only that trade is valued.

    Parameters
    ----------
    cube : Cube
        The netting set as it stands. A simulated one keeps its paths from the first call on.
    trade : product, sequence of products, or Cube
        For a cube from your own simulator, the trade's own cube on the same paths.
    base : XVAResult
        The netting set's result, whose terms apply. Its choices are held unless the trade is too
        large for them, as the result's `held` tells.
    csa : CSA, optional
        For your own cube with collateral, the agreement that `Cube.with_csa` applied.
    margin, learner, random_state, device, progress
        As in `xva`. A simulated cube is valued again on the device that it was simulated on.

    Returns
    -------
    XVAResult
        With the trade. Its `change_frame()` is the incremental XVA.
    """
    if not isinstance(base, XVAResult):
        raise InputError(f"base must be a result of xva; got {type(base).__name__}")
    valuer = checked_valuer(cube, base.terms, margin, learner, random_state, base, device)
    if not np.allclose(
        cube.values.mean(axis=1), base._means, rtol=1e-9, atol=1e-9 * cube.values.std()
    ):
        raise InputError(
            "base is not the result of this cube, so its change would not be the trade's alone; "
            "first call xva(cube, terms, base=base), and give that result"
        )
    with showing(progress):
        return result_of(valuer.value(with_trade(cube, trade, csa), base.terms), valuer, base)


def with_trade(cube: Cube, trade: Any, csa: CSA | None = None) -> Cube:
    if cube._simulated is not None:
        if isinstance(trade, Cube) or csa is not None:
            raise InputError(
                "a simulated cube has its own CSA and paths, so give only products such as Swap"
            )
        return cube._simulated.recipe.with_trades(cube, NettingSet(trade).trades)
    if not isinstance(trade, Cube):
        raise InputError(
            "condrisk did not simulate this cube, so trade must be a Cube of the new trade's "
            f"values on the same paths; got {type(trade).__name__}"
        )
    check_same_grid(trade, cube.times, cube.n_paths)
    if (trade.close_out is None) != (cube.close_out is None):
        raise InputError("trade and cube must both have close_out values, or neither")
    sums: dict[str, Any] = {}
    for name in ("values", "close_out", "flows", "value_today"):
        parts = [getattr(each, name) for each in (cube, trade) if getattr(each, name) is not None]
        sums[name] = sum(parts) if parts else None
    ends = cube.maturity, trade.maturity
    sums["maturity"] = None if None in ends else max(end or 0.0 for end in ends)
    joined = replace(
        cube, **sums, collateralised=None, by_trade=None, trades=cube.trades + trade.trades
    )
    if csa is not None:
        return joined.with_csa(csa)
    if cube.collateralised is None:
        return joined
    if np.abs(cube.collateralised - cube.values).max() > 1e-5 * np.abs(cube.values).max():
        raise InputError("the cube has collateral, which the new trade changes; give its csa")
    return replace(joined, collateralised=cube.collateralised + trade.values)
