"""An AR(1)-GJR-GARCH(1, 1) filter: estimated by arch, and kept as plain numbers."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from condrisk._schema import FLOAT, saved_as
from condrisk.errors import ConvergenceWarning


@saved_as(
    "tail.filter",
    intercept=FLOAT,
    autoregression=FLOAT,
    omega=FLOAT,
    reaction=FLOAT,
    leverage=FLOAT,
    decay=FLOAT,
)
@dataclass(frozen=True)
class GARCHFilter:
    """For a loss L[t] = mean[t] + e[t] whose shock e[t] has variance v[t].

    mean[t + 1] = intercept + autoregression L[t]
    v[t + 1] = omega + (reaction + leverage [e[t] > 0]) e[t]^2 + decay v[t]
    """

    intercept: float
    autoregression: float
    omega: float
    reaction: float
    leverage: float
    decay: float

    @property
    def persistence(self) -> float:
        return self.reaction + self.leverage / 2 + self.decay

    def run(self, losses: np.ndarray, mean: float, volatility: float) -> list[np.ndarray]:
        """n + 1 means and volatilities from the given first ones; entry t sees losses before t."""
        means = np.append(mean, self.intercept + self.autoregression * losses)
        shocks = losses - means[:-1]
        news = self.omega + (self.reaction + self.leverage * (shocks > 0)) * shocks**2
        variances = signal.lfilter([1.0], [1.0, -self.decay], np.append(volatility**2, news))
        return [means, np.sqrt(variances)]


def estimate(
    losses: np.ndarray, mean: Any, asymmetric: bool
) -> tuple[GARCHFilter, float, float, bool]:
    """The Gaussian quasi-likelihood fit, its first mean and volatility, and if it converged."""
    try:
        from arch import arch_model
    except ImportError as error:
        raise ImportError(
            "GARCHTail needs the arch package, from condrisk[garch]: pip install '.[garch]'"
        ) from error
    centre = 0.0 if mean == "zero" else float(losses.mean())
    unit = math.sqrt(np.mean((losses - centre) ** 2))
    # arch's tolerances are absolute, and its leverage term is for negative shocks.
    returns = (centre - losses) / unit
    model = arch_model(returns, mean=mean, lags=int(mean == "ar"), o=int(asymmetric), rescale=False)
    with warnings.catch_warnings():  # arch's fit adds warning filters of its own
        result = model.fit(disp="off", show_warning=False, backcast=1.0, tol=1e-9)
    converged = bool(result.convergence_flag == 0)
    if not converged:
        warnings.warn(
            f"the GARCH fit stopped short ({result.optimization_result.message}), so its "
            "volatilities may be wrong. Check the losses for outliers, or use a longer series.",
            ConvergenceWarning,
            stacklevel=3,
        )
    found = {name: float(value) for name, value in result.params.items()}
    slope = float(result.params.iloc[1]) if mean == "ar" else 0.0
    drift = 0.0 if mean == "zero" else float(result.params.iloc[0])
    fitted = GARCHFilter(
        intercept=centre * (1 - slope) - unit * drift,
        autoregression=slope,
        omega=found["omega"] * unit**2,
        reaction=found["alpha[1]"],
        leverage=found.get("gamma[1]", 0.0),
        decay=found["beta[1]"],
    )
    volatility = math.sqrt(fitted.omega + fitted.persistence * unit**2)
    return fitted, fitted.intercept + slope * centre, volatility, converged
