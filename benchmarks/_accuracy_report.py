"""The tables and the plot of the accuracy benchmark."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.stats import gmean

from benchmarks._accuracy_cases import OWN, QUADRATIC, REFERENCE
from benchmarks._common import ROOT, publish, published
from benchmarks.pairings import PAIRINGS, RECIPE

OURS, LIGHTGBM, CATBOOST = "condrisk", "LightGBM", "CatBoost"
# A peer's adapter in benchmarks.peers, and the package that it needs.
PEERS = {
    LIGHTGBM: ("lightgbm", "lightgbm"),
    CATBOOST: ("catboost", "catboost"),
    "XGBoost": ("xgboost", "xgboost"),
    "quantile-forest": ("quantile_forest", "quantile_forest"),
    "quantes": ("quantes", "quantes"),
    "Polynomial": ("polynomial", "sklearn"),
}


@dataclass(frozen=True)
class Score:
    """Medians over seeds, or in `absent` the reason why there are none."""

    errors: tuple[float, ...] = ()
    seconds: float = np.nan
    seeds: int = 0
    absent: str = ""

    @classmethod
    def of_fits(cls, fits):
        errors, seconds = (np.median([f[k] for f in fits], axis=0) for k in ("errors", "seconds"))
        return cls(tuple(errors), float(seconds), len(fits))

    @classmethod
    def of_row(cls, row):
        if not row["CPU s"]:
            return cls(absent=row["NRMSE"])
        errors = tuple(map(float, row["NRMSE"].split("/")))
        return cls(errors, float(row["CPU s"]), int(row.get("Seeds", 1)))

    def over(self, other):
        """The ratios of the errors, and of the times; NaN where either score is absent."""
        if self.absent or other.absent:
            return np.array([np.nan]), np.nan
        return np.divide(self.errors, other.errors), self.seconds / other.seconds

    def cells(self):
        if self.absent:
            return {"NRMSE": self.absent, "CPU s": ""}
        return {"NRMSE": joined(self.errors, ".3f"), "CPU s": f"{self.seconds:.1f}"}


def joined(values, form):
    return " / ".join(format(value, form) for value in values)


def published_scores():
    """The scores on the reference cases, as docs/accuracy.md has them."""
    cases, case, scores = {case.label: case for case in REFERENCE}, None, {}
    for row in published("accuracy-reference"):
        case = cases[row["Case"]] if row["Case"] else case
        scores[case, row["Method"]] = Score.of_row(row)
    return scores | {
        (QUADRATIC, r["Method"]): Score.of_row(r) for r in published("accuracy-pairings")
    }


def publish_reference(scores, quick):
    table = [
        {"Case": case.label if method == OURS else "", "Method": method}
        | {"Seeds": score.seeds or "", **score.cells()}
        for case in REFERENCE
        for method in (OURS, *PEERS)
        if (score := scores.get((case, method)))
    ]
    publish("accuracy-reference", table, quick)
    path = ROOT / ("build" if quick else "docs") / "accuracy.png"
    path.parent.mkdir(exist_ok=True)
    plot(scores, path)


def problems_table(scores):
    def against_catboost(errors, time):
        return {"Error / CatBoost's": joined(errors, ".2f"), "Time / CatBoost's": f"{time:.2f}"}

    table, ratios = [], []
    for case in OWN:
        ours, lightgbm = scores[case, OURS], scores[case, LIGHTGBM]
        errors, time = ours.over(scores[case, CATBOOST])
        ratios.append((errors[0], time))
        table.append(
            {"Problem": case.label, **ours.cells(), **against_catboost(errors, time)}
            | {"Error / LightGBM's": joined(ours.over(lightgbm)[0], ".2f")}
            | {"LightGBM CPU s": lightgbm.cells()["CPU s"]}
        )
    error, time = gmean(ratios)
    return [*table, {"Problem": "**Geometric mean**", **against_catboost([error], time)}]


def pairings_table(scores):
    return [{"Method": method, **scores[QUADRATIC, method].cells()} for method in PAIRINGS]


def plot(scores, path):
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    styles = {
        method: {"marker": marker, "color": f"C{k}", "s": 55, "label": method}
        for k, (method, marker) in enumerate(zip((OURS, *PEERS, RECIPE), "*oXsD^vP", strict=True))
    }
    styles[OURS]["s"] = 220
    other = {"marker": ".", "color": "grey", "label": "Other pairings"}
    legend = {}
    for axes, case in zip(figure.subplots(2, 3).flat, REFERENCE, strict=True):
        for (scored, method), score in scores.items():
            if scored == case and not score.absent:
                axes.scatter(score.seconds, score.errors[0], **styles.get(method, other))
        axes.set(xscale="log", yscale="log", xlabel="CPU seconds to fit")
        axes.set_ylabel(f"NRMSE of {case.measures[0]}")
        axes.set_title(str(case), fontsize=10)
        axes.margins(0.12)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        legend |= {
            label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)
