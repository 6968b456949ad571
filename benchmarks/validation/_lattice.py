"""The definitions of docs/xva.md in continuous time, solved with no simulation or regression.

The state is a Markov chain on a lattice of (x, y), where y is a swap's last fixing or a CIR hazard.
Each short step accrues at its midpoint. The margin period's move is integrated by quadrature. For
capital, the chain carries E[(loss - v)+] on a further axis of v, so the whole law of the loss, with
its funding costs, is known at each node. Nothing here imports condrisk.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import expm
from scipy.special import ndtri

from benchmarks.validation._trades import MATURITY, TINY, Trade

PERIOD, MARGIN_LEVEL, CAPITAL_LEVEL, CAPITAL_HORIZON = 14 / 365, 0.99, 0.975, 1.0
HAZARD, OWN_HAZARD, RECOVERY, OWN_RECOVERY = 0.02, 0.01, 0.4, 0.3
FUNDING, LENDING, COLLATERAL, MARGIN, HURDLE = 0.01, 0.005, 0.002, 0.008, 0.1
REVERSION, LONG_RUN, VOLATILITY = 0.5, 0.03, 0.12
"""Of a CIR hazard, which starts at `HAZARD`."""

FIGURES = ("cva", "dva", "fva", "mva", "kva", "capital", "fca", "fba", "colva")


@dataclass(frozen=True)
class Case:
    """One trade and its terms.

    Attributes
    ----------
    thresholds : pair of float or None
        The counterparty's and ours, infinite for a party that never posts; None without a CSA.
    margin : bool
        Whether both parties post initial margin.
    correlation : float or None
        Of a CIR hazard with the market; None for a fixed hazard.
    withheld : bool
        Whether payments stop in the margin period.
    """

    trade: Trade
    thresholds: tuple[float, float] | None = None
    margin: bool = False
    correlation: float | None = None
    withheld: bool = False


@dataclass(frozen=True)
class Solution:
    """Each figure on the lattice, by time."""

    x: np.ndarray
    y: np.ndarray
    today: dict[str, float]
    grids: dict[float, dict[str, np.ndarray]]

    def at(self, name: str, t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        grid = self.grids[round(t, 9)][name]
        if len(self.y) == 1:
            return np.interp(x, self.x, grid[:, 0])
        axes = self.x, self.y
        return RegularGridInterpolator(axes, grid, bounds_error=False, fill_value=None)((x, y))


def _derivatives(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the first and second derivative; the second is zero at the ends."""
    first, second = np.gradient(np.eye(len(nodes)), nodes, axis=0), np.zeros((len(nodes),) * 2)
    for i, (down, up) in enumerate(pairwise(np.diff(nodes)), 1):
        second[i, i - 1 : i + 2] = 2 * np.array([up, -up - down, down]) / (down * up * (up + down))
    return first, second


class _Chain:
    """Takes expectations over a short time, of arrays whose axes are x, y and any other."""

    def __init__(self, case: Case, fineness: float) -> None:
        half, self._correlation = round(30 * fineness), case.correlation
        self.x = 1.8 * np.sinh(2.1 * np.arange(-half, half + 1) / half)
        self._slope, curvature = _derivatives(self.x)
        generators = [curvature / 2 - case.trade.reversion * self.x[:, None] * self._slope]
        self.y, self.start = (
            (self.x, (half, half)) if case.trade.fixings else (np.zeros(1), (half, 0))
        )
        self.hazard = np.full((1, 1, 1), HAZARD)
        if case.correlation is not None:
            below = round(6 * fineness)
            self.y, self.start = HAZARD * (np.arange(4 * below) / below) ** 2, (half, below)
            y, (slope, curvature) = self.y[:, None], _derivatives(self.y)
            generators.append(
                REVERSION * (LONG_RUN - y) * slope + VOLATILITY**2 * y * curvature / 2
            )
            self.hazard, self._cross = y[None], VOLATILITY * np.sqrt(y) * slope
        self._moves = cache(lambda years: [expm(years * each) for each in generators])

    def expect(self, grid: np.ndarray, years: float) -> np.ndarray:
        market, *credit = self._moves(round(years, 12))
        grid = np.tensordot(market, grid, 1)
        if credit:
            grid = credit[0] @ grid
        if self._correlation:
            grid += self._correlation * years * (self._cross @ np.tensordot(self._slope, grid, 1))
        return grid


