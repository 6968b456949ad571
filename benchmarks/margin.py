"""99% margin fitted on one ORE run and scored on an independent one."""

import argparse
from functools import partial
from importlib.util import find_spec

import numpy as np

import condrisk as cr
from benchmarks._common import ROOT, publish, shared, timed
from benchmarks._release import release, run_on

BOOKS = ("options", "linear")
ORE_REGRESSORS = ("FX USD", "EUR-EURIBOR-3M", "USD-LIBOR-3M")
LEVEL, QUICK_PATHS = 0.99, 100
RELEASE = "learned, release"


def unfitted(method: str) -> cr.DynamicMargin:
    if method == "polynomial":
        return cr.DynamicMargin(LEVEL, method="polynomial", regressors=ORE_REGRESSORS)
    if method == "CatBoost":
        from benchmarks.peers.catboost import CatBoostRisk

        return cr.DynamicMargin(LEVEL, estimator=CatBoostRisk())
    return cr.DynamicMargin(LEVEL)


def fit(book: str, method: str, quick: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The independent run's losses and margin, and the seconds of the quicker of two fits."""
    cube = cr.read_ore(shared(f"data/ore/{book}"))
    test = cr.read_ore(shared(f"data/ore/{book}_test"), trades=cube.trades)
    cube = cube.take_paths(slice(QUICK_PATHS if quick else None))
    model, seconds = timed(partial(unfitted(method).fit, cube), repeats=1 if quick else 2)
    return test.margin_pnl(), model.predict(test), seconds


def main() -> None:
    # The release imports this module too, and has no such file.
    from condrisk.engine.margin._study import MarginScore

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few paths; leaves docs/ alone")
    quick = parser.parse_args().quick
    for book in BOOKS:  # Stops the run here if one is absent.
        shared(f"data/ore/{book}"), shared(f"data/ore/{book}_test")
    folders = {"learned": ROOT, RELEASE: release(), "CatBoost": ROOT, "polynomial": ROOT}
    if not find_spec("catboost"):
        print("skipped: CatBoost, which comes with the `bench` extra")
        del folders["CatBoost"]
    rows = []
    for book in BOOKS[:1] if quick else BOOKS:
        fits = {name: run_on(at, fit, book, name, quick) for name, at in folders.items() if at}
        for method, (losses, margin, seconds) in fits.items():
            score = MarginScore.of(losses, margin, LEVEL)
            row = {
                "Book": book,
                "Method": method,
                "Breached": f"{score.breach_rate:.2%} ± {score.breach_error:.2%}",
                "Pinball loss": f"{score.pinball:,.0f}",
                "Fit (s)": f"{seconds:.2f}",
            }
            if RELEASE in fits:
                row["Speed-up on the release"] = f"{fits[RELEASE][2] / seconds:.1f}x"
            rows.append(row)
    publish("unpublished" if quick else "margin", rows)


if __name__ == "__main__":
    main()
