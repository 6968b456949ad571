"""A move of today's market and spreads: a stress scenario, or a bump."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from condrisk._checks import check_choice, check_number
from condrisk.errors import InputError
from condrisk.io._toml import build, section
from condrisk.scenarios._curves import Curve, as_curve
from condrisk.scenarios.models import Market

SPREADS = (
    "counterparty_spread",
    "own_spread",
    "funding_spread",
    "margin_spread",
    "lending_spread",
    "collateral_spread",
)


@dataclass(frozen=True, kw_only=True)
class Stress:
    """A move of today's market and spreads. A `Curve` moves each maturity by its own amount.

    Parameters
    ----------
    rates : mapping of str to float or Curve, optional
        By currency, what is added to its forward rates; 0.01 is 100 basis points.
    spots : mapping of str to float, optional
        By asset or foreign currency, the relative move of its price; -0.2 is a fall of 20%.
    volatilities : mapping of str to float, optional
        By factor, such as "rate EUR" or "FX USD", what is added to its volatility.
    counterparty_spread, own_spread : float or Curve, default 0
        Added to the credit spread, which is the hazard rate times one less the recovery.
    funding_spread, margin_spread, lending_spread, collateral_spread : float or Curve, default 0
        Added to the terms of those names.
    """

    rates: Mapping[str, float | Curve] = field(default_factory=dict)
    spots: Mapping[str, float] = field(default_factory=dict)
    volatilities: Mapping[str, float] = field(default_factory=dict)
    counterparty_spread: float | Curve = 0.0
    own_spread: float | Curve = 0.0
    funding_spread: float | Curve = 0.0
    margin_spread: float | Curve = 0.0
    lending_spread: float | Curve = 0.0
    collateral_spread: float | Curve = 0.0

    def __post_init__(self) -> None:
        for name in ("rates", "spots", "volatilities"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must map names to moves; got {getattr(self, name)!r}")
        for name, move in self.spots.items():
            check_number(move, f"the relative move of {name!r} in spots", above=-1, at_most=10)
        for name, move in self.volatilities.items():
            check_number(move, f"the move of {name!r} in volatilities", at_least=-5, at_most=5)
        rates = {name: _shift(move, f"rates[{name!r}]") for name, move in self.rates.items()}
        spreads = {name: _shift(getattr(self, name), name) for name in SPREADS}
        vars(self).update(spreads, rates=rates)

    def market(self, market: Market) -> Market:
        """Move a market.

        Parameters
        ----------
        market : Market
            It must have everything that this stress names.

        Returns
        -------
        Market
            With the same factors, so that a seed gives it the same random numbers.
        """
        models: dict[str, Any] = {
            **{f"rate {name}": model for name, model in market.rates.items()},
            **{f"FX {name}": model for name, model in market.fx.items()},
            **market.assets,
            **{f"intensity {name}": model for name, model in market.credit.items()},
        }

        def move(factor: str, **changes: Any) -> None:
            with section(f"{factor}, once stressed"):
                models[factor] = replace(models[factor], **changes)

        for name, shift in self.rates.items():
            factor = "rate " + check_choice(name, "a key of rates", market.rates)
            move(factor, curve=_sum(models[factor].curve, as_curve(shift, name)))
        for name, change in self.spots.items():
            check_choice(name, "a key of spots", [*market.assets, *market.fx])
            factor = f"FX {name}" if name in market.fx else name
            move(factor, spot=models[factor].spot * (1 + change))
        for factor, change in self.volatilities.items():
            check_choice(factor, "a key of volatilities", models)
            move(factor, volatility=models[factor].volatility + change)
        factors = list(enumerate(market.factors))
        return Market(
            {name: models[f"rate {name}"] for name in market.rates},
            fx={name: models[f"FX {name}"] for name in market.fx},
            assets={name: models[name] for name in market.assets},
            credit={name: models[f"intensity {name}"] for name in market.credit},
            correlations={
                (a, b): market.correlation[i, j] for i, a in factors for j, b in factors[:i]
            },
            base=market.base,
        )

    @property
    def _moves_market(self) -> bool:
        return bool(self.rates or self.spots or self.volatilities)


def _shift(given: Any, name: str) -> float | Curve:
    if isinstance(given, dict):
        with section(name):
            given = build(Curve, given)
    for rate in as_curve(given, name).rates:
        check_number(rate, f"{name}, where 0.01 is 100 basis points,", above=-1, below=1)
    return given


def _sum(first: Curve, second: Curve) -> Curve:
    times = np.union1d(first.times, second.times)
    starts = np.r_[0.0, times[:-1]]
    return Curve(tuple(times), tuple(first.rate(starts) + second.rate(starts)))
