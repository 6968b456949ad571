"""A lognormal price."""

from dataclasses import dataclass

from condrisk._checks import check_number
from condrisk.errors import InputError


@dataclass(frozen=True)
class BlackScholes:
    """A lognormal price: dS/S = (r - dividend) dt + volatility dW, in its own currency's measure.

    Parameters
    ----------
    spot : float
        Today's price. For an exchange rate, that of one foreign unit in the base currency.
    volatility : float
        Annual; 0.2 is 20%.
    dividend : float, default 0
        The continuous yield. An exchange rate takes the foreign short rate instead.
    currency : str, optional
        The currency that an asset is quoted in; by default the base.
    """

    spot: float
    volatility: float
    dividend: float = 0.0
    currency: str | None = None

    def __post_init__(self) -> None:
        check_number(self.spot, "spot", above=0)
        check_number(self.volatility, "volatility", at_least=0, at_most=5)
        check_number(self.dividend, "dividend", at_least=-1, at_most=1)
        if not isinstance(self.currency, str | None):
            raise InputError(f"currency must be a name such as 'USD'; got {self.currency!r}")
