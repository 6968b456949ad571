"""What the files of a run hold, and what they show of how ORE was set up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from condrisk.io._bytes import fault
from condrisk.scenarios.ore._beside import Reports
from condrisk.scenarios.ore._dense import DenseCube
from condrisk.scenarios.ore._depths import Depths, find_depths
from condrisk.scenarios.ore._files import RunFiles
from condrisk.scenarios.ore._header import CubeLayout
from condrisk.scenarios.ore._settings import OreSettings
from condrisk.scenarios.ore._trades import Trades
from condrisk.scenarios.ore._view import is_flipped


@dataclass(frozen=True, eq=False)
class RunContents:
    """What was read from the files of one run.

    Attributes
    ----------
    trades
        None if there is only a netcube.
    factors
        Those of the scenario data, and a cptycube's "survival NAME".
    numeraire
        None without scenario data.
    """

    files: RunFiles
    settings: OreSettings
    layout: CubeLayout
    trades: Trades | None
    net: DenseCube | None
    factors: dict[str, np.ndarray]
    numeraire: np.ndarray | None

    @cached_property
    def reports(self) -> Reports:
        return Reports(self.files)

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The folder's stress scenarios. `files.scenario` is the one that was read."""
        return self.files.scenarios

    @cached_property
    def owners(self) -> dict[str, str]:
        """Each trade's netting set, or nothing if the files do not show them all."""
        if self.trades is None:
            return self.reports.owners
        if self.trades.raw is not None:
            return self.trades.raw.netting_sets
        if self.net is not None and len(self.net.values) == 1:
            return dict.fromkeys(self.layout.trades, next(iter(self.net.values)))
        owners = {trade: self.reports.owners.get(trade, "") for trade in self.layout.trades}
        fits = self.net is None or set(owners.values()) == set(self.net.values)
        return owners if fits and all(owners.values()) else {}

    @property
    def netting_sets(self) -> tuple[str, ...]:
        """Their names, or none if no file shows them."""
        return tuple(sorted(set(self.owners.values()) if self.net is None else self.net.values))

    @cached_property
    def flipped_view(self) -> bool:
        """Whether the cubes are the counterparty's view."""
        stated = self.settings.flipped_view
        return is_flipped(stated, self.trades, self.owners, self.net, self.reports)

    @cached_property
    def depths(self) -> Depths:
        if self.trades is None:
            return Depths()
        return find_depths(self.layout, self.settings, self.trades.blocks, self.numeraire)

    @cached_property
    def sticky_date(self) -> bool | None:
        written, stated = self.layout.sticky_date, self.settings.sticky_date
        if self.depths.close_out and None not in (written, stated) and written != stated:
            raise fault(
                self.layout.path,
                f"its header has MporMode {'StickyDate' if written else 'ActualDate'}, but the "
                "settings say otherwise",
            )
        return stated if written is None else written

    def has_csa(self, netting_set: str | None) -> bool | None:
        """By the settings or the exposure report, or None. Without a name, whether any set has."""
        names = self.settings.collateralised
        if names is None:
            profiles = self.reports.profiles
            if not profiles or netting_set not in (None, *profiles):
                return None
            names = frozenset(name for name in profiles if profiles[name].collateral[1:].any())
        return bool(names) if netting_set is None else netting_set in names
