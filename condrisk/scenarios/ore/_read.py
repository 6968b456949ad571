"""A cube from the output of the Open Source Risk Engine."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from condrisk.errors import InputError
from condrisk.scenarios._cube import Cube
from condrisk.scenarios.ore._input import OreInput, locate
from condrisk.scenarios.ore._run import OreRun
from condrisk.scenarios.ore._settings import OreSettings


def read_ore(
    folder: str | os.PathLike[str],
    netting_set: str | None = None,
    *,
    trades: Sequence[str] | None = None,
    by_trade: bool = False,
    scenario: str | None = None,
    depths: Sequence[str] | None = None,
    sticky_date: bool | None = None,
    flipped_view: bool | None = None,
) -> Cube:
    """Read one netting set from the output of the Open Source Risk Engine.

    Parameters
    ----------
    folder : path
        The run's ore.xml, its output folder, or one of the cubes there. It needs an NPV cube, a
        rawcube or a netcube, under any name, plain or gzipped. Scenario data give the factors and
        the numeraire, a netcube `Cube.collateralised`, and a cptycube the factors "survival NAME".
    netting_set : str, optional
        Which to read, if there are several.
    trades : sequence of str, optional
        The trades to add up instead, before any collateral.
    by_trade : bool, default False
        Also fill `Cube.by_trade`.
    scenario : str, optional
        The stress scenario. By default the run without stress.
    depths : sequence of {"value", "close_out", "exercise", "flows"}, optional
        What the NPV cube holds, where neither its header nor its numbers show it.
    sticky_date : bool, optional
        Whether MporMode was StickyDate, where the header does not say.
    flipped_view : bool, optional
        Whether flipViewXVA was on, where neither a netcube nor a report shows it.

    Returns
    -------
    Cube
        With times on Actual/365. It is not deflated, unless there are no scenario data.

    Raises
    ------
    FileFormatError
        If a file is missing, cut short or inconsistent.
    """
    run = read_run(
        Path(folder),
        scenario=scenario,
        depths=depths,
        sticky_date=sticky_date,
        flipped_view=flipped_view,
    )
    return run.cube(netting_set, trades, by_trade)


def read_run(source: Path, **given: Any) -> OreRun:
    """`given` are the user's settings, of which None leaves one to the files."""
    return open_run(*locate(source), **given)


def open_run(location: Path, ore_xml: OreInput | None, **given: Any) -> OreRun:
    """The output at `location`, with the user's settings over those of its input."""
    settings = ore_xml.settings() if ore_xml else OreSettings()
    run = OreRun.read(location, overridden(settings, **given))
    if ore_xml:
        ore_xml.check_date(run.layout.today)
    return run


def overridden(settings: OreSettings, **given: Any) -> OreSettings:
    """With the user's own settings, checked. Depths may be one text, with commas."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in ("sticky_date", "flipped_view"):
        if given.get(name, True) not in (True, False):
            raise InputError(f"{name} must be True, False or None; got {given[name]!r}")
    if isinstance(depths := given.get("depths"), str):
        depths = [name.strip() for name in depths.split(",")]
    if depths is not None:
        given["depths"] = tuple(depths)
    return replace(settings, **given)
