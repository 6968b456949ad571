"""The tables of docs/validation.md. Each section takes the share of its paths and seeds to use."""

from collections.abc import Iterator
from itertools import product

import numpy as np

import condrisk as cr
from benchmarks import _xva_reference as forward
from benchmarks.validation import _put
from benchmarks.validation._cases import CASES, GRIDS, pathwise_errors, reference, simulate, terms
from benchmarks.validation._lattice import FIGURES

Tables = Iterator[tuple[str, list[dict[str, str]]]]

_WEEKLY = (
    "Long call, CIR",
    "Long call, threshold, margin",
    "Payer swap, CSA",
    "Payer swap, margin",
)
_SHIFTED = (
    "Long call",
    "Short call, CSA",
    "Short call, margin",
    "Long FX, wrong-way",
    *_WEEKLY[2:],
)
_REFINED = ("Long call", "Short call, CSA", "Long call, margin", "Long call, threshold, margin")
_SEEDS = {
    "Long call": 60,
    "Long FX, wrong-way": 60,
    "Receiver swap, thresholds": 60,
    "Long call, margin": 40,
    "Long FX, thresholds, margin, CIR": 40,
}
_TOLERANCE, _PATHWISE_TOLERANCE, _LEAST_COVERAGE = 0.02, 0.08, 0.85


def _title(name: str) -> str:
    return "Capital" if name == "capital" else name.upper()


def _marked(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def _difference(result: cr.XVAResult, name: str, exact: float) -> str:
    """In percent, with its standard error; bold if beyond both the tolerance and two errors."""
    value, error = getattr(result, name), getattr(result, f"{name}_error")
    if exact == 0:
        return _marked(f"{value:.1g}, not 0", True) if abs(value) > 1e-9 else ""
    gap, error = value / exact - 1, error / abs(exact)
    return _marked(f"{100 * gap:+.1f} ({100 * error:.1f})", abs(gap) > max(_TOLERANCE, 2 * error))


def _some(names: list[str], share: float) -> list[str]:
    return names if share == 1 else names[:1]


def references(share: float) -> Tables:
    """Today's exact figures, and how far a lattice of twice the fineness moves them."""
    rows = []
    for label in _some(list(CASES), share):
        today = reference(CASES[label]).today
        rows.append(
            {"Case": label} | {_title(n): f"{v:.4g}" if v else "" for n, v in today.items()}
        )
    moves = dict.fromkeys(FIGURES, 0.0)
    for label in _some(list(_REFINED), share):
        coarse, fine = (reference(CASES[label], fineness).today for fineness in (1.0, 2.0))
        moves |= {n: max(moves[n], abs(coarse[n] / v - 1)) for n, v in fine.items() if v}
    rows.append({"Case": "Lattice's error"} | {_title(n): f"{v:.2%}" for n, v in moves.items()})
    yield "references", [{key: row[key] for key in rows[-1]} for row in rows]


def adjustments(share: float) -> Tables:
    """Every figure of every case, today and pathwise. Each row has its own seed."""
    runs = [
        (label, grid)
        for label, grid in product(_some(list(CASES), share), GRIDS)
        if label in {"quarterly": CASES, "shifted": _SHIFTED, "weekly": _WEEKLY}[grid]
    ]
    today, pathwise = [], []
    for seed, (label, grid) in enumerate(runs):
        case = CASES[label]
        n_paths = (4_000 if grid == "weekly" else 24_000) // (2 if case.margin else 1)
        cube = simulate(case, GRIDS[grid], round(share * n_paths), seed)
        result, exact, row = (
            cr.xva(cube, terms(case)),
            reference(case),
            {"Case": label, "Grid": grid},
        )
        errors = pathwise_errors(case, cube, result, exact)
        cells = {n: _marked(f"{100 * e:.1f}", e > _PATHWISE_TOLERANCE) for n, e in errors.items()}
        today.append(row | {_title(n): _difference(result, n, exact.today[n]) for n in FIGURES})
        pathwise.append(row | {_title(n): cells.get(n, "") for n in FIGURES})
    yield "today", today
    yield "pathwise", pathwise


def own_cube(share: float) -> Tables:
    """The end rule, against a lattice on the same dates."""
    cube, rows = forward.simulate(round(share * 50_000), 0), []
    for hazard in (0.0, 0.01, 0.03, 0.08):
        costs = {"funding_spread": 0.01, "hurdle_rate": 0.1}
        result = cr.xva(cube, cr.Terms(counterparty_hazard=hazard, **costs))
        exact = forward.lattice(hazard, 0.01, 0.1, nodes=161)
        cells = {_title(name): _difference(result, name, value) for name, value in exact.items()}
        rows.append({"Hazard": f"{hazard:.0%}"} | cells)
    yield "own-cube", rows


def coverage(share: float) -> Tables:
    """How often a figure is within two stated errors of the reference, and its mean difference."""
    rows, names = [], FIGURES[:6]
    for label in _some(list(_SEEDS), share):
        case, seeds = CASES[label], round(share * _SEEDS[label])
        exact, found = reference(case).today, []
        for seed in range(100, 100 + seeds):
            result = cr.xva(simulate(case, GRIDS["quarterly"], 2000, seed), terms(case))
            found.append([(getattr(result, n), getattr(result, f"{n}_error")) for n in names])
        rows.append({"Case": label, "Seeds": str(seeds)} | {_title(name): "" for name in names})
        for name, (values, errors) in zip(names, np.transpose(found, (1, 2, 0)), strict=True):
            if exact[name]:
                covered = np.mean(np.abs(values - exact[name]) <= 2 * errors)
                text = f"{covered:.0%} ({100 * (values.mean() / exact[name] - 1):+.1f})"
                rows[-1][_title(name)] = _marked(text, covered < _LEAST_COVERAGE)
    yield "coverage", rows


def put(share: float) -> Tables:
    """A published example of nested simulation."""
    rows = []
    for (measure, level), published in _put.PUBLISHED.items():
        value, error = _put.estimate(measure, level, round(share * 50_000_000), 0)
        row = {
            "Figure": f"{100 * level:g}% {'VaR' if measure == 'var' else 'ES'}",
            "condrisk": f"{value:.3f} ± {error:.3f}",
            "Exact": f"{_put.exact(measure, level):.3f}",
            "Published": f"{published:.2f}",
        }
        rows.append(row)
    yield "put", rows


SECTIONS = {each.__name__: each for each in (references, adjustments, own_cube, coverage, put)}
