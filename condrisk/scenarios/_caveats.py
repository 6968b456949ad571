"""What the files behind a cube lacked. It is told only to the job that it bears on."""

from dataclasses import dataclass

from condrisk.errors import InputError


@dataclass(frozen=True)
class Caveats:
    """Each gives the cause and the remedy, or is empty.

    Attributes
    ----------
    market
        There are no factors and no numeraire, so amounts are deflated.
    values
        The values may be after collateral.
    payments
        The margin P&L may miss payments, or count them twice.
    collateral
        There may be collateral that the cube does not hold.
    """

    market: str = ""
    values: str = ""
    payments: str = ""
    collateral: str = ""

    def check_for_margin(self) -> None:
        if lacking := self.values or self.market:
            raise InputError(f"initial margin needs more of the run: {lacking}")
