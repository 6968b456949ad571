"""Learned 99% margin against the true quantile by nested simulation, first date and later."""

import argparse
from dataclasses import dataclass

import numpy as np

import condrisk as cr
from benchmarks._common import publish
from condrisk.learners.methods.staged._mirror import sharing_mirror_images
from condrisk.scenarios.models import Paths

LEVEL, PERIOD = 0.99, 14 / 365
OUTER, INNER, SCORED_DATES = 128, 2048, 7


@dataclass(frozen=True)
class Book:
    market: cr.Market
    trades: list
    times: np.ndarray

    def cube(self, n_paths: int, seed: int) -> cr.Cube:
        return cr.simulate_cube(self.market, self.trades, self.times, n_paths, random_state=seed)


def books() -> dict[str, Book]:
    rates = cr.Market({"EUR": cr.HullWhite(0.03, 0.03, 0.01)})
    equity = cr.Market({"EUR": 0.02}, assets={"S": cr.BlackScholes(100, 0.2)})
    mixed = cr.Market(rates.rates, assets={"S": cr.BlackScholes(100, 0.2)})
    swap = cr.Swap("EUR", 0.0305, 10, "payer", 1e6)
    swaption = cr.Swaption("EUR", 0.03, 3, 10, "receiver", 2e6)
    hedge = cr.Swaption("EUR", 0.03, 5, 10, "receiver", 1.5e6)
    call = cr.EuropeanOption("S", 100, 2, quantity=1e4)
    return {
        "swap, quarterly": Book(rates, [swap], np.arange(1, 37) / 4),
        "swap and swaption, quarterly": Book(rates, [swap, swaption], np.arange(1, 21) / 4),
        "swap and swaption, monthly": Book(rates, [swap, swaption], np.arange(1, 31) / 12),
        "swap hedged by a swaption, quarterly": Book(rates, [swap, hedge], np.arange(1, 39) / 4),
        "call, quarterly": Book(equity, [call], np.arange(1, 8) / 4),
        "call, fortnightly": Book(equity, [call], np.arange(1, 41) / 26),
        "all three, monthly": Book(mixed, [swap, swaption, call], np.arange(1, 23) / 12),
    }


def truth(book: Book, outer: int) -> tuple[cr.Cube, np.ndarray, dict[str, np.ndarray]]:
    """Fresh paths, some rows of their cube, and each side's true margin on those rows."""
    market, trades, end = book.market, book.trades, book.times[-1] + PERIOD
    events = {round(t, 9) for trade in trades for t in trade.event_times(end) if 0 < t <= end}
    grid = sorted(events | {round(t + lag, 9) for t in book.times for lag in (0, PERIOD)})
    paths = market.simulate(grid, outer, sampling="sobol", random_state=1000)
    rows = np.unique(np.linspace(0, len(book.times) - 1, SCORED_DATES).round().astype(int))
    quantiles = []
    for t in book.times[rows].round(9):
        past = [0.0, *(s for s in sorted(events) if s < t), t]
        history = [np.repeat(paths.state(s), INNER, axis=0) for s in past]
        ahead = sorted({s for s in events if t < s < t + PERIOD} | {t + PERIOD})
        inner = market.simulate(ahead, start=t, state=history[-1], sampling="sobol", random_state=1)
        nested = Paths(market, (*past, *ahead), [*history, *inner.states[1:]])
        pnl = _pnl(trades, nested, t).reshape(outer, INNER)
        quantiles.append(np.quantile([pnl, -pnl], LEVEL, axis=2, method="hazen").clip(0))
    names = book.cube(20, 0).factors
    values = np.array([_value(trades, paths, t) for t in book.times])
    cube = cr.Cube(
        book.times,
        values,
        {name: [paths.factor(name, t) for t in book.times] for name in names},
        close_out=values + [_pnl(trades, paths, t) for t in book.times],
    )
    return cube, rows, dict(zip(("received", "posted"), np.swapaxes(quantiles, 0, 1), strict=True))


def _value(trades: list, paths: Paths, t: float) -> np.ndarray:
    return sum(trade.value(paths, t) for trade in trades)


def _pnl(trades: list, paths: Paths, t: float) -> np.ndarray:
    pnl = _value(trades, paths, t + PERIOD) - _value(trades, paths, t)
    for trade in trades:
        for when, amount in trade.cash_flows(paths):
            if t + 1e-8 < when <= t + PERIOD:
                pnl = pnl + amount * paths.factor("numeraire", t) / paths.factor("numeraire", when)
    return pnl


def errors(book: Book, known: tuple, n_paths: int, seeds: int) -> np.ndarray:
    """(seeds, sides, 3): the relative error on the first date and later, and that of the mean."""
    fresh, rows, exact = known
    found = []
    for seed in range(seeds):
        cube = book.cube(n_paths, seed)
        with sharing_mirror_images():
            models = [cr.DynamicMargin(LEVEL, side).fit(cube) for side in exact]
        for model, right in zip(models, exact.values(), strict=True):
            gap = model.predict(fresh)[rows] - right
            by_date = np.sqrt((gap**2).mean(axis=1)) / right.mean(axis=1)
            found.append([by_date[0], by_date[1:].mean(), gap.mean() / right.mean()])
    return np.reshape(found, (seeds, len(exact), 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few paths; leaves docs/ alone")
    quick = parser.parse_args().quick
    table = []
    for name, book in list(books().items())[slice(4, 5) if quick else slice(None)]:
        known = truth(book, 16 if quick else OUTER)
        for n_paths, seeds in [(200, 2)] if quick else [(1000, 4), (5000, 2)]:
            found = errors(book, known, n_paths, seeds)
            first, later, _ = found.mean(axis=(0, 1))
            received, posted = found[..., 2].mean(axis=0)
            table.append(
                {
                    "Book and grid": name,
                    "Paths": f"{n_paths:,}",
                    "First date": f"{first:.1%}",
                    "Later dates": f"{later:.1%}",
                    "Mean, received": f"{received:+.1%}",
                    "Mean, posted": f"{posted:+.1%}",
                }
            )
    publish("unpublished" if quick else "margin-truth", table)


if __name__ == "__main__":
    main()
