"""99% margin fitted on one ORE run and scored on an independent one."""

from functools import partial

from benchmarks._common import publish, shared, timed
from condrisk.engine import DynamicMargin
from condrisk.engine._margin_study import MarginScore
from condrisk.scenarios import read_ore

ORE_REGRESSORS = ("FX USD", "EUR-EURIBOR-3M", "USD-LIBOR-3M")
PINBALL_TARGETS = {"options": 6_150, "linear": 8_930}


def main() -> None:
    rows = []
    for book, target in PINBALL_TARGETS.items():
        cube = read_ore(shared(f"data/ore/{book}"))
        test = read_ore(shared(f"data/ore/{book}_test"), trades=cube.trades)
        for model in DynamicMargin(method="polynomial", regressors=ORE_REGRESSORS), DynamicMargin():
            _, seconds = timed(partial(model.fit, cube))
            score = MarginScore.of(test.margin_pnl(), model.predict(test), model.level)
            met = 0.0085 <= score.breach_rate <= 0.012 and score.pinball <= target
            verdict = f"0.85-1.2%, {target:,}: {'met' if met else 'missed'}"
            rows.append(
                {
                    "Book": book,
                    "Method": model.method,
                    "Breached": f"{score.breach_rate:.2%} ± {score.breach_error:.2%}",
                    "Pinball loss": f"{score.pinball:,.0f}",
                    "Fit (s)": f"{seconds:.2f}",
                    "Target": verdict if model.method == "learned" else "",
                }
            )
    publish("margin", rows)


if __name__ == "__main__":
    main()
