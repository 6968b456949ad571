"""A day of revaluations: one full XVA run overnight, and all else from what it saved.

Run it with `python examples/revaluation_day.py`. See docs/sensitivities.md.
"""

import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import condrisk as cr

BOOK = [
    cr.Swap("EUR", fixed_rate=0.03, maturity=3, notional=10e6),
    cr.FXForward("USD", strike=0.88, maturity=2, notional=2e6),
]
TERMS = cr.Terms(counterparty_hazard=0.02, funding_spread=0.005, hurdle_rate=0.1)


def simulate(rate=0.03, dollar=0.9):
    """The same seed and dates all day, so that a change is paired path by path."""
    market = cr.Market(
        rates={"EUR": cr.HullWhite(rate, 0.03, 0.01), "USD": 0.04},
        fx={"USD": cr.BlackScholes(dollar, 0.1)},
    )
    return cr.simulate_cube(market, BOOK, np.arange(1, 13) / 4, 2_000, random_state=0)


@contextmanager
def step(title):
    print(f"\n{title}")
    start = time.process_time()
    yield
    print(f"({time.process_time() - start:.2f} CPU seconds)")


def show(frame):
    print(frame.T.round().to_string())


def main(saved):
    with step("02:00  The full run"):
        night = cr.xva(simulate(), TERMS)
        cr.save(night, saved)
        show(night.to_frame())

    with step("07:00  Sensitivities, from the saved base"):
        base, cube = cr.load(saved), simulate()
        table = cr.sensitivities(cube, TERMS, base=base, risks=["rate delta", "FX delta"])
        print(table[["unit", "cva", "fva", "kva"]].round(1))

    with step("10:00  The change if a client's new swap is added"):
        trade = cr.Swap("EUR", fixed_rate=0.03, maturity=2, kind="receiver", notional=1e6)
        show(cr.incremental_xva(cube, trade, base).change_frame())

    with step("12:00  The change since the night: rates are up 3bp, and the dollar 0.2%"):
        moved = simulate(rate=0.0303, dollar=0.9018)
        show(cr.xva(moved, TERMS, base=base).change_frame())

    with step("15:00  The same, and the counterparty's hazard rate is up 10bp"):
        show(cr.xva(moved, replace(TERMS, counterparty_hazard=0.021), base=base).change_frame())

    with step("17:00  A stress. It is too large for the base, so it is fitted afresh"):
        crisis = {"crisis": cr.Stress(rates={"EUR": 0.02}, counterparty_spread=0.01)}
        table = cr.sensitivities(cube, TERMS, base=base, risks=[], scenarios=crisis)
        print(table[["held", "cva", "fva", "kva"]].round())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "night.condrisk"))
