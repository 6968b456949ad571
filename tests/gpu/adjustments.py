"""XVA runs for any device, and what they ask of the stand-in."""

import pickle
import warnings
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np

import condrisk as cr
from condrisk.engine._doctor_benchmark import _experiments, _runs
from condrisk.engine.adjustments import _valuation
from tests.gpu import stand_in
from tests.scenarios.markets import credit_market

TERMS = cr.Terms(counterparty_hazard=0.05, own_hazard=0.01, funding_spread=0.02, hurdle_rate=0.1)
CASES = {
    "sampled": ({"counterparty_hazard": "intensity Bank", "capital_horizon": 0.9}, None),
    "end": ({"integration": "end"}, cr.Linear()),
    "trapezoid": ({"integration": "trapezoid", "capital_horizon": 0.9}, cr.ELM(5)),
    "no-basis": ({"integration": "end", "hurdle_rate": None}, "auto"),
}


@cache
def cube(n_dates=4, n_paths=501):
    book = cr.NettingSet([cr.Swap("USD", 0.03, 1), cr.FXForward("USD", 0.85, 1)])
    times = np.arange(1, n_dates + 1) / n_dates
    return cr.simulate_cube(credit_market(), book, times, n_paths, random_state=0, device="cpu")


def figures(case, device):
    """Of a full run and of one that holds its choices, each as a share of its largest."""
    changes, learner = CASES[case]
    terms, found = replace(TERMS, **changes), []
    paths, settings = cube(2 if learner == "auto" else 4), {"learner": learner}
    # No name selects array-api-strict's device.
    with patch.object(_valuation, "backend_for", lambda *_: device.backend):
        base = cr.xva(paths, terms, **settings)
        held = cr.xva(paths, replace(terms, funding_spread=0.0201), base=base, **settings)
        for result in (base, held):
            result = pickle.loads(pickle.dumps(result._settled()))
            found += [result.cva, result.fva, result.kva, result.capital]
            found += result._paths.values()
    assert held.held
    decisions = vars(base._anchor.decisions).copy()
    for array in (*decisions.pop("tails").values(), *decisions.values(), *base._paths.values()):
        assert type(array) is np.ndarray
    scale = max(base.fva, base.capital)
    return np.concatenate([np.ravel(each) for each in found]) / scale


def traffic(work):
    counters = stand_in.TRAFFIC, stand_in.WAITS
    before = [counter.copy() for counter in counters]
    with warnings.catch_warnings(action="ignore"):
        work()
    moved, waits = (now - then for now, then in zip(counters, before, strict=True))
    return dict(moved, reads=waits.total())


def xva_traffic(gpu):
    """By (dates, paths), and then of runs that should leave the GPU alone."""
    terms = replace(TERMS, counterparty_hazard="intensity Bank")
    counts = {
        shape: traffic(lambda shape=shape: cr.xva(cube(*shape), terms, device="cuda"))
        for shape in ((8, 4000), (8, 16_000))
    }
    base = cr.xva(cube(), TERMS, device="cuda")
    counts["held"] = traffic(lambda: cr.xva(cube(), TERMS, base=base, device="cuda"))
    counts["small"] = traffic(lambda: cr.xva(cube(), TERMS))
    counts["cpu"] = traffic(lambda: cr.xva(cube(2, 20_000), TERMS, device="cpu"))
    counts["large"] = traffic(lambda: cr.xva(cube(2, 20_000), TERMS))
    with patch.dict(stand_in.MEMORY, free=10**6):
        counts["no room"] = traffic(lambda: cr.xva(cube(2, 20_000), TERMS))
        try:
            cr.xva(cube(2, 20_000), TERMS, device="cuda")
        except cr.DeviceError as error:
            counts["refusal"] = str(error)
    return counts


def device_reaches(gpu):
    """The blocking reads of each entry point, on "cuda" and on "cpu"."""
    paths, linear = cube(), cr.RiskRegressor(learner=cr.Linear())
    base, fitted = cr.xva(paths, TERMS), cr.DynamicMargin(0.9, estimator=linear).fit(paths)
    bare, large = cr.Terms(initial_margin="received"), cr.Swap("USD", 0.01, 1, notional=50)
    works = {
        "sensitivities": lambda d: cr.sensitivities(paths, TERMS, risks=(), device=d),
        "incremental": lambda d: cr.incremental_xva(paths, large, base, device=d),
        "book": lambda d: cr.xva_book({"a": paths}, TERMS, device=d),
        "margin": lambda d: cr.DynamicMargin(0.9, estimator=linear, device=d).fit(paths),
        "fitted margin": lambda d: cr.xva(paths, bare, margin=fitted, device=d),
    }
    return {
        name: [traffic(lambda d=d, work=work: work(d))["reads"] for d in ("cuda", "cpu")]
        for name, work in works.items()
    }


def auto_by_size(gpu):
    """Whether "auto" used the GPU."""
    rng = np.random.default_rng(0)
    few, many, y = rng.random((200, 2)), rng.random((50_000, 2)), rng.random(50_000)
    model, market = cr.MeanRegressor(cr.Linear(), 0.1), credit_market()
    works = {
        "few rows": lambda: model.fit(few, y[:200]).predict(few.tolist()),
        "few paths": lambda: market.simulate([1], 100),
        "few rows on the GPU": lambda: model.fit(gpu.put(few), y[:200]),
        "few rows for cuML": lambda: cr.MeanRegressor(cr.Linear(), 0.1, solver="cuml").fit(
            few, y[:200]
        ),
        "many rows": lambda: model.fit(many, y),
        "many paths": lambda: market.simulate([1], 50_000),
    }
    return {name: traffic(work).get("calls", 0) > 0 for name, work in works.items()}


def benchmark(gpu):
    return list(_runs(next(_experiments(quick=True))))


JOBS = xva_traffic, device_reaches, auto_by_size, benchmark
