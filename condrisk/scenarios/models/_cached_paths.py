"""Paths with a cache of the factors and bond prices that trades share."""

from collections import OrderedDict
from collections.abc import Callable, Hashable

from condrisk._backend import Array, namespace
from condrisk.scenarios.models._market import Paths

_MOST_KEPT = 256
_KEPT_CELLS = 1 << 23


class CachedPaths(Paths):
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
