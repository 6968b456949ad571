"""What each depth of an NPV cube holds.

After the value ORE stores, each only if asked: the close-out value, the exercise value, the
positive and the negative flows, and the credit states' values. No header mentions the exercise
value, and older ones mention nothing.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from condrisk._checks import check_choice
from condrisk.io._bytes import fault
from condrisk.scenarios.ore._header import CubeLayout
from condrisk.scenarios.ore._rows import NULL
from condrisk.scenarios.ore._settings import OreSettings

_NAMES = ("value", "close_out", "exercise", "flows")
_FAR = 0.6


class Depths(NamedTuple):
    close_out: bool = False
    exercise: bool = False
    flows: bool = False

    @property
    def size(self) -> int:
        return 1 + self.close_out + self.exercise + 2 * self.flows

    @property
    def flow_depths(self) -> slice:
        return slice(self.size - 2, self.size)


def find_depths(
    layout: CubeLayout,
    settings: OreSettings,
    blocks: Callable[[], Iterable[np.ndarray]],
    numeraire: np.ndarray | None,
) -> Depths:
    """From the header, else the settings, else the numbers. `blocks` gives each trade's."""
    if settings.depths is not None:
        given = {check_choice(name, "each of depths", _NAMES) for name in settings.depths}
        depths = Depths(*(name in given for name in _NAMES[1:]))
        if depths.size > layout.used_depth:
            raise fault(
                layout.path,
                f"has depth {layout.used_depth}, but the depths that were given take "
                f"{depths.size}; flows take two",
            )
        return depths
    lag = settings.close_out_lag if layout.close_out_lag is None else layout.close_out_lag
    flows = settings.store_flows if layout.store_flows is None else layout.store_flows
    possible = [
        depths
        for depths in map(Depths._make, product((False, True), repeat=3))
        if depths.size == layout.depth - layout.credit_states
        and (lag is None or depths.close_out == (lag > 0))
        and flows in (None, depths.flows)
    ]
    if len(possible) == 1 and not possible[0].exercise and None not in (lag, flows):
        return possible[0]
    if layout.used_depth > 1:
        possible = _borne_out(possible, blocks(), numeraire, lag is not None)
    if len(possible) == 1:
        return possible[0]
    if numeraire is None:  # No margin can be learned, and nothing else needs the other depths.
        return Depths()
    raise fault(
        layout.path,
        f"has depth {layout.depth}, and neither its header nor its numbers show what follows the "
        "value. List which of close_out, exercise and flows were stored, as in "
        "depths=['value', 'close_out'] or --depths value,close_out",
    )


def _borne_out(
    possible: list[Depths],
    blocks: Iterable[np.ndarray],
    numeraire: np.ndarray | None,
    lag_is_known: bool,
) -> list[Depths]:
    """A close-out follows the value, an exercise value is mostly null, and flows have one sign."""
    gap = size = 0.0
    lows, highs = [], []
    for block in blocks:
        later = block[1:]
        value = later[:, :, 0] * (1 if numeraire is None else numeraire)
        gap, size = gap + np.abs(later[:, :, 1] - value).sum(), size + np.abs(value).sum()
        lows.append(later.min(axis=(0, 1)))
        highs.append(later.max(axis=(0, 1)))
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    null = high >= NULL

    def fits(depths: Depths) -> bool:
        exercise, flows = 1 + depths.close_out, depths.size - 2
        blank = depths.exercise and (null[exercise] or low[exercise] == high[exercise] == 0)
        return (
            (not depths.close_out or lag_is_known or gap < _FAR * size)
            and (blank or not depths.exercise)
            and (not depths.flows or (low[flows] >= 0 >= high[flows + 1] and not null[flows]))
        )

    return [depths for depths in possible if fits(depths)]
