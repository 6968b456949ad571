"""What a run's files lack, in the words that a user is told it."""

import warnings

from condrisk.errors import DataWarning
from condrisk.scenarios._caveats import Caveats
from condrisk.scenarios.ore._beside import Reports
from condrisk.scenarios.ore._contents import RunContents
from condrisk.scenarios.ore._files import WRITTEN_BY
from condrisk.scenarios.ore._header import CubeLayout


def caveats(run: RunContents, netting_set: str | None, whole: bool) -> Caveats:
    """Those of a `whole` netting set's cube, or of some trades'."""
    folder, market, values, collateral = run.files.folder, "", "", ""
    if run.numeraire is None:
        remedy = f"{WRITTEN_BY['scenariodata']} writes them"
        if run.files.scenario is not None:
            remedy = "ORE keeps none for a stress scenario, so run that market as a plain xva"
        market = f"{folder} has no scenario data, with the numeraire and the risk factors; {remedy}"
    if run.trades is None and run.has_csa(netting_set) is not False:
        values = (
            f"{folder} has only the netcube, whose values are after any collateral; "
            f"{WRITTEN_BY['cube']} writes those before it"
        )
    if whole and run.net is None and run.has_csa(netting_set) is None:
        collateral = (
            f"{folder} has no netcube, and nothing there shows whether there is a CSA, so exposure "
            f"is taken before any collateral; {WRITTEN_BY['netcube']} writes it"
        )
    return Caveats(market, values, _payments(run), collateral)


def _payments(run: RunContents) -> str:
    """Why the P&L may have payments wrong."""
    depths, sticky, folder = run.depths, run.sticky_date, run.files.folder
    if depths.close_out and sticky is None:
        if run.layout.close_out_lag is not None and not depths.flows:
            return ""
        effect = "its flows count twice" if depths.flows else "no payment is missed"
        other = "they are right" if depths.flows else "each looks like a loss without storeFlows"
        return (
            f"{folder} does not say whether MporMode was StickyDate. If it was, {effect}; if not, "
            f"{other}. Say which with sticky_date=, --sticky-date or --no-sticky-date"
        )
    if depths.flows or (depths.close_out and sticky):
        return ""
    return (
        f"{folder} holds no flows, so each payment and expiry looks like a loss or a gain, and "
        "margin can be several times too large; storeFlows, with cubeFile, in ore.xml's "
        "simulation analytic writes them"
    )


def warn_of_collateral(run: RunContents, netting_set: str | None) -> None:
    """For a netting set that has no netcube."""
    if run.has_csa(netting_set):
        name = "a netting set" if netting_set is None else f"netting set {netting_set!r}"
        warnings.warn(
            f"{run.files.folder}: {name} has a CSA, but there is no netcube, so its exposure and "
            f"adjustments are before collateral; {WRITTEN_BY['netcube']} writes it",
            DataWarning,
            stacklevel=4,
        )


def warn_of_cut(layout: CubeLayout, reports: Reports) -> None:
    """A dense file has no header to give its size, so one cut between two dates looks whole."""
    dates = (layout.today, *layout.dates)
    for profile in reports.profiles.values():
        if len(profile.dates) > len(dates) and profile.dates[: len(dates)] == dates:
            warnings.warn(
                f"{layout.path} ends on {dates[-1]}, but the exposure report beside it runs to "
                f"{profile.dates[-1]}; it is truncated, or they are of different runs",
                DataWarning,
                stacklevel=4,
            )
            return
