"""ORE's NPV cube. It leaves zeros out, so a lost row looks like a zero and must be inferred."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from condrisk.io._bytes import fault
from condrisk.scenarios.ore._dense import DenseCube, in_order
from condrisk.scenarios.ore._files import CubeLayout
from condrisk.scenarios.ore._rows import index_column, read_columns

_COLUMNS = dict.fromkeys(("id", "date", "sample", "depth"), pa.int32()) | {"value": pa.float64()}
_REMEDY = "if these values really are zero, put the run's rawcube beside it to confirm them"
_IMPLAUSIBLE = 1e-9
_MANY_PATHS = 30


@dataclass(frozen=True)
class SparseCube:
    """The rows of an NPV cube, by their position in (trades, *layout.trade_shape)."""

    layout: CubeLayout
    position: np.ndarray
    values: np.ndarray

    @classmethod
    def read(cls, layout: CubeLayout, text: bytes, start: int) -> "SparseCube":
        path, shape = layout.path, (len(layout.trades), *layout.trade_shape)
        table = read_columns(path, text, start, _COLUMNS)
        index = tuple(
            index_column(path, table, name, 0, size - 1)
            for name, size in zip(_COLUMNS, shape, strict=False)
        )
        rows = in_order(
            path,
            index,
            table["value"].to_numpy(),
            shape,
            lambda trade, *cell: layout.describe(layout.trades[trade], *cell),
        )
        return cls(layout, *rows)

    def block(self, trade: int) -> np.ndarray:
        """One trade's values, (today and the dates, samples, the depths in use)."""
        *nodes, depth = self.layout.trade_shape
        used, size = self.layout.used_depth, math.prod(self.layout.trade_shape)
        span = slice(*np.searchsorted(self.position, [trade * size, (trade + 1) * size]))
        cell, values = self.position[span] - trade * size, self.values[span]
        if depth > used:
            kept = cell % depth < used
            cell, values = cell[kept] // depth * used + cell[kept] % depth, values[kept]
        block = np.zeros((*nodes, used))
        block.reshape(-1)[cell] = values
        return block


def check_against(raw: DenseCube, layout: CubeLayout, name: str, block: np.ndarray) -> None:
    """Compare a trade with the rawcube, which holds the same numbers to four decimals."""
    dense = raw.values[name][:, :, : block.shape[2]]
    ours = block[1:, :, : dense.shape[2]]
    wrong = np.abs(ours - dense) > 1e-3 + 1e-6 * np.abs(dense)
    if wrong.any():
        date, sample, depth = map(int, np.argwhere(wrong)[0])
        cell = (date + 1, sample, depth)
        expected = dense[date, sample, depth]
    elif not math.isclose(block[0, 0, 0], raw.today[name], rel_tol=1e-6, abs_tol=1e-3):
        cell, expected = (0, 0, 0), raw.today[name]
    else:
        return
    found = f"inconsistent: {block[cell]:.4f}" if block[cell] else "truncated or incomplete: no row"
    raise fault(
        layout.path,
        f"{found} for {layout.describe(name, *cell)}, where {raw.path.name} has {expected:.4f}",
    )


def check_holes(layout: CubeLayout, name: str, block: np.ndarray) -> None:
    """Refuse rare zeros between sizeable values on one path: no price moves like that."""
    prices = np.abs(block[1:, :, : 1 + layout.has_close_out])
    zero = prices[1:-1] == 0
    if not zero.any():
        return
    sizeable = prices > 0.05 * prices.mean(axis=1, keepdims=True)
    holes = zero & sizeable[:-2] & sizeable[2:] & (zero.mean(axis=1, keepdims=True) < 0.5)
    if holes.any():
        date, sample, depth = map(int, np.argwhere(holes)[0])
        raise fault(
            layout.path,
            f"incomplete: no row for {layout.describe(name, date + 2, sample, depth)}, though "
            f"the dates on either side have one; {_REMEDY}",
        )


def check_ending(rows: SparseCube) -> None:
    """Refuse a file that stops where a whole one would not.

    Rows run by trade, date, sample and depth, and samples are exchangeable. If a share p of the
    paths before the last row outlive the date before, the chance that none of the m paths after
    it does is (1 - p)^m.
    """
    layout = rows.layout
    shape = (len(layout.trades), *layout.trade_shape)
    trade, date, sample, depth = map(int, np.unravel_index(rows.position[-1], shape))
    cut = trade < len(layout.trades) - 1
    if not cut and date > 0:
        block = rows.block(trade) != 0
        alive = block[date, :, 0]
        before = block[date - 1, :, 0] if date > 1 else np.ones_like(alive)
        seen, unseen = before[: sample + 1], int(before[sample + 1 :].sum())
        survival = alive[: sample + 1][seen].sum() / (seen.sum() + 1)
        cut = (1 - survival) ** unseen < _IMPLAUSIBLE
        # A trade that was never zero before is unlikely to be so on the very last paths alone.
        if sample >= _MANY_PATHS and block[1:date, :, 0].all() and alive[: sample + 1].all():
            lacks_close_out = layout.has_close_out and depth == 0 and block[date, :sample, 1].all()
            cut = cut or unseen > 0 or lacks_close_out
    if cut:
        last = layout.describe(layout.trades[trade], date, sample, depth)
        raise fault(
            layout.path,
            f"truncated: the rows stop at {last}, short of {len(layout.trades)} trades and "
            f"{layout.samples} samples; {_REMEDY}",
        )
