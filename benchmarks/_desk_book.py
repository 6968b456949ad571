"""A desk's book as the text of a job: four currencies, and netting sets of 15 mixed trades."""

import json
from itertools import combinations
from typing import Any

import numpy as np

RATES = {"EUR": 0.024, "USD": 0.04, "GBP": 0.038, "JPY": 0.008}
SPOTS = {"USD": 0.9, "GBP": 1.17, "JPY": 0.006}
MIX = {"swap": 7, "swaption": 3, "fx_forward": 3, "european_option": 2}
HORIZON = 10


def job_text(n_sets: int, paths: int, dates: int) -> str:
    """Every set has every term, and every second one a CSA. Events fall on any day."""
    rng = np.random.default_rng(0)
    pairs = [[f"rate {a}", f"rate {b}", 0.4] for a, b in combinations(RATES, 2)]
    pairs += [[f"FX {a}", f"FX {b}", 0.3] for a, b in combinations(SPOTS, 2)]
    parts = [_table("[market]", base="EUR", correlations=pairs)]
    for currency, rate in RATES.items():
        name = f"market.rates.{currency}"
        parts += [
            _table(f"[{name}]", mean_reversion=0.04, volatility=0.005 + rate / 8),
            _table(f"[{name}.curve]", times=[1, 3, 10], rates=[rate - 0.004, rate, rate + 0.002]),
        ]
    parts += [_table(f"[market.fx.{c}]", spot=spot, volatility=0.1) for c, spot in SPOTS.items()]
    parts += [
        _table("[simulation]", paths=paths, horizon=HORIZON, dates=dates),
        _table("[terms]", own_hazard=0.008, funding_spread=0.005, hurdle_rate=0.1),
    ]
    for number in range(1, n_sets + 1):
        name, hazard = f"netting_sets.set_{number}", rng.uniform(0.005, 0.04)
        parts.append(_table(f"[{name}.terms]", counterparty_hazard=hazard, margin_spread=0.004))
        if number % 2 == 0:
            parts.append(_table(f"[{name}.csa]", threshold=1e6, minimum_transfer=1e5))
        for kind, count in MIX.items():
            for _ in range(count):
                parts.append(_table(f"[[{name}.trades]]", type=kind, **_trade(kind, rng)))
    return "\n".join(parts)


def _trade(kind: str, rng: np.random.Generator) -> dict[str, Any]:
    def day(first: float, last: float) -> float:
        return round(365 * rng.uniform(first, last)) / 365

    linked_to_rates = kind in ("swap", "swaption")
    currency = str(rng.choice(list(RATES if linked_to_rates else SPOTS)))
    size = rng.choice([-1, 1]) * rng.uniform(2e6, 2e7) / SPOTS.get(currency, 1.0)
    if linked_to_rates:
        rate = RATES[currency] + rng.normal(0, 0.003)
        swap = {"currency": currency, "fixed_rate": rate, "notional": size}
        swap["kind"] = str(rng.choice(["payer", "receiver"]))
        if kind == "swap":
            return swap | {"maturity": day(2, 15)}
        expiry, settlement = day(1, 6), str(rng.choice(["physical", "cash"]))
        maturity = expiry + int(rng.integers(2, 11))
        return swap | {"expiry": expiry, "maturity": maturity, "settlement": settlement}
    end = day(0.5, 7)
    forward = SPOTS[currency] * np.exp((RATES["EUR"] - RATES[currency]) * end)
    strike = forward * rng.lognormal(0, 0.05)
    if kind == "fx_forward":
        return {"currency": currency, "strike": strike, "maturity": end, "notional": size / 3}
    option = {"underlying": currency, "strike": strike, "expiry": end, "quantity": size / 3}
    return option | {"kind": str(rng.choice(["call", "put"]))}


def _table(heading: str, **entries: Any) -> str:
    return "\n".join([heading, *(f"{key} = {json.dumps(value)}" for key, value in entries.items())])
