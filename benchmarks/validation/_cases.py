"""The cases, and how each is put to condrisk through its public API."""

from collections.abc import Sequence
from math import inf, isinf

import numpy as np
from scipy.special import ndtri

import condrisk as cr
from benchmarks.validation import _lattice as spec
from benchmarks.validation._lattice import Case, Solution
from benchmarks.validation._trades import MATURITY, Call, Forward, PayerSwap

LONG_CALL, SHORT_CALL = (Call(size, 100.0, 0.25, 0.01) for size in (100, -100))
LONG_FX, SHORT_FX = (Forward(size, 98.0, 0.1, 0.03) for size in (100, -100))
PAYER, RECEIVER = PayerSwap(1e5), PayerSwap(-1e5)
FULL = (0.0, 0.0)

CASES = {
    "Long call": Case(LONG_CALL),
    "Long call, CIR": Case(LONG_CALL, correlation=0.0),
    "Short call, CSA": Case(SHORT_CALL, FULL),
    "Long call, margin": Case(LONG_CALL, FULL, margin=True, withheld=True),
    "Short call, margin": Case(SHORT_CALL, FULL, margin=True, withheld=True),
    "Long call, threshold, margin": Case(LONG_CALL, (1000.0, 200.0), margin=True, withheld=True),
    "Long FX, wrong-way": Case(LONG_FX, correlation=0.5),
    "Short FX, one-way, CIR": Case(SHORT_FX, (inf, 0.0), correlation=0.0),
    "Long FX, thresholds, margin, CIR": Case(LONG_FX, (400.0, 200.0), True, 0.0),
    "Payer swap": Case(PAYER),
    "Receiver swap, thresholds": Case(RECEIVER, (500.0, 200.0)),
    "Payer swap, CSA": Case(PAYER, FULL),
    "Payer swap, margin": Case(PAYER, FULL, margin=True),
}
GRIDS = {
    "quarterly": np.arange(1, 9) / 4,
    "shifted": np.arange(1, 10) / 4 - 10 / 365,
    "weekly": np.arange(1, 105) / 52,
}
_CHECKED = (0.5, 1.0, 1.5)
_HAZARD = "intensity C"


def _rows(times: np.ndarray) -> list[int]:
    return [int(np.abs(times - t).argmin()) for t in _CHECKED]


def reference(case: Case, fineness: float = 1.0) -> Solution:
    dates = {round(float(t), 9) for times in GRIDS.values() for t in times[_rows(times)]}
    return spec.solve(case, tuple(sorted(dates)), fineness)


def _factor(case: Case) -> str:
    return {Call: "Share", Forward: "FX USD", PayerSwap: "rate EUR"}[type(case.trade)]


def _csa(case: Case) -> cr.CSA | None:
    if case.thresholds is None:
        return None
    theirs, ours = case.thresholds
    return cr.CSA(
        0.0 if isinf(theirs) else theirs,
        own_threshold=0.0 if isinf(ours) else ours,
        variation_margin="posted" if isinf(theirs) else "received" if isinf(ours) else "both",
        trade_flows="withheld" if case.withheld else "paid",
    )


def simulate(case: Case, times: np.ndarray, n_paths: int, seed: int) -> cr.Cube:
    t, credit = case.trade, {}
    if case.correlation is not None:
        credit = {
            "credit": {"C": cr.CIR(spec.HAZARD, spec.REVERSION, spec.LONG_RUN, spec.VOLATILITY)},
            "correlations": {(_factor(case), _HAZARD): case.correlation},
        }
    if isinstance(t, PayerSwap):
        market = cr.Market({"EUR": cr.HullWhite(t.rate, t.reversion, t.volatility)})
        trade = cr.Swap("EUR", t.strike, MATURITY, notional=t.size)
    elif isinstance(t, Call):
        share = cr.BlackScholes(t.spot, t.volatility, t.carry)
        market = cr.Market({"EUR": t.rate}, assets={"Share": share}, **credit)
        trade = cr.EuropeanOption("Share", t.strike, MATURITY, quantity=t.size)
    else:
        fx = {"USD": cr.BlackScholes(t.spot, t.volatility)}
        market = cr.Market({"EUR": t.rate, "USD": t.carry}, fx=fx, **credit)
        trade = cr.FXForward("USD", t.strike, MATURITY, t.size)
    book = cr.NettingSet([trade], csa=_csa(case))
    return cr.simulate_cube(market, book, times, n_paths, random_state=seed)


def terms(case: Case) -> cr.Terms:
    return cr.Terms(
        counterparty_hazard=spec.HAZARD if case.correlation is None else _HAZARD,
        own_hazard=spec.OWN_HAZARD,
        counterparty_recovery=spec.RECOVERY,
        own_recovery=spec.OWN_RECOVERY,
        funding_spread=spec.FUNDING,
        lending_spread=spec.LENDING,
        collateral_spread=spec.COLLATERAL,
        margin_spread=spec.MARGIN if case.margin else 0.0,
        hurdle_rate=spec.HURDLE,
    )


def exact_margin(case: Case, cube: cr.Cube) -> dict[str, np.ndarray]:
    """The true quantiles of a call's or a forward's P&L, on each date and path."""
    grids = np.zeros((2, *cube.values.shape))
    for row in np.flatnonzero(cube.times < MATURITY):
        t, z = cube.times[row], ndtri(spec.MARGIN_LEVEL) * np.array([[-1.0], [1.0]])
        x = case.trade.state(t, cube.factors[_factor(case)][row])
        pnl = sum(case.trade.ahead(t, spec.PERIOD, x, x, z)) - case.trade.value(t, x, x)
        grids[:, row] = np.maximum([pnl.max(axis=0), -pnl.min(axis=0)], 0)
    return {"received": grids[0], "posted": grids[1]}


def pathwise_errors(
    case: Case,
    cube: cr.Cube,
    result: cr.XVAResult,
    exact: Solution,
    names: Sequence[str] = spec.FIGURES,
) -> dict[str, float]:
    """For each figure that is not zero, the root mean square error over its mean size."""
    rows, states = _rows(cube.times), []
    for row in rows:
        t = float(cube.times[row])
        x = y = case.trade.state(t, cube.factors[_factor(case)][row])
        if isinstance(case.trade, PayerSwap):
            y = case.trade.fixing(t, x, cube.values[row])
        states.append((t, x, y if case.correlation is None else cube.factors[_HAZARD][row]))
    errors = {}
    for name in names:
        truth = np.array([exact.at(name, *state) for state in states])
        if truth.any():
            missed = result.paths[name][rows] - truth
            errors[name] = float(np.sqrt(np.mean(missed**2)) / np.abs(truth).mean())
    return errors
