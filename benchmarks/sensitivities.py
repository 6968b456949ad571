"""Revaluation from a base: what it costs, and whether its bumps agree and are right."""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import condrisk as cr
from benchmarks._common import publish, timed_on_cpu
from benchmarks._desk_book import job_text
from condrisk.engine.adjustments._xva import checked_valuer
from condrisk.engine.revaluing._sensitivities import bumps_of, sensitivity_table

TERMS = cr.Terms(
    counterparty_hazard=0.02,
    own_hazard=0.01,
    funding_spread=0.01,
    margin_spread=0.01,
    initial_margin="posted",
    hurdle_rate=0.1,
)
FIGURES = ("cva", "dva", "fva", "mva", "kva", "capital")
TIMES = np.arange(1, 13) / 4
RATES = cr.Market({"EUR": cr.HullWhite(0.03, 0.03, 0.01)})
EQUITY = cr.Market({"EUR": 0.02}, assets={"S": cr.BlackScholes(100, 0.2)})
MIXED = cr.Market(RATES.rates | {"USD": 0.04}, fx={"USD": cr.BlackScholes(0.9, 0.1)})
MIXED_TRADES = [
    cr.Swap("EUR", 0.03, 3, notional=1e4),
    cr.Swaption("EUR", 0.03, 1, 3, notional=1e4),
    cr.EuropeanOption("USD", 0.88, 3, quantity=2000),
]
CALLS = [cr.EuropeanOption("S", 100, 3), cr.EuropeanOption("S", 100, 3, "put", -1)]
# A book, the kind of bump and what it moves, and a bump wide enough for full runs.
CASES = {
    "Swap, rate": (RATES, MIXED_TRADES[:1], "rates", "EUR", 2e-3),
    "Equity options, spot": (EQUITY, CALLS, "spots", "S", 0.04),
    "Equity options, volatility": (EQUITY, CALLS, "volatilities", "S", 0.02),
    "Mixed, rate": (MIXED, MIXED_TRADES, "rates", "EUR", 2e-3),
    "Mixed, FX": (MIXED, MIXED_TRADES, "spots", "USD", 0.03),
}


def agreement(n_paths: int) -> list[dict[str, str]]:
    """Each figure's slope from a base, against central differences of full runs."""
    rows = []
    for title, (market, trades, kind, name, wide) in CASES.items():

        def run(size, base=None, market=market, trades=trades, kind=kind, name=name):
            moved = cr.Stress(**{kind: {name: size}}).market(market)
            cube = cr.simulate_cube(moved, trades, TIMES, n_paths, random_state=0)
            return cr.xva(cube, TERMS, base=base)

        base = run(0.0)
        # 0.01% of a spot is 1e-4. For a rate or a volatility it is far less than a basis point.
        small = {"rates": 3e-6, "volatilities": 2e-5, "spots": 1e-6}[kind]
        slopes = np.array(
            [run(s, base).change_frame().value / s for s in (1e-4, -1e-4, small, -small)]
        )
        full = ((run(wide).to_frame() - run(-wide).to_frame()).value / (2 * wide)).to_numpy()
        errors = run(1e-4, base).change_frame().error.to_numpy() / 1e-4
        mean, row = slopes.mean(axis=0), {"Book, bump": title}
        row["Widest gap among bumps"] = f"{np.max(np.ptp(slopes, axis=0) / np.abs(mean)):.1%}"
        for figure, ours, error, theirs in zip(FIGURES, mean, errors, full, strict=True):
            heading = "Capital" if figure == "capital" else figure.upper()
            row[heading] = f"{ours / theirs - 1:+.1%} ± {error / abs(theirs):.1%}"
        rows.append(row)
    return rows


def desk(n_sets: int, n_paths: int, n_dates: int) -> cr.Job:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "desk.toml")
        path.write_text(job_text(n_sets, n_paths, n_dates), "utf-8")
        return cr.read_job(path)


def costs(n_paths: int, n_dates: int, n_trades: int) -> list[dict[str, str]]:
    job, rows = desk(14, n_paths, n_dates), []

    def add(work: str, seconds: float, against: str, theirs: float) -> None:
        times = {"CPU seconds": f"{seconds:.2f}", "Against": f"{against}, {theirs:.2f}"}
        rows.append({"Work": work, **times, "Ratio": f"{seconds / theirs:.3f}"})

    for name, title in (("set_1", "no CSA"), ("set_2", "CSA")):
        cube, terms = job.cube(name), cr.Terms.from_mapping(job.terms(name))
        base, cold = timed_on_cpu(cr.xva, cube, terms)
        market = cr.Stress(rates={"EUR": 1e-4}).market(job.market)
        bumped = cube._simulated.recipe.in_market(market).cube()
        result, bump = timed_on_cpu(cr.xva, bumped, terms, base=base)
        assert result.held
        add(f"A rate bump, {title}", bump, "A cold `xva`", cold)
        buckets = [b for b in bumps_of(cube, terms, None, "credit spread") if b.factor != "own"]
        valuer = checked_valuer(cube, terms, None, None, 0, base)
        seconds = timed_on_cpu(sensitivity_table, valuer.value(cube, terms), valuer, buckets)[1]
        add(f"{len(buckets)} credit buckets, {title}", seconds, "That bump", bump)

    *trades, new = [trade for each in job._sets.values() for trade in each.trades][: n_trades + 1]
    large = replace(job._sets["set_2"], trades=trades)
    arguments = job.market, large, cube.times, n_paths
    cube, simulation = timed_on_cpu(cr.simulate_cube, *arguments, random_state=0)
    base, cold = timed_on_cpu(cr.xva, cube, terms)
    for title, trade in (("A", new), ("Another", trades[0])):
        result, seconds = timed_on_cpu(cr.incremental_xva, cube, trade, base)
        work = f"{title} new trade in {n_trades}" + ("" if result.held else ", refitted")
        add(work, seconds, "Simulation and a cold `xva`", simulation + cold)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves docs/ alone")
    parser.add_argument("--only", choices=("agreement", "costs"))
    options = parser.parse_args()
    prefix = "unpublished" if options.quick else "sensitivities"
    warnings.simplefilter("ignore", cr.HorizonWarning)
    if options.only != "costs":
        publish(f"{prefix}-agreement", agreement(500 if options.quick else 10_000))
    if options.only != "agreement":
        publish(f"{prefix}-costs", costs(*((500, 20, 20) if options.quick else (5_000, 100, 200))))


if __name__ == "__main__":
    main()
