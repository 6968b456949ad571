"""Default fits in onnxruntime against the same fits in Python: their difference, and their time."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._common import publish, timed_on_cpu
from benchmarks.random_problems import draw

PROBLEMS, CALLS = 24, 20


def exported(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        cr.export_onnx(model, path := Path(folder, "model.onnx"))
        session = onnxruntime.InferenceSession(path, options)
    return lambda X: np.column_stack(session.run(None, {"X": X}))


def seconds(predict, X):
    return np.median([timed_on_cpu(predict, X)[1] for _ in range(CALLS if len(X) == 1 else 3)])


def measure(seed):
    problem = draw(seed)
    X, y, fresh = problem.X, problem.y, problem.X_test
    if problem.level is None:
        model = cr.MeanRegressor(random_state=0).fit(X, y)
        kind, python = "Mean", lambda X: model.predict(X)[:, None]
    else:
        model = cr.RiskRegressor(problem.level, random_state=0).fit(X, y)
        kind, python = f"Risk, {type(model._state.model).__name__.lower()}", model.risk_frame
    graph, far = exported(model), X.mean(axis=0) + 10 * (fresh - X.mean(axis=0))
    unit = model._state.unit[0]  # the deviation of y, less any stray loss
    gaps = [np.abs(graph(rows) - np.asarray(python(rows))).max() / unit for rows in (fresh, far)]
    times = [seconds(predict, rows) for rows in (fresh[:1], fresh) for predict in (graph, python)]
    return kind, gaps, times


def summary(kind, results):
    gaps, times = zip(*(rest for own, *rest in results if own == kind), strict=True)
    (near, far), ms = np.max(gaps, axis=0), 1e3 * np.median(times, axis=0)
    return {
        "Model": kind,
        "Fits": len(gaps),
        "Difference": f"{near:.0e}",
        "Far": f"{far:.0e}",
        "1 row, median ms: onnxruntime, Python": f"{ms[0]:.2f}, {ms[1]:.2f}",
        "5,000 rows": f"{ms[2]:.1f}, {ms[3]:.1f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cr.CondriskWarning)
    with threadpool_limits(1):
        results = [measure(seed) for seed in range(PROBLEMS)]
    publish("exported", [summary(kind, results) for kind in sorted({r[0] for r in results})])
