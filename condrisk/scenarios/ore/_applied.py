"""The sides on which ORE took initial margin off the exposure. The netcube is before it."""

import warnings
from collections.abc import Callable

import numpy as np

from condrisk.errors import DataWarning
from condrisk.scenarios.ore._contents import RunContents
from condrisk.scenarios.ore._files import WRITTEN_BY


def applied_margin(
    run: RunContents, netting_set: str, margin: Callable[[], np.ndarray | None]
) -> list[str]:
    """By the exposure report. `margin` reads the deflated margin, if there is a file of it."""
    profile = run.reports.profiles.get(netting_set)
    if run.net is None or profile is None or profile.dates[1:] != run.layout.dates:
        return []
    netted, sides = run.net.values[netting_set][:, :, 0], []
    noise = 0.02 + 1e-6 * np.abs(netted).max(axis=1)
    reports = ("received", 1, profile.epe), ("posted", -1, profile.ene)
    excesses = [np.maximum(sign * netted, 0).mean(axis=1) - ee[1:] for _, sign, ee in reports]
    if np.any(np.array(excesses) < -noise):  # Margin adds no exposure: the report is another run's.
        return []
    for (side, sign, reported), excess in zip(reports, excesses, strict=True):
        if (excess <= noise).all():
            continue
        held = margin()
        if held is not None:
            left = np.maximum(sign * netted - held, 0).mean(axis=1)
            if (np.abs(left - reported[1:]) <= noise).all():
                sides.append(side)
                continue
        warnings.warn(
            f"{run.files.folder}: ORE's exposure of {netting_set!r} is below its netcube's, as "
            f"after initial margin {side}, but no dim_cube here holds that margin; "
            f"{WRITTEN_BY['dim_cube']} writes it",
            DataWarning,
            stacklevel=3,
        )
    return sides
