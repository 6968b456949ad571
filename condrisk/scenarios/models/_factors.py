"""The risk factors of a market: their models, names and correlations, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from condrisk._checks import check_choice, check_number
from condrisk.errors import InputError
from condrisk.scenarios._curves import Curve
from condrisk.scenarios.models._black_scholes import BlackScholes
from condrisk.scenarios.models._cir import CIR
from condrisk.scenarios.models._hull_white import HullWhite


class RiskFactors:
    """What a `Market` is made of, and all that its dynamics need. See there for the arguments."""

    def __init__(
        self,
        rates: Mapping[str, HullWhite | Curve | float],
        *,
        fx: Mapping[str, BlackScholes] | None = None,
        assets: Mapping[str, BlackScholes] | None = None,
        credit: Mapping[str, CIR] | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        base: str | None = None,
    ) -> None:
        self.rates = {
            name: model if isinstance(model, HullWhite) else HullWhite(model)
            for name, model in _named(rates, "rates", object).items()
        }
        if not self.rates:
            raise InputError("rates must hold at least one currency, such as {'EUR': 0.02}")
        self.base = check_choice(next(iter(rates)) if base is None else base, "base", self.rates)
        self.fx: dict[str, BlackScholes] = _named(fx, "fx", BlackScholes)
        self.assets: dict[str, BlackScholes] = _named(assets, "assets", BlackScholes)
        self.credit: dict[str, CIR] = _named(credit, "credit", CIR)
        self._check_currencies()
        self.factors = (
            *(f"rate {name}" for name in self.rates),
            *(f"FX {name}" for name in self.fx),
            *self.assets,
            *(f"intensity {name}" for name in self.credit),
        )
        self.state_names = (*self.factors, "numeraire", *(f"survival {n}" for n in self.credit))
        for name in self.assets:
            if name in ("value", *self.rates) or self.state_names.count(name) > 1:
                raise InputError(f"assets cannot use the name {name!r}, which is taken")
        self.correlation = _correlation({} if correlations is None else correlations, self.factors)

    @property
    def initial_state(self) -> np.ndarray:
        return np.array(
            [model.shift(0.0) for model in self.rates.values()]
            + [model.spot for model in (*self.fx.values(), *self.assets.values())]
            + [model.intensity for model in self.credit.values()]
            + [1.0] * (1 + len(self.credit))
        )

    def _check_currencies(self) -> None:
        foreign = sorted(set(self.rates) - {self.base})
        if sorted(self.fx) != foreign:
            raise InputError(
                f"fx must hold exactly the currencies in rates other than the base, {foreign}; "
                f"got {sorted(self.fx)}"
            )
        for name, model in self.fx.items():
            if model.dividend or model.currency not in (None, self.base):
                raise InputError(f"fx {name!r} is quoted in the base currency, with no dividend")
        for name, model in self.assets.items():
            check_choice(model.currency or self.base, f"the currency of {name!r}", self.rates)


def _named(given: Any, name: str, kind: type) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a mapping from names to models; got {given!r}")
    for key, model in (given or {}).items():
        if not isinstance(key, str) or not isinstance(model, kind):
            raise InputError(f"{name} must map names to {kind.__name__}; got {key!r}: {model!r}")
    return dict(given or {})


def _correlation(pairs: Any, factors: tuple[str, ...]) -> np.ndarray:
    if not isinstance(pairs, Mapping):
        raise InputError(f"correlations must map pairs of factors to numbers; got {pairs!r}")
    matrix = np.eye(len(factors))
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"correlations must be keyed by two different factors; got {pair!r}")
        i, j = (factors.index(check_choice(f, "a factor in correlations", factors)) for f in pair)
        if pairs.get(pair[::-1], value) != value:
            raise InputError(f"correlations gives two values for {pair!r}")
        name = f"the correlation of {pair!r}"
        matrix[i, j] = matrix[j, i] = check_number(value, name, at_least=-1, at_most=1)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise InputError(
            f"correlations contradict each other: their matrix has the eigenvalue {least:.3g}, "
            "and none may be negative"
        )
    return matrix
