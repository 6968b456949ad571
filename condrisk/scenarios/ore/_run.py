"""The files of one run of the Open Source Risk Engine, and the cubes that they hold."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from condrisk.errors import DataWarning, InputError
from condrisk.io._bytes import fault
from condrisk.scenarios._cube import SURVIVAL, Cube
from condrisk.scenarios.ore._applied import applied_margin
from condrisk.scenarios.ore._contents import RunContents
from condrisk.scenarios.ore._dense import DenseCube, read_dense_cube, read_margin, read_scenarios
from condrisk.scenarios.ore._files import WRITTEN_BY, RunFiles
from condrisk.scenarios.ore._header import CubeLayout, Header
from condrisk.scenarios.ore._lacking import caveats, warn_of_collateral, warn_of_cut
from condrisk.scenarios.ore._rows import read_text
from condrisk.scenarios.ore._settings import OreSettings
from condrisk.scenarios.ore._sparse import SparseCube, read_survival
from condrisk.scenarios.ore._trades import Trades


class OreRun(RunContents):
    """The files of one run, read once for all of its netting sets."""

    @classmethod
    def read(cls, folder: str | os.PathLike[str], settings: OreSettings | None = None) -> "OreRun":
        """`folder` may also be the path of one of the run's cubes."""
        settings = settings or OreSettings()
        files = RunFiles.find(Path(folder), settings)
        paths, dense, rows = files.cubes, {}, None
        if "cube" in paths:
            text = read_text(paths["cube"])
            header = Header.parse(paths["cube"], text)
            layout = CubeLayout.of(header)
        else:
            kind = "rawcube" if "rawcube" in paths else "netcube"
            dense[kind] = read_dense_cube(paths[kind], None)
            layout = dense[kind].layout
        # Decompression and parsing release the GIL, so the files are read side by side.
        with ThreadPoolExecutor() as pool:
            market = paths.get("scenariodata")
            scenarios = pool.submit(read_scenarios, market, layout) if market else None
            reading = {
                kind: pool.submit(read_dense_cube, paths[kind], layout)
                for kind in ("rawcube", "netcube")
                if kind in paths and kind not in dense
            }
            if "cube" in paths:
                rows = SparseCube.read(layout, text, header.end)
        factors, numeraire = scenarios.result() if scenarios else ({}, None)
        dense |= {kind: future.result() for kind, future in reading.items()}
        raw, net = dense.get("rawcube"), dense.get("netcube")
        _check_names(layout, raw, net)
        if "cptycube" in paths:
            survival = read_survival(paths["cptycube"], layout)
            factors |= {SURVIVAL + name: grid for name, grid in survival.items()}
        trades = Trades(layout, rows, raw) if rows or raw else None
        run = cls(files, settings, layout, trades, net, factors, numeraire)
        if rows is None:
            warn_of_cut(layout, run.reports)
        return run

    def cube(
        self,
        netting_set: str | None = None,
        trades: Sequence[str] | None = None,
        by_trade: bool = False,
    ) -> Cube:
        if self.trades is None and (by_trade or trades is not None):
            raise fault(
                self.files.folder,
                f"the netcube has no values by trade; {WRITTEN_BY['cube']} writes them",
            )
        netting_set, chosen = self._choose(netting_set, trades)
        netted = self.net.values[netting_set][:, :, 0] if self.net and netting_set else None
        if self.trades is None:
            assert self.net is not None
            assert netting_set is not None
            total = np.pad(self.net.values[netting_set], ((1, 0), (0, 0), (0, 0)))
            total[0, 0, 0], sign = self.net.today[netting_set], 1.0
        else:
            sign = -1.0 if self.flipped_view else 1.0
            ours = -netted if netted is not None and sign < 0 else netted
            total = self.trades.total(chosen, self.depths, ours)
        if netted is None and trades is None:
            warn_of_collateral(self, netting_set)
        cube = self._cube(total, sign, chosen, netting_set, netted, trades is None)
        if not by_trade or self.trades is None:
            return cube
        blocks = zip(chosen, self.trades.blocks(chosen), strict=True)
        alone = {name: self._cube(block, sign, (name,), like=cube) for name, block in blocks}
        return replace(cube, by_trade=alone)

    def margin(self, netting_set: str) -> np.ndarray:
        """The initial margin that ORE computed, (dates, paths), in the cube's units."""
        if netting_set not in self._margins:
            raise fault(
                self.files.folder,
                f"no dim_cube holds ORE's initial margin for {netting_set!r}; "
                f"{WRITTEN_BY['dim_cube']} writes it",
            )
        return self._undeflated(self._margins[netting_set])

    def applied_margin(self, netting_set: str) -> dict[str, np.ndarray] | None:
        """That margin on the sides where ORE's exposure report shows it, for `xva(margin=...)`."""
        sides = applied_margin(self, netting_set, lambda: self._margins.get(netting_set))
        return {side: self.margin(netting_set) for side in sides} or None

    @cached_property
    def _margins(self) -> dict[str, np.ndarray]:
        path = self.files.cubes.get("dim_cube")
        return {} if path is None else read_margin(path, self.layout)

    def _undeflated(self, grid: np.ndarray) -> np.ndarray:
        return grid if self.numeraire is None else grid * self.numeraire

    def _cube(
        self,
        block: np.ndarray,
        sign: float,
        trades: tuple[str, ...],
        netting_set: str | None = None,
        netted: np.ndarray | None = None,
        whole: bool = False,
        like: Cube | None = None,
    ) -> Cube:
        """A `whole` netting set, or some trades. It shares the market of the cube `like`."""
        layout, depths, block = self.layout, self.depths, block if sign > 0 else -block
        later, close_out, flows = block[1:], None, None
        # ORE deflates every depth but the close-out value, so only a numeraire relates the two.
        if depths.close_out and self.numeraire is not None:
            close_out = later[:, :, 1]
        # On a sticky date nothing is paid before the close-out, whose value still holds the flows.
        if depths.flows and not (depths.close_out and (self.sticky_date or close_out is None)):
            flows = self._undeflated(later[:, :, depths.flow_depths].sum(axis=2))
        ends = [self.reports.maturities.get(trade) for trade in trades]
        days = [(end - layout.today).days for end in ends if end is not None]
        lag = layout.close_out_lag or self.settings.close_out_lag
        return Cube(
            np.array([(date - layout.today).days / 365 for date in layout.dates]),
            self._undeflated(later[:, :, 0]),
            self.factors if like is None else like.factors,
            numeraire=self.numeraire if like is None else like.numeraire,  # type: ignore[arg-type]
            close_out=close_out,
            flows=flows,
            collateralised=None if netted is None else self._undeflated(netted),
            value_today=float(block[0, 0, 0]),
            today=layout.today,
            dates=layout.dates,
            netting_set=netting_set,
            trades=trades,
            margin_period=lag if close_out is not None and lag else None,
            maturity=max(0, *days) / 365 if 0 < len(days) == len(trades) else None,
            _caveats=caveats(self, netting_set, whole),
        )

    def _choose(
        self, netting_set: str | None, trades: Sequence[str] | None
    ) -> tuple[str | None, tuple[str, ...]]:
        """The netting set's name, if it is known, and its trades."""
        folder, names, owners = self.files.folder, self.netting_sets, self.owners
        if self.trades is not None and trades is not None:
            if netting_set is not None:
                raise InputError(
                    f"give netting_set or trades, not both; got netting_set={netting_set!r}"
                )
            return None, self.trades.listed(trades)
        if netting_set is None and len(names) == 1:
            netting_set = names[0]
        if netting_set is None and self.net is None and "rawcube" not in self.files.cubes:
            if (count := len(self.layout.trades)) > 1:
                choice = f"choose from {', '.join(map(repr, names))}" if names else "add it"
                warnings.warn(
                    f"{folder} has no rawcube to map trades to netting sets, so its {count} trades "
                    f"are taken as one; {choice}, or list the trades",
                    DataWarning,
                    stacklevel=4,
                )
            return None, self.layout.trades
        if self.trades is not None and not owners:
            raise fault(
                folder,
                "there is no rawcube to say which trades are in which netting set; list the "
                f"trades, or set {WRITTEN_BY['rawcube']}",
            )
        if netting_set not in names:
            raise InputError(
                f"{folder}: choose a netting set from {', '.join(map(repr, names))}; "
                f"got {netting_set!r}"
            )
        every = owners if self.trades is None else self.layout.trades
        return netting_set, tuple(trade for trade in every if owners[trade] == netting_set)


def _check_names(layout: CubeLayout, raw: DenseCube | None, net: DenseCube | None) -> None:
    if raw is None:
        return
    if odd := set(raw.values) ^ set(layout.trades):
        raise fault(raw.path, f"trade {min(odd)!r} is in only one of it and {layout.path.name}")
    if net is not None and (odd := set(net.values) ^ set(raw.netting_sets.values())):
        raise fault(net.path, f"netting set {min(odd)!r} is in only one of it and {raw.path.name}")
