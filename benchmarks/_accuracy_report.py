"""The tables and the plot of the accuracy benchmark."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks._accuracy_cases import OWN, QUADRATIC, REFERENCE
from benchmarks.pairings import PAIRINGS, RECIPE

OURS, RIVAL = "condrisk", "LightGBM"
BOOSTERS = (RIVAL, "CatBoost")


@dataclass(frozen=True)
class Score:
    """Medians over seeds, or in `absent` the reason why there are none."""

    errors: tuple[float, ...] = ()
    seconds: float = np.nan
    seeds: int = 0
    absent: str = ""

    def cells(self):
        if self.absent:
            return {"NRMSE": self.absent, "CPU s": ""}
        return {"NRMSE": joined(self.errors, ".3f"), "CPU s": f"{self.seconds:.1f}"}


def joined(values, form):
    return " / ".join(format(value, form) for value in values)


def _verdict(values, limits):
    return " / ".join(
        "yes" if v <= limit else "**no**" for v, limit in zip(values, limits, strict=False)
    )


def reference_table(scores, peers):
    table = []
    for case in REFERENCE:
        for method in (OURS, *peers):
            if (score := scores.get((case, method))) is None:
                continue
            row = {"Case": "", "Method": method, "Seeds": score.seeds or "", **score.cells()}
            if method == OURS:
                row["Case"] = f"{case}: {' / '.join(case.measures)}"
                row["Target"] = joined(case.targets, ".2f")
                row["Met"] = _verdict(score.errors, case.targets)
            table.append(row)
    return table


def problems_table(scores):
    table = []
    for case in OWN:
        ours, rival = scores[case, OURS], scores[case, RIVAL]
        ratios = [a / b for a, b in zip(ours.errors, rival.errors, strict=False)]
        row = {"Problem": f"{case}: {' / '.join(case.measures)}"}
        for method in (OURS, *BOOSTERS):
            row |= {f"{method} {key}": cell for key, cell in scores[case, method].cells().items()}
        halved = _verdict(ratios, (0.5, 0.5))
        table.append(row | {f"Error ratio to {RIVAL}": joined(ratios, ".2f"), "Halved": halved})
    return table


def pairings_table(scores):
    table, recipe = [], scores[QUADRATIC, RECIPE]
    for method in (OURS, *PAIRINGS):
        score = scores[QUADRATIC, method]
        row = {"Method": "condrisk defaults" if method == OURS else method, **score.cells()}
        if not (score.absent or recipe.absent):
            share = score.seconds / recipe.seconds
            row["Share of the recipe's time"] = f"{share:.3f}"
            if method == OURS:
                row["At most 0.2"] = _verdict([share], [0.2])
        table.append(row)
    return table


def plot(scores, peers, path):
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    styles = {
        method: {"marker": marker, "color": f"C{k}", "s": 55, "label": method}
        for k, (method, marker) in enumerate(zip((OURS, *peers, RECIPE), "*oXsD^vP", strict=True))
    }
    styles[OURS]["s"] = 220
    other = {"marker": ".", "color": "grey", "label": "Other pairings"}
    legend = {}
    for axes, case in zip(figure.subplots(2, 3).flat, REFERENCE, strict=True):
        for (scored, method), score in scores.items():
            if scored == case and not score.absent:
                axes.scatter(score.seconds, score.errors[0], **styles.get(method, other))
        axes.axhline(case.targets[0], color="black", linestyle=":", label="Target")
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
