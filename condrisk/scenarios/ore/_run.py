"""A cube from the output folder of the Open Source Risk Engine."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from condrisk.errors import DataWarning, InputError
from condrisk.io._bytes import fault
from condrisk.scenarios._cube import Cube
from condrisk.scenarios.ore._dense import DenseCube, read_dense_cube, read_scenarios
from condrisk.scenarios.ore._files import CubeLayout, Header, find_files
from condrisk.scenarios.ore._rows import read_text
from condrisk.scenarios.ore._sparse import SparseCube, check_against, check_ending, check_holes


def read_ore(
    folder: str | os.PathLike[str],
    netting_set: str | None = None,
    *,
    trades: Sequence[str] | None = None,
) -> Cube:
    """Read one netting set from the output of the Open Source Risk Engine.

    Parameters
    ----------
    folder : path
        It must hold the NPV cube and the scenario data, under any names, plain or gzipped. A
        rawcube, if there, maps trades to netting sets and confirms every value. A netcube gives
        `Cube.collateralised`.
    netting_set : str, optional
        Which to read, if there are several.
    trades : sequence of str, optional
        The trades to add up instead, as where there is no rawcube.

    Returns
    -------
    Cube
        Not deflated, with times on Actual/365.

    Raises
    ------
    FileFormatError
        If a file is missing, cut short or inconsistent.
    """
    return OreRun.read(folder).cube(netting_set, trades)


@dataclass(frozen=True, eq=False)
class OreRun:
    """The files of one run, read once for all of its netting sets."""

    rows: SparseCube
    factors: dict[str, np.ndarray]
    numeraire: np.ndarray
    raw: DenseCube | None
    net: DenseCube | None

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "OreRun":
        files = find_files(Path(folder))
        text = read_text(files["cube"])
        header = Header.parse(files["cube"], text)
        layout = CubeLayout.of(header)
        # Decompression and parsing release the GIL, so the files are read side by side.
        with ThreadPoolExecutor() as pool:
            scenarios = pool.submit(read_scenarios, files["scenariodata"], layout)
            dense_cubes = [
                pool.submit(read_dense_cube, files[kind], layout) if kind in files else None
                for kind in ("rawcube", "netcube")
            ]
            rows = SparseCube.read(layout, text, header.end)
        factors, numeraire = scenarios.result()
        raw, net = (dense.result() if dense else None for dense in dense_cubes)
        _check_names(layout, raw, net)
        return cls(rows, factors, numeraire, raw, net)

    @property
    def netting_sets(self) -> tuple[str, ...]:
        """Their names, or none if no file shows them."""
        if self.raw is not None:
            return tuple(sorted(set(self.raw.netting_sets.values())))
        return () if self.net is None else tuple(sorted(self.net.values))

    def cube(self, netting_set: str | None = None, trades: Sequence[str] | None = None) -> Cube:
        layout, raw, net, numeraire = self.rows.layout, self.raw, self.net, self.numeraire
        netting_set, chosen = _choose(layout, raw, net, netting_set, trades)
        total = _sum_trades(self.rows, chosen, raw)
        later = total[1:]
        netted = net.values[netting_set][:, :, 0] if net and netting_set else None
        return Cube(
            np.array([(date - layout.today).days / 365 for date in layout.dates]),
            later[:, :, 0] * numeraire,
            self.factors,
            numeraire=numeraire,
            # ORE deflates every depth but the close-out value.
            close_out=later[:, :, 1] if layout.has_close_out else None,
            flows=later[:, :, -2:].sum(axis=2) * numeraire if layout.has_flows else None,
            collateralised=None if netted is None else netted * numeraire,
            value_today=float(total[0, 0, 0]),
            today=layout.today,
            dates=layout.dates,
            netting_set=netting_set,
            trades=chosen,
        )


def _check_names(layout: CubeLayout, raw: DenseCube | None, net: DenseCube | None) -> None:
    if raw is None:
        return
    if odd := set(raw.values) ^ set(layout.trades):
        raise fault(raw.path, f"trade {min(odd)!r} is in only one of it and {layout.path.name}")
    if net is not None and (odd := set(net.values) ^ set(raw.netting_sets.values())):
        raise fault(net.path, f"netting set {min(odd)!r} is in only one of it and {raw.path.name}")


def _choose(
    layout: CubeLayout,
    raw: DenseCube | None,
    net: DenseCube | None,
    netting_set: str | None,
    trades: Sequence[str] | None,
) -> tuple[str | None, tuple[str, ...]]:
    """The netting set's name, if it is known, and its trades."""
    if trades is not None:
        return None, _listed_trades(layout, netting_set, trades)
    if raw is not None:
        owners = raw.netting_sets
    elif net is not None and len(net.values) == 1:
        owners = dict.fromkeys(layout.trades, next(iter(net.values)))
    elif net is not None or netting_set is not None:
        raise fault(
            layout.path.parent,
            "there is no rawcube to say which trades are in which netting set; add it, or list "
            "the trades",
        )
    else:
        if len(layout.trades) > 1:
            warnings.warn(
                f"{layout.path.parent} has no rawcube to map trades to netting sets, so its "
                f"{len(layout.trades)} trades are taken as one; add it, or list the trades",
                DataWarning,
                stacklevel=4,
            )
        return None, layout.trades
    names = sorted(set(owners.values()))
    if netting_set is None and len(names) == 1:
        netting_set = names[0]
    if netting_set not in names:
        raise InputError(
            f"{layout.path.parent}: choose a netting set from {', '.join(map(repr, names))}; "
            f"got {netting_set!r}"
        )
    return netting_set, tuple(trade for trade in layout.trades if owners[trade] == netting_set)


def _listed_trades(
    layout: CubeLayout, netting_set: str | None, trades: Sequence[str]
) -> tuple[str, ...]:
    if netting_set is not None:
        raise InputError(f"give netting_set or trades, not both; got netting_set={netting_set!r}")
    wanted = {trades} if isinstance(trades, str) else set(trades)
    if not wanted:
        raise InputError("trades must name at least one trade; got none")
    if absent := wanted - set(layout.trades):
        raise fault(layout.path, f"has no trade {min(absent, key=str)!r}")
    return tuple(trade for trade in layout.trades if trade in wanted)


def _sum_trades(rows: SparseCube, chosen: Sequence[str], raw: DenseCube | None) -> np.ndarray:
    """The chosen trades' total, (today and the dates, samples, depth), each checked on the way."""
    layout, wanted = rows.layout, set(chosen)
    if raw is None:
        check_ending(rows)
    total = np.zeros((*layout.trade_shape[:2], layout.used_depth))
    for trade, name in enumerate(layout.trades):
        if name not in wanted:
            continue
        block = rows.block(trade)
        if raw is None:
            check_holes(layout, name, block)
        else:
            check_against(raw, layout, name, block)
        total += block
    return total
