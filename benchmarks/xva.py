"""CVA and exposure profiles against ORE's own reports."""

import numpy as np
import pandas as pd

from benchmarks._common import have_ore, ore_run, publish
from benchmarks.margin import ORE_REGRESSORS
from condrisk.engine import DynamicMargin, Terms, xva
from condrisk.scenarios import read_ore

BOOKS = ("linear", "options", "options_csa")


def against_ore() -> None:
    rows = []
    for book in BOOKS:
        folder = ore_run(book)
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


if __name__ == "__main__" and have_ore(*BOOKS):
    against_ore()
