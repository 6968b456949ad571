"""A run's values by trade, from its NPV cube or else its rawcube."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from condrisk.errors import DataWarning, InputError
from condrisk.io._bytes import fault
from condrisk.scenarios.ore._dense import DenseCube
from condrisk.scenarios.ore._depths import Depths
from condrisk.scenarios.ore._header import CubeLayout
from condrisk.scenarios.ore._rows import NULL
from condrisk.scenarios.ore._sparse import (
    Holes,
    SparseCube,
    check_against,
    check_ending,
    find_holes,
)

_SINGLE_PRECISION_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Trades:
    """One of `rows` and `raw` at least is there. A block is (today and dates, samples, depth)."""

    layout: CubeLayout
    rows: SparseCube | None
    raw: DenseCube | None

    def today(self) -> dict[str, float]:
        if self.raw is not None:
            return self.raw.today
        assert self.rows is not None
        return self.rows.today()

    def listed(self, trades: Sequence[str]) -> tuple[str, ...]:
        """A user's choice, in the cube's order."""
        wanted = {trades} if isinstance(trades, str) else set(trades)
        if not wanted:
            raise InputError("trades must name at least one trade; got none")
        if absent := wanted - set(self.layout.trades):
            raise fault(self.layout.path, f"has no trade {min(absent, key=str)!r}")
        return tuple(trade for trade in self.layout.trades if trade in wanted)

    def blocks(self, chosen: Sequence[str] | None = None) -> Iterator[np.ndarray]:
        layout = self.layout
        wanted = set(layout.trades if chosen is None else chosen)
        for trade, name in enumerate(layout.trades):
            if name not in wanted:
                continue
            if self.rows is not None:
                yield self.rows.block(trade)
            elif self.raw is not None:
                block = np.zeros((*layout.trade_shape[:2], layout.used_depth))
                block[1:] = self.raw.values[name][:, :, : layout.used_depth]
                block[0, 0, 0] = self.raw.today[name]
                yield block

    def total(self, chosen: Sequence[str], depths: Depths, netted: np.ndarray | None) -> np.ndarray:
        """The sum of the blocks, checked for lost rows. `netted` is the netcube's, in our view."""
        layout, holes, has_close_out = self.layout, [], depths.close_out
        if self.rows is not None and self.raw is None:
            check_ending(self.rows, has_close_out)
        total = np.zeros((*layout.trade_shape[:2], layout.used_depth))
        for name, block in zip(chosen, self.blocks(chosen), strict=True):
            if self.raw is None:
                holes.append(find_holes(layout, name, block, has_close_out))
            elif self.rows is not None:
                check_against(self.raw, layout, name, block)
            total += block
        if total.max() >= NULL / 2:
            self._check_nulls(total, depths)
        if found := [each for each in holes if each is not None]:
            self._judge(found, total[1:, :, 0], netted)
        return total

    def _check_nulls(self, total: np.ndarray, depths: Depths) -> None:
        for depth in range(depths.size):
            is_exercise = depths.exercise and depth == 1 + depths.close_out
            if not is_exercise and total[:, :, depth].max() >= NULL / 2:
                raise fault(
                    self.layout.path,
                    f"depth {depth} holds ORE's null, as only exercise values should; if they are "
                    "stored there, list them in depths= or --depths",
                )

    def _judge(self, holes: list[Holes], values: np.ndarray, netted: np.ndarray | None) -> None:
        """Without collateral the netcube is the trades' sum, and so tells zeros from lost rows."""
        share = 0.0
        if netted is not None and (alive := (netted != 0) | (values != 0)).any():
            share = float(agree(values, netted)[alive].mean())
        if share == 1:
            holes = [each for each in holes if not (each.in_values or each.floored)]
        for each in holes:
            if share > 0.9 or not each.floored:
                raise fault(self.layout.path, f"incomplete: {each.message}")
        if holes:
            warnings.warn(
                f"{self.layout.path}: missing rows are taken as zeros, which American Monte Carlo "
                f"gives an option. There is {holes[0].message}",
                DataWarning,
                stacklevel=5,
            )


def agree(ours: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Where amounts are the same but for single precision and four decimals."""
    return np.abs(ours - reported) <= 1e-2 + _SINGLE_PRECISION_NOISE * np.abs(reported)
