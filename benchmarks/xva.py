"""XVAs against a lattice and a closed form, and against ORE's own reports."""

import numpy as np
import pandas as pd

from benchmarks._common import publish, shared
from benchmarks._xva_reference import exact_mva, lattice, simulate
from benchmarks.margin import ORE_REGRESSORS
from condrisk.engine import DynamicMargin, Terms, xva
from condrisk.scenarios import read_ore

N_PATHS = 50_000
HAZARDS = (0.0, 0.01, 0.03, 0.08)


def against_references() -> None:
    cube, rows = simulate(N_PATHS, 0), []

    def compare(case, result, name, exact):
        value, error = getattr(result, name), getattr(result, f"{name}_error")
        rows.append(
            {
                "Hazard": f"{case:.0%}",
                "Figure": name.upper() if name != "capital" else "Capital",
                "condrisk": f"{value:.4f} ± {error:.4f}",
                "Reference": f"{exact:.4f}",
                "Difference": f"{value / exact - 1:+.2%}",
            }
        )

    terms = Terms(counterparty_hazard=0.01, margin_spread=0.01, initial_margin="posted")
    compare(0.01, xva(cube, terms), "mva", exact_mva(0.01, 0.01))
    for hazard in HAZARDS:
        result = xva(cube, Terms(counterparty_hazard=hazard, funding_spread=0.01, hurdle_rate=0.1))
        exact = lattice(hazard, 0.01, 0.1, nodes=241)
        for name in ("fva", "capital", "kva"):
            compare(hazard, result, name, exact[name])
    publish("xva-reference", rows)


def against_ore() -> None:
    rows = []
    for book in ("linear", "options", "options_csa"):
        folder = shared(f"data/ore/{book}")
        margin = DynamicMargin(method="polynomial", regressors=ORE_REGRESSORS)
        terms = Terms(counterparty_hazard=0.01)
        result = xva(read_ore(folder), terms, margin=margin if book == "options_csa" else None)
        report = pd.read_csv(folder / "xva.csv").iloc[0]
        profile = pd.read_csv(folder / "exposure_nettingset_CPTY_A.csv")[1:]
        gaps = [getattr(result, name) - profile[name.upper()] for name in ("epe", "ene", "pfe")]
        rows.append(
            {
                "Book": book,
                "CVA": f"{result.cva:,.2f}",
                "ORE's CVA": f"{report.CVA:,.2f}",
                "Largest gap in EPE, ENE or PFE": f"{np.abs(gaps).max():.2f}",
            }
        )
    publish("xva-ore", rows)


if __name__ == "__main__":
    against_references()
    against_ore()
