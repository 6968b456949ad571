"""Whether ORE flipped the view: its netcube and reports then oppose its NPV cube in sign."""

import warnings
from collections import defaultdict
from collections.abc import Mapping

from condrisk.errors import DataWarning
from condrisk.io._bytes import fault
from condrisk.scenarios.ore._beside import Reports
from condrisk.scenarios.ore._dense import DenseCube
from condrisk.scenarios.ore._trades import Trades, agree

_CENT = 0.01


def is_flipped(
    stated: bool | None,
    trades: Trades | None,
    owners: Mapping[str, str],
    net: DenseCube | None,
    reports: Reports,
) -> bool:
    """What the files show, else what is `stated`."""
    if trades is None:  # The netcube is right as it is, and the prices only say whose view it is.
        if stated is None and net is not None:
            return bool(_opposed(reports.prices, reports.owners, net.today, 0.1))
        return bool(stated)
    if net is None:  # The reports may be of another run, so they do not overrule the user.
        if stated is None:
            today = {name: profile.collateral[0] for name, profile in reports.profiles.items()}
            return bool(_opposed(trades.today(), owners, today, 1e-4))
        return stated
    shown = _opposed(trades.today(), owners, net.today, 1e-4)
    if shown is None and all(abs(value) <= _CENT for value in net.today.values()):
        shown = _opposed_later(trades, owners, net)
        if shown is None and stated is None:
            warnings.warn(
                f"{net.path}: today's values are zero, so nothing shows whether ORE flipped the "
                "view. It is taken not to have; say which with flipped_view= or --flipped-view",
                DataWarning,
                stacklevel=6,
            )
    if None not in (shown, stated) and shown != stated:
        raise fault(
            net.path,
            f"has {'the opposite' if shown else 'the same'} sign as {trades.layout.path.name}, so "
            f"ORE ran with flipViewXVA {'on' if shown else 'off'}, but the settings say otherwise",
        )
    return bool(stated if shown is None else shown)


def _opposed(
    prices: Mapping[str, float], owners: Mapping[str, str], today: Mapping[str, float], rtol: float
) -> bool | None:
    """By today's values of the trades and of the netting sets."""
    sums: dict[str | None, float] = defaultdict(float)
    for trade, price in prices.items():
        sums[owners.get(trade)] += price
    votes = {
        sums[name] * value < 0
        for name, value in today.items()
        if abs(value) > _CENT and abs(abs(sums[name]) - abs(value)) <= _CENT + rtol * abs(value)
    }
    return votes.pop() if len(votes) == 1 else None


def _opposed_later(trades: Trades, owners: Mapping[str, str], net: DenseCube) -> bool | None:
    """By a netting set without collateral."""
    for name, netted in net.values.items():
        if chosen := [trade for trade, owner in owners.items() if owner == name]:
            values = sum(block[1:, :, 0] for block in trades.blocks(chosen))
            for sign in (1, -1):
                if agree(sign * values, netted[:, :, 0]).all():  # type: ignore[arg-type]
                    return sign < 0
    return None
