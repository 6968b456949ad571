"""Variation margin."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from condrisk._backend import Array, namespace
from condrisk._checks import check_choice, check_number

MARGIN_PERIOD = 14 / 365
"""Ten business days, in years."""


def check_margin_period(value: float, minimum: float) -> float:
    return check_number(value, "margin_period (in years)", at_least=minimum, at_most=1)


@dataclass(frozen=True)
class CSA:
    """A credit support annex: variation margin, in cash of the base currency.

    Parameters
    ----------
    threshold : float, default 0
        The counterparty posts only the value beyond it.
    minimum_transfer : float, default 0
        The counterparty makes no smaller transfer.
    margin_period : float, default 14 / 365
        The margin period of risk: the years from the last call that is met to the close-out.
    own_threshold, own_minimum_transfer : float, optional
        The same for us; by default the counterparty's.
    independent_amount : float, default 0
        Added to the value before the threshold comes off. It is negative if we owe it.
    variation_margin : {"both", "received", "posted"}
        With "received" only the counterparty posts, and with "posted" only we do.
    trade_flows : {"paid", "withheld"}
        Whether both parties go on making the trades' payments in the margin period of risk, or
        neither does.

    References
    ----------
    Andersen, Pykhtin and Sokol, "Rethinking the margin period of risk".
    """

    threshold: float = 0.0
    minimum_transfer: float = 0.0
    margin_period: float = MARGIN_PERIOD
    _: KW_ONLY
    own_threshold: float | None = None
    own_minimum_transfer: float | None = None
    independent_amount: float = 0.0
    variation_margin: str = "both"
    trade_flows: str = "paid"

    def __post_init__(self) -> None:
        for name in ("threshold", "minimum_transfer"):
            check_number(getattr(self, name), name, at_least=0)
            check_number(self._limits(name)[1], f"own_{name}", at_least=0)
        check_margin_period(self.margin_period, 0)
        check_number(self.independent_amount, "independent_amount")
        check_choice(self.variation_margin, "variation_margin", ("both", "received", "posted"))
        check_choice(self.trade_flows, "trade_flows", ("paid", "withheld"))

    def balances(self, values: Iterable[Array]) -> Iterator[Array]:
        """Follow the collateral through a run of margin calls, starting from none.

        Parameters
        ----------
        values : iterable of arrays of shape (paths,)
            The netting set's value at each call.

        Yields
        ------
        array of shape (paths,)
            The collateral held after that call; negative if we have posted it.
        """
        held, (theirs, ours) = None, map(float, self._limits("minimum_transfer"))
        for value in values:
            xp, due = namespace(value), self._due(value)
            held = xp.zeros_like(value) if held is None else held
            held = xp.where((due - held >= theirs) | (held - due >= ours), due, held)
            yield held

    def _limits(self, name: str) -> tuple[float, float]:
        """The counterparty's threshold or minimum transfer, and ours."""
        theirs, ours = getattr(self, name), getattr(self, f"own_{name}")
        return theirs, theirs if ours is None else ours

    def _due(self, value: Array) -> Array:
        """ISDA's credit support amount."""
        xp, (theirs, ours) = namespace(value), map(float, self._limits("threshold"))
        owed = value + float(self.independent_amount)
        top = None if self.variation_margin == "posted" else theirs
        bottom = None if self.variation_margin == "received" else -ours
        return owed - xp.clip(owed, min=bottom, max=top)


def collateral(
    csa: CSA, today: float, values: np.ndarray, calls: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The balance after a call today and one on each row of `values`, and which calls were met.

    Those are None without a minimum transfer. Given the `calls` of a nearby run, they are kept as
    far as the minimum transfer allows, so that the balance is continuous in the values.
    """
    theirs, ours = csa._limits("minimum_transfer")
    if theirs == ours == 0:
        return csa._due(values), None
    values = np.vstack([np.full(values.shape[1], today), values])
    due = csa._due(values)
    if calls is None or calls.shape != due.shape:
        held = np.array(list(csa.balances(values)))
        return held[1:], held == due
    held, last = np.empty_like(due), np.zeros(due.shape[1])
    for row, (amount, met) in enumerate(zip(due, calls, strict=True)):
        last = held[row] = np.where(met, amount, np.clip(last, amount - theirs, amount + ours))
    return held[1:], calls
