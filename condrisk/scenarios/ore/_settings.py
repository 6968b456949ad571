"""What ORE's input says about a run, and its output folder does not always."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class OreSettings:
    """None leaves a setting to be found from the files.

    Attributes
    ----------
    files
        The run's own files, by kind: "cube", "scenariodata", "rawcube", "netcube", "cptycube" or
        "dim_cube". A path is absolute or within the folder, and need not exist. If any is given, a
        kind that is left out is taken only under its usual name.
    flipped_view
        flipViewXVA: the netcube is the counterparty's view of the NPV cube.
    sticky_date
        MporMode is StickyDate, so a close-out value still holds the period's payments.
    close_out_lag
        CloseOutLag in years, and 0 if there is none.
    store_flows
        storeFlows.
    depths
        What the NPV cube holds after the value, of "close_out", "exercise" and "flows". It
        overrides `close_out_lag` and `store_flows`.
    scenario
        The stress scenario to read.
    collateralised
        The netting sets that have an active CSA.
    """

    files: Mapping[str, Path] = field(default_factory=dict)
    flipped_view: bool | None = None
    sticky_date: bool | None = None
    close_out_lag: float | None = None
    store_flows: bool | None = None
    depths: tuple[str, ...] | None = None
    scenario: str | None = None
    collateralised: frozenset[str] | None = None
