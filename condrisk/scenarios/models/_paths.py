"""Simulated states of a market, and the prices that follow from them."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from condrisk._backend import Array, namespace
from condrisk._checks import check_choice
from condrisk.errors import InputError

if TYPE_CHECKING:
    from condrisk.scenarios.models._market import Market

_MOST_KEPT = 256
_KEPT_CELLS = 1 << 23


def instant(t: float) -> float:
    """`t` to about 0.03 seconds, so that 0.1 + 0.2 and 0.3 are one date."""
    return round(float(t), 9)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """What `Market.simulate` returns. `times` begins with the start; arrays stay on the device."""

    market: "Market"
    times: tuple[float, ...]
    states: Sequence[Array]

    def __post_init__(self) -> None:
        vars(self)["_rows"] = {instant(t): row for row, t in enumerate(self.times)}

    def state(self, t: float) -> Array:
        """Shape (paths, len(market.state_names)); a simulation can restart from it."""
        row = vars(self)["_rows"].get(instant(t))
        if row is None:
            raise InputError(f"the paths have no state at time {t:g}; add it to the times")
        return self.states[row]

    def factor(self, name: str, t: float) -> Array:
        """One column of the state, such as "FX USD", "numeraire" or "survival NAME"."""
        names = self.market.state_names
        return self.state(t)[:, names.index(check_choice(name, "name", names))]

    def exchange_rate(self, currency: str, t: float) -> Array:
        """The base-currency price of one unit of `currency`."""
        if currency != self.market.base:
            return self.factor(f"FX {currency}", t)
        numeraire = self.factor("numeraire", t)
        return namespace(numeraire).ones_like(numeraire)

    def bond(self, currency: str, t: float, maturity: float) -> Array:
        """The price at `t`, in `currency`, of one unit paid at `maturity`."""
        rate = self.factor(f"rate {currency}", t)
        level, duration = self.market.rates[currency].log_bond(t, maturity)
        return namespace(rate).exp(level - duration * rate)

    def __repr__(self) -> str:
        return (
            f"Paths({self.states[0].shape[0]} paths, {len(self.times)} times from "
            f"{self.times[0]:g} to {self.times[-1]:g}, states {list(self.market.state_names)})"
        )


class PricedPaths(Paths):
    """Paths that keep the latest factors and bonds, for many trades valued one date at a time.

    The arrays are shared between callers, who must not write to them.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        room = _KEPT_CELLS // self.states[0].shape[0]
        vars(self).update(_kept=OrderedDict(), _room=min(max(room, 1), _MOST_KEPT))

    def factor(self, name: str, t: float) -> Array:
        def column() -> Array:
            strided = Paths.factor(self, name, t)
            return namespace(strided).asarray(strided, copy=True)

        return self._recent((name, float(t)), column)

    def bond(self, currency: str, t: float, maturity: float) -> Array:
        key = currency, float(t), float(maturity)
        return self._recent(key, lambda: Paths.bond(self, *key))

    def _recent(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        kept: OrderedDict[Hashable, Array] = vars(self)["_kept"]
        if key not in kept:
            kept[key] = compute()
            if len(kept) > vars(self)["_room"]:
                kept.popitem(last=False)
        kept.move_to_end(key)
        return kept[key]