def _normal_quadrature(fineness: float) -> tuple[np.ndarray, np.ndarray]:
    """Pieces end at the margin's quantiles, which come first with no weight."""
    cut, (points, weights) = (
        ndtri(MARGIN_LEVEL),
        np.polynomial.legendre.leggauss(round(8 * fineness)),
    )
    nodes, masses = [[-cut, cut]], [[0.0, 0.0]]
    for low, high in pairwise([-5.5, *np.linspace(-cut, cut, 5), 5.5]):
        nodes.append(low + (high - low) * (points + 1) / 2)
        masses.append((high - low) * weights * np.exp(-(nodes[-1] ** 2) / 2))
    return np.concatenate(nodes), np.concatenate(masses) / np.concatenate(masses).sum()


def _position(case: Case, t: float, chain: _Chain, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """V - C, C, the margin that we post, and for each move z what each party stands to lose."""
    x, y = chain.x[:, None, None], chain.y[None, :, None]
    value = case.trade.value(t, x, y)
    if case.thresholds is None:
        return value, 0 * value, 0 * value, np.maximum(value, 0), np.maximum(-value, 0)
    unsecured = np.clip(value, -case.thresholds[1], case.thresholds[0])
    later, paid = case.trade.ahead(t, PERIOD, x, y, z)
    gap = later + case.withheld * paid - (value - unsecured)
    # The P&L is monotone in z, so its quantiles are at those of z.
    pnl = case.margin * (later + paid - value)[..., :2]
    received, posted = (np.maximum(each.max(axis=2, keepdims=True), 0) for each in (pnl, -pnl))
    exposures = np.maximum(gap - received, 0), np.maximum(-gap - posted, 0)
    return unsecured, value - unsecured, posted, *exposures


class _Tails:
    """E[(discounted costs up to a horizon's end - v)+], for several ends at once."""

    def __init__(self, case: Case, largest: float, ends: np.ndarray, fineness: float) -> None:
        # Margin leaves a VaR that is tiny beside the largest loss or, with a threshold, one of
        # funding costs, whose law ends sharply.
        decades, points = 5, 120
        if case.margin:
            decades, points = (5, 600) if any(case.thresholds or ()) else (7, 170)
        shares = np.logspace(1 - decades - fineness, 0, round(fineness * points))
        self.v = np.r_[-largest, 0.0, largest * shares]
        self.ends, self.excess = ends, dict[float, np.ndarray]()
        self._payoff = np.maximum(self.v[:, None] - self.v, 0)

    def open(self, t: float, reserve: np.ndarray) -> None:
        """Start any horizon that ends at t, and drop those that no earlier time needs."""
        if t in self.ends:
            self.excess[t] = np.maximum(reserve - self.v, 0)
        last = self._bracket(t)[1]
        self.excess = {end: grid for end, grid in self.excess.items() if end <= last}

    def accrue(
        self,
        discount: np.ndarray,
        survival: np.ndarray,
        funding: np.ndarray,
        loss: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Add a step in which `funding` is spent, or else a default costs `loss`."""
        below, share = self._locate(np.sqrt(discount) * loss + funding / 2)
        size = (*funding.shape[:2], len(self.v))
        masses = sum(
            np.bincount((below + k).ravel(), (weights * part).ravel(), np.prod(size))
            for k, part in enumerate((1 - share, share))
        )
        default = (1 - survival) * (masses.reshape(-1, size[2]) @ self._payoff).reshape(size)
        below, share = self._locate((self.v - np.sqrt(discount) * funding) / discount)
        above, gaps = below + 1, np.diff(self.v)
        sag = share * (1 - share) * gaps[below % size[2]] ** 2
        for end, grid in self.excess.items():
            # A straight line between neighbours would widen the law at every step.
            bends = np.full(size, 1e-30)
            bends[..., 1:-1] += np.maximum(np.diff(np.diff(grid) / gaps), 0) / (
                gaps[1:] + gaps[:-1]
            )
            bend = 2 / (1 / bends.take(below) + 1 / bends.take(above))
            shifted = (1 - share) * grid.take(below) + share * grid.take(above) - sag * bend
            self.excess[end] = default + survival * discount * shifted

    def shortfall(self, t: float) -> np.ndarray:
        """The ES over the horizon from t, by Rockafellar and Uryasev's minimum."""
        first, last, share = self._bracket(t)
        excess = (1 - share) * self.excess[first] + share * self.excess[last]
        return (self.v + excess / (1 - CAPITAL_LEVEL))[..., 1:].min(axis=2, keepdims=True)

    def _bracket(self, t: float) -> tuple[float, float, float]:
        place = np.interp(round(t + CAPITAL_HORIZON, 9), self.ends, np.arange(len(self.ends)))
        return self.ends[int(place)], self.ends[int(np.ceil(place))], place % 1

    def _locate(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat index of the v below each amount, and the share of the way to the next."""
        below = np.clip(np.searchsorted(self.v, amounts) - 1, 0, len(self.v) - 2)
        rows = np.arange(amounts[..., 0].size).reshape(*amounts.shape[:2], 1)
        return rows * len(self.v) + below, (amounts - self.v[below]) / np.diff(self.v)[below]


@cache
def solve(case: Case, dates: tuple[float, ...] = (), fineness: float = 1.0) -> Solution:
    """Every figure today and on `dates`. `fineness` multiplies the points on every axis."""
    trade, chain, (z, weights) = case.trade, _Chain(case, fineness), _normal_quadrature(fineness)
    if case.thresholds is None:
        weights = np.ones(1)
    spikes = [t - PERIOD for t in trade.payments if case.thresholds is not None]
    ends = np.unique(np.r_[np.linspace(0, MATURITY, 8 * round(fineness) + 1), spikes].round(9))
    steps = np.linspace(0, MATURITY, 48 * round(fineness) + 1)
    times = np.unique(np.r_[steps, ends, dates].round(9))
    largest = max(_position(case, t, chain, z)[3].max() for t in (0.9, MATURITY - 0.01))
    tails = _Tails(case, largest or 1.0, ends[ends >= CAPITAL_HORIZON], fineness)
    zero = np.zeros((len(chain.x), len(chain.y), 1))
    now, grids = {name: zero for name in FIGURES if name != "capital"}, {}

    def capital(t: float, figures: dict[str, np.ndarray]) -> np.ndarray:
        return np.maximum(tails.shortfall(t) - figures["cva"] - figures["fva"], 0)

    def move(years: float) -> None:
        for held in (now, tails.excess):
            held.update({key: chain.expect(grid, years) for key, grid in held.items()})

    def funding(t: float, figures: dict[str, np.ndarray], unsecured: np.ndarray) -> np.ndarray:
        """The rates at which FVA and KVA accrue."""
        at_risk = np.maximum(capital(t, figures), figures["kva"])
        need = np.maximum(unsecured - figures["cva"] - figures["fva"] - at_risk, 0)
        return np.array([FUNDING * need, HURDLE * at_risk])

    for end, start in pairwise(times[::-1]):
        step, middle = end - start, (start + end) / 2
        tails.open(end, now["cva"] + now["fva"])
        move(step / 2)
        unsecured, balance, posted, ours, theirs = _position(case, middle, chain, z)
        rate, hazard = trade.short_rate(middle, chain.x)[:, None, None], chain.hazard
        loss, before = (1 - RECOVERY) * ours, funding(end, now, unsecured)
        accruing = {
            "cva": (hazard * (loss @ weights)[..., None], hazard),
            "dva": (OWN_HAZARD * (1 - OWN_RECOVERY) * (theirs @ weights)[..., None], OWN_HAZARD),
            "fva": (before[0], hazard),
            "mva": (MARGIN * posted, hazard),
            "kva": (before[1], hazard + HURDLE),
            "fca": (FUNDING * np.maximum(unsecured, 0), hazard + OWN_HAZARD),
            "fba": (LENDING * np.maximum(-unsecured, 0), hazard + OWN_HAZARD),
            "colva": (COLLATERAL * balance, hazard + OWN_HAZARD),
        }
        kept = {name: np.exp(-(rate + own) * step / 2) for name, (_, own) in accruing.items()}
        for name, (amount, _) in accruing.items():
            now[name] = kept[name] * (kept[name] * now[name] + step * amount)
        tails.accrue(np.exp(-rate * step), np.exp(-hazard * step), step * before[0], loss, weights)
        for name, change in zip(
            ("fva", "kva"), funding(start, now, unsecured) - before, strict=True
        ):
            now[name] = now[name] + kept[name] * step * change / 2  # Heun's correction
        move(step / 2)
        if start == 0 or any(abs(start - date) < TINY for date in dates):
            found = now | {"capital": capital(start, now)}
            grids[float(start)] = {name: grid[..., 0] for name, grid in found.items()}
        if start in trade.fixings:
            diagonal = np.arange(len(chain.x))
            for held in (now, tails.excess):
                held.update({k: zero + grid[diagonal, diagonal, None] for k, grid in held.items()})
    today = {name: float(grid[chain.start]) for name, grid in grids[0.0].items()}
    return Solution(chain.x, chain.y, today, grids)
