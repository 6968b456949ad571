"""What winsorising takes from a target, kept so that the risk measures can be given it back."""

from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Excess:
    """The law of y less its winsorised value: rising `values`, one of them 0, and their `shares`.

    The excess rises with y, and the mean, VaR and ES of such comonotone parts add up. So adding
    its measure to the fit's restores that of the sample, taking the outliers not to depend on X.
    """

    values: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, shares: np.ndarray) -> "Excess":
        """From the outliers alone."""
        values, shares = np.append(values, 0.0), np.append(shares, 1 - shares.sum())
        order = np.argsort(values)
        return cls(values[order], shares[order])

    def measure(self, measure: str, level: float) -> float:
        """Its "mean", or its "var" or "es" at `level`."""
        if measure == "mean":
            return float(self.values @ self.shares)
        below = np.cumsum(self.shares)
        if measure == "var":
            return float(self.values[np.searchsorted(below[:-1], level - _ROUNDING)])
        return float(self.values @ np.clip(below - level, 0, self.shares)) / (1 - level)
