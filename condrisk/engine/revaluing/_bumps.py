"""The bumps that a desk's sensitivities call for."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from condrisk.engine.adjustments._terms import Terms
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._curves import Curve
from condrisk.scenarios._stress import Stress

BUCKETS = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0)
BASIS_POINT = 1e-4
_PERCENT = 0.01
_PART_OF_A_PERCENT = 0.1


class Bump(NamedTuple):
    """A row of the table. The `stress` is so large a `part` of the `unit` that it reports."""

    risk: str
    factor: str
    bucket: str
    unit: str
    stress: Any
    part: float = 1.0


def spread_bumps(cube: Cube, terms: Terms, buckets: Sequence[float]) -> Iterator[Bump]:
    """The counterparty's credit spread, and every other spread that is not zero."""
    for risk, factor, name, given in (
        ("credit spread", "counterparty", "counterparty_spread", True),
        ("credit spread", "own", "own_spread", terms.own_hazard),
        ("funding spread", "borrowing", "funding_spread", terms.funding_spread),
        ("funding spread", "lending", "lending_spread", terms.lending_spread),
        ("funding spread", "initial margin", "margin_spread", terms.margin_spread),
        ("funding spread", "variation margin", "collateral_spread", terms.collateral_spread),
    ):
        for bucket, curve in _by_bucket(buckets, cube.times[-1]) if given != 0 else ():
            shift: dict[str, Any] = {name: curve}
            yield Bump(risk, factor, bucket, "1bp", Stress(**shift))


def market_bumps(cube: Cube, buckets: Sequence[float]) -> Iterator[Bump]:
    """Deltas and vegas of a simulated cube, in the factors that its trades depend on."""
    assert cube._simulated is not None
    recipe = cube._simulated.recipe
    market, acting, small = recipe.plan.market, recipe.acting_factors(), _PART_OF_A_PERCENT
    currencies = [name for name in market.rates if f"rate {name}" in acting]
    for name in currencies:
        for bucket, curve in _by_bucket(buckets, max(cube.times[-1], cube.maturity or 0.0)):
            yield Bump("rate delta", name, bucket, "1bp", Stress(rates={name: curve}))
    prices = {f"FX {name}": name for name in market.fx} | {name: name for name in market.assets}
    prices = {factor: name for factor, name in prices.items() if factor in acting}
    for name in prices.values():
        risk = "FX delta" if name in market.fx else "equity delta"
        yield Bump(risk, name, "", "1%", Stress(spots={name: small * _PERCENT}), small)
    for factor in (f"rate {name}" for name in currencies if market.rates[name].volatility):
        yield Bump("vega", factor, "", "1bp", Stress(volatilities={factor: BASIS_POINT}))
    for factor, name in prices.items():
        if (market.fx | market.assets)[name].volatility:
            stress = Stress(volatilities={factor: small * _PERCENT})
            yield Bump("vega", factor, "", "1 point", stress, small)


def _by_bucket(ends: Sequence[float], horizon: float) -> Iterator[tuple[str, Curve]]:
    """A basis point on the forward rates of each bucket. The last runs on for ever."""
    start = 0.0
    for end in (*(end for end in ends if end < horizon - 1e-9), None):
        before = [(start, 0.0)] if start else []
        within = [(start + 1, BASIS_POINT)] if end is None else [(end, BASIS_POINT), (end + 1, 0.0)]
        times, rates = zip(*before, *within, strict=True)
        yield f"{start:g}y+" if end is None else f"{start:g}-{end:g}y", Curve(times, rates)
        start = end or 0.0
