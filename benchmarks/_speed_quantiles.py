"""The quantile rows of the speed table. Peers get our features, whitened, free of charge."""

import warnings

import numpy as np
from scipy.linalg import solve
from sklearn.metrics import mean_pinball_loss

import condrisk as cr
from benchmarks._common import sized
from benchmarks._race import race, row
from benchmarks.reference_problems import quadratic_gaussian

LEVEL = 0.975
SHAPE = "50,000 x 200 at 0.975"
# statsmodels is the slowest peer by the time it has taken this many steps.
STATSMODELS_STEPS = 35


class Task:
    """An unpenalised quantile of a standardised y, on ELM(190) with its direct link."""

    def __init__(self, device, quick):
        case = quadratic_gaussian(sized(50_000, quick), 10, 0)
        self.X, self.y, self.device = case.X, (case.y - case.y.mean()) / case.y.std(), device
        best = self.ours("newton", 1e-9)
        H = best._fitted.model.layer(best._fitted.scaler(self.X))
        self.H = np.linalg.qr(H - H.mean(axis=0))[0] * np.sqrt(len(H))
        self.A = np.column_stack([np.ones(len(H)), self.H])
        self.least = mean_pinball_loss(self.y, best.predict(self.X), alpha=LEVEL)

    def ours(self, solver, tol=None):
        settings = {"solver": solver, "tol": tol, "penalty": 0.0, "device": self.device}
        model = cr.QuantileRegressor(LEVEL, cr.ELM(190), random_state=0, **settings)
        return model.fit(self.X, self.y)

    def excess(self, fit):
        """The relative loss above the optimum, of our estimator or of a peer's coefficients."""
        found = self.A @ fit if isinstance(fit, np.ndarray) else fit.predict(self.X)
        return max(0.0, mean_pinball_loss(self.y, found, alpha=LEVEL) / self.least - 1)

    def pinball_qr(self):
        import pinball

        model = pinball.QuantileRegressor(LEVEL, "pfn").fit(self.H, self.y)
        return np.r_[model.intercept_, model.coef_]

    def quantes(self):
        from quantes.linear import low_dim

        return low_dim(self.H, self.y).fit(LEVEL)["beta"]

    def statsmodels(self):
        from statsmodels.regression.quantile_regression import QuantReg
        from statsmodels.tools.sm_exceptions import IterationLimitWarning

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IterationLimitWarning)
            return QuantReg(self.y, self.A).fit(LEVEL, max_iter=STATSMODELS_STEPS).params

    def textbook_irls(self):
        roots, scaled = np.ones(len(self.y)), np.empty_like(self.A)
        for _ in range(100):
            np.multiply(self.A, roots[:, None], out=scaled)
            beta = solve(scaled.T @ scaled, (roots * self.y) @ scaled, assume_a="pos")
            errors = self.y - self.A @ beta
            roots = np.sqrt(np.where(errors > 0, LEVEL, 1 - LEVEL) / np.abs(errors).clip(1e-6))
        return beta


def quantile(device, quick):
    task, rows = Task(device, quick), []
    *ours, quantes = race(
        lambda: task.ours("newton", 1e-3), lambda: task.ours("newton", 1e-6), task.quantes
    )
    slow = race(task.pinball_qr, task.statsmodels, rounds=1)
    runs = zip(("quantes", "pinball-qr", "statsmodels"), (quantes, *slow), strict=True)
    peers = [(seconds, name, task.excess(beta)) for name, (beta, seconds) in runs]
    for (model, seconds), tol in zip(ours, (1e-3, 1e-6), strict=True):
        theirs, name, rival = min(peer for peer in peers if peer[2] <= tol)
        excess, work = task.excess(model), f"Quantile readout to {tol:.0e}, {SHAPE}"
        accuracy = f"loss {excess:.0e} above the optimum, gap {model.gap_:.0e}; peer {rival:.0e}"
        rows.append(row(work, name, seconds, theirs, accuracy))
    return rows


def irls(device, quick):
    task = Task(device, quick)
    (model, ours), (beta, theirs) = race(
        lambda: task.ours("irls", 3e-6), task.textbook_irls, rounds=2
    )
    excess, rival = task.excess(model), task.excess(beta)
    accuracy = f"loss {excess:.0e} above the optimum; peer {rival:.0e}"
    against = "textbook IRLS, 100 steps"
    return [row(f"IRLS, {SHAPE}", against, ours, theirs, accuracy)]
