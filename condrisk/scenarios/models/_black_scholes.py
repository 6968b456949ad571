"""A lognormal price."""

from dataclasses import dataclass

from condrisk._checks import check_number
from condrisk.errors import InputError


@dataclass(frozen=True)
class BlackScholes:
    """dS/S = (r - dividend) dt + volatility dW, under the measure of its own currency.

    An asset is quoted in `currency`, by default the base. As an exchange rate, `spot` is the
    base-currency price of one foreign unit, and the foreign short rate is the dividend.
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
