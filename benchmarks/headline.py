"""Remeasure the README's headline figures, in about three CPU-minutes on one thread.

Each figure has one home, a table in docs/ that stands with its method. This remeasures those rows
and then copies them to the README. A desk's run takes too long for that: it is copied as
`benchmarks.desk` left it. So is the margin row, where ORE's output is not at hand.
"""

import sys
from importlib.util import find_spec
from typing import Any

from benchmarks import _accuracy_report as report
from benchmarks import _speed_quantiles, accuracy, margin, nested, revaluation, robustness
from benchmarks._accuracy_cases import CALLS, JUMP, QUADRATIC, Case
from benchmarks._accuracy_report import CATBOOST, OURS
from benchmarks._common import ROOT, command, publish, published, update
from benchmarks._release import run_on

PEERS = ("catboost", "pinball", "quantes", "statsmodels")


def remeasure(quick: bool) -> None:
    scores = report.published_scores() | {
        (case, method): accuracy.score(case, method, accuracy.SEEDS, quick)
        for case in (CALLS, QUADRATIC)
        for method in (OURS, CATBOOST)
    }
    report.publish_reference(scores, quick)
    publish("robustness-desk", robustness.desk_table(quick), quick)
    margin.compare(quick)
    publish("nested", nested.table(quick), quick)
    solvers = [*_speed_quantiles.quantile("cpu", quick), revaluation.market_move("cpu", quick)]
    update("speed", solvers, quick)


def _row(slot: str, *starts: str) -> dict[str, str]:
    """The one published row whose first cells start like this."""
    (found,) = (r for r in published(slot) if all(map(str.startswith, r.values(), starts)))
    return found


def _fit(error: str, seconds: str) -> str:
    return f"{error.split(' / ')[0]}, in {seconds} s"


def _reference(case: Case) -> list[str]:
    scores = report.published_scores()
    ours, theirs = (_fit(*scores[case, method].cells().values()) for method in (OURS, CATBOOST))
    return [ours, f"CatBoost {theirs}"]


def _margin(method: str) -> str:
    row = _row("margin", "options", method)
    return _fit(row["Breached"].split()[0], row["CPU s"])


def table() -> list[dict[str, Any]]:
    """The README's table, from the figures that stand in docs/."""
    jump = _row("robustness-desk", JUMP.label)
    run, peak = (list(_row("desk-time", start).values())[1] for start in ("Whole run", "Peak"))
    draws = sorted(int(row["Draws ratio"].removesuffix("x")) for row in published("nested"))
    readout, refit = _row("speed", "Quantile readout to 1e-06"), _row("speed", "Refit of VaR")
    rows = {
        "[Price of 40 calls](docs/accuracy.md#reference-cases), error": _reference(CALLS),
        "[97.5% VaR on 40 factors](docs/accuracy.md#reference-cases), error": _reference(QUADRATIC),
        "[99% VaR with jumps to default](docs/robustness.md#desk-cases), error": [
            _fit(jump["NRMSE"], jump["CPU s"]),
            "CatBoost " + _fit(jump["CatBoost NRMSE"], jump["CatBoost CPU s"]),
        ],
        "[99% margin on an ORE option book](docs/margin.md#accuracy), paths breached": [
            _margin("learned"),
            f"CatBoost {_margin('CatBoost')}; ORE's polynomial {_margin('polynomial')}",
        ],
        "[A desk's XVAs](docs/default-speed.md#a-desks-run): 14 sets, 100 dates, 5,000 paths": [
            f"{run}, {peak}",
            "",
        ],
        "[Inner draws](docs/nested.md#against-brute-force) for the same error": [
            "1",
            f"Brute force {draws[0]:,} to {draws[-1]:,}",
        ],
        "[Quantile regression](docs/speed.md) to 1e-6 of the optimum": [
            f"{readout['Seconds']} s",
            f"{readout['Against']} {readout['Its seconds']} s",
        ],
        "[Refit of VaR and ES](docs/speed.md) after a 1% move": [
            f"{refit['Speed-up']} as fast",
            "A cold fit",
        ],
    }
    return [{"Measure": name, OURS: ours, "Peers": theirs} for name, (ours, theirs) in rows.items()]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--copy", action="store_true", help="only copy the figures from docs/")
    options = parser.parse_args()
    if not options.copy:
        if absent := [name for name in PEERS if not find_spec(name)]:
            sys.exit(f"the peers {', '.join(absent)} come with: pip install -e '.[bench]'")
        run_on(ROOT, remeasure, options.quick)
    publish("headline", table(), options.quick)


if __name__ == "__main__":
    main()
