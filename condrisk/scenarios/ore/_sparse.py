"""ORE's NPV cube. It leaves zeros out, so a lost row looks like a zero and must be inferred."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from condrisk.io._bytes import fault
from condrisk.scenarios.ore._dense import DenseCube, in_order
from condrisk.scenarios.ore._header import CubeLayout, Header
from condrisk.scenarios.ore._rows import index_column, read_columns, read_text

_COLUMNS = dict.fromkeys(("id", "date", "sample", "depth"), pa.int32()) | {"value": pa.float64()}
_REMEDY = (
    "if these values really are zero, put the run's rawcube beside it to confirm them "
    "(rawCubeOutputFile in ore.xml writes it)"
)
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

    def today(self) -> dict[str, float]:
        starts = np.arange(len(self.layout.trades)) * math.prod(self.layout.trade_shape)
        row = np.searchsorted(self.position, starts).clip(max=len(self.position) - 1)
        values = np.where(self.position[row] == starts, self.values[row], 0.0)
        return dict(zip(self.layout.trades, values.tolist(), strict=True))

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


def read_survival(path: Path, run: CubeLayout) -> dict[str, np.ndarray]:
    """A cptycube: each name's survival to each date on each path. It is not deflated."""
    text = read_text(path)
    header = Header.parse(path, text)
    layout = CubeLayout.of(header)
    if (layout.today, layout.dates, layout.samples) != (run.today, run.dates, run.samples):
        raise fault(
            path, f"has other dates or samples than {run.path.name}; they must come from one run"
        )
    rows, survival = SparseCube.read(layout, text, header.end), {}
    for index, name in enumerate(layout.trades):
        grid = survival[name] = rows.block(index)[1:, :, 0]
        if grid.min() <= 0:
            date, sample = map(int, np.argwhere(grid <= 0)[0])
            where = layout.describe(name, date + 1, sample, 0)
            raise fault(path, f"truncated or incomplete: no positive survival for {where}")
    return survival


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


class Holes(NamedTuple):
    """A trade's rare zeros between sizeable values on one path.

    Attributes
    ----------
    message
        Describes the first.
    in_values
        Some are of the value itself, which a netcube can confirm, and not of the close-out.
    floored
        They lie at the edge of their date's values, as where a regressed price is floored at zero.
    """

    message: str
    in_values: bool
    floored: bool


def find_holes(
    layout: CubeLayout, name: str, block: np.ndarray, has_close_out: bool
) -> Holes | None:
    signed = block[1:, :, : 1 + has_close_out]
    prices = np.abs(signed)
    zero = prices[1:-1] == 0
    if not zero.any():
        return None
    sizeable = prices > 0.05 * prices.mean(axis=1, keepdims=True)
    holes = zero & sizeable[:-2] & sizeable[2:] & (zero.mean(axis=1, keepdims=True) < 0.5)
    if not holes.any():
        return None
    date, sample, depth = map(int, np.argwhere(holes)[0])
    one_sign = (signed.min(axis=1) >= 0) | (signed.max(axis=1) <= 0)
    near_zero = ((prices > 0) & (prices < 0.25 * prices.mean(axis=1, keepdims=True))).any(axis=1)
    return Holes(
        f"no row for {layout.describe(name, date + 2, sample, depth)}, though the dates on either "
        f"side have one; {_REMEDY}",
        bool(holes[:, :, 0].any()),
        bool((one_sign & near_zero)[1:-1][holes.any(axis=1)].all()),
    )


def check_ending(rows: SparseCube, has_close_out: bool) -> None:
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
            lacks_close_out = has_close_out and depth == 0 and block[date, :sample, 1].all()
            cut = cut or unseen > 0 or lacks_close_out
    if cut:
        last = layout.describe(layout.trades[trade], date, sample, depth)
        raise fault(
            layout.path,
            f"truncated: the rows stop at {last}, short of {len(layout.trades)} trades and "
            f"{layout.samples} samples; {_REMEDY}",
        )
