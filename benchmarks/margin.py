"""99% margin fitted on one ORE run and scored on an independent one."""

from importlib.util import find_spec

from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._common import command, have_ore, ore_run, publish, timed_on_cpu
from condrisk.engine.margin._study import MarginScore

BOOKS = ("options", "linear")
ORE_REGRESSORS = ("FX USD", "EUR-EURIBOR-3M", "USD-LIBOR-3M")
LEVEL, QUICK_PATHS = 0.99, 100


def unfitted(method: str) -> cr.DynamicMargin:
    if method == "polynomial":
        return cr.DynamicMargin(LEVEL, method="polynomial", regressors=ORE_REGRESSORS)
    if method == "CatBoost":
        from benchmarks.peers.catboost import CatBoostRisk

        return cr.DynamicMargin(LEVEL, estimator=CatBoostRisk())
    return cr.DynamicMargin(LEVEL)


def book_rows(book: str, methods: list[str], quick: bool) -> list[dict[str, str]]:
    cube = cr.read_ore(ore_run(book))
    test = cr.read_ore(ore_run(f"{book}_test"), trades=cube.trades)
    cube, rows = cube.take_paths(slice(QUICK_PATHS if quick else None)), []
    for method in methods:
        fits = [timed_on_cpu(unfitted(method).fit, cube) for _ in range(1 if quick else 2)]
        model, seconds = min(fits, key=lambda fit: fit[1])
        score = MarginScore.of(test.margin_pnl(), model.predict(test), LEVEL)
        rows.append(
            {
                "Book": book,
                "Method": method,
                "Breached": f"{score.breach_rate:.2%} ± {score.breach_error:.2%}",
                "Pinball loss": f"{score.pinball:,.0f}",
                "CPU s": f"{seconds:.2f}",
            }
        )
    return rows


def compare(quick: bool) -> None:
    books, methods = BOOKS[:1] if quick else BOOKS, ["learned", "CatBoost", "polynomial"]
    if not have_ore(*books, *(f"{book}_test" for book in books)):
        return
    if incomplete := not find_spec("catboost"):
        print("skipped: CatBoost, which comes with the `bench` extra; docs/ is unchanged")
        methods.remove("CatBoost")
    with threadpool_limits(1):
        rows = [row for book in books for row in book_rows(book, methods, quick)]
    publish("margin", rows, quick or incomplete)


if __name__ == "__main__":
    compare(command(__doc__).parse_args().quick)
