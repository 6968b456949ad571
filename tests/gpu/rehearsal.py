"""Runs device="cuda" on the stand-ins, and pickles what happened to the file that is named."""

import pickle
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import condrisk as cr
from condrisk._backend import Backend
from condrisk._checks import check_finite
from condrisk.engine._doctor import diagnose
from condrisk.learners.solvers._blocks import block_rows
from tests.estimators.cases import draw, small_net
from tests.gpu import adjustments, stand_in, traffic
from tests.gpu.workloads import WORKLOADS, Device, cuml_cases


def waits(work):
    before = stand_in.WAITS.total()
    work()
    return stand_in.WAITS.total() - before


def waits_by_block_size(gpu):
    X, y = map(gpu.put, draw(2000))
    models = (cr.MeanRegressor(cr.ELM(8), memory=memory) for memory in (10**4, 10**8))
    return [waits(lambda model=model: model.fit(X, y).predict(X)) for model in models]


def waits_to_scan(gpu):
    return [waits(partial(check_finite, gpu.put(np.ones(n)), "X")) for n in (10, 3_000_000)]


def rows_by_free_memory(gpu):
    def rows(free):
        with patch.dict(stand_in.MEMORY, free=free):
            return block_rows(199, gpu.put([0.0]))

    return [rows(free) for free in (10**7, 10**8)]


def cuml_without_room(gpu):
    try:
        cr.MeanRegressor(cr.ELM(8), 0.1, solver="cuml", memory=1000).fit(*draw())
    except cr.InputError as error:
        return str(error)


def with_a_cpu_build_of_torch(gpu):
    X, y = map(torch.tensor, draw())
    with patch("torch.cuda.is_available", lambda: False), warnings.catch_warnings(record=True) as w:
        model = cr.MeanRegressor(small_net(), device="cuda", random_state=0).fit(X, y)
    return model.predict(X), [str(each.message) for each in w]


def main(path):
    stand_in.install()
    gpu = Device("cuda", Backend.choose("cuda", None))
    others = (
        *traffic.JOBS,
        waits_by_block_size,
        waits_to_scan,
        rows_by_free_memory,
        cuml_without_room,
        with_a_cpu_build_of_torch,
        *adjustments.JOBS,
    )
    jobs = {name: work for name, (work, _) in WORKLOADS.items()}
    jobs |= {work.__name__: work for work in others}
    jobs |= {"cuml": partial(cuml_cases, "cuml"), "doctor": lambda gpu: diagnose()}
    results, failures = {}, {}
    for name, work in jobs.items():
        try:
            # Nets then take their rows by DLPack, though from host memory.
            with patch("torch.cuda.is_available", lambda: True):
                results[name] = work(gpu)
        except Exception:
            failures[name] = traceback.format_exc()
    results |= {"calls": stand_in.CALLS, "masks": stand_in.WAITS["mask"]}
    results["longest product"] = stand_in.PRODUCTS["longest in float32"]
    Path(path).write_bytes(pickle.dumps((results, failures)))


if __name__ == "__main__":
    main(sys.argv[1])
