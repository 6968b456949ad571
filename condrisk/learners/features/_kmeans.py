"""Centres for radial units. They need only cover the data, so a few steps on a sample do."""

from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from condrisk._backend import spans, to_host
from condrisk._gpus import import_cuml, with_cuml
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import sample

_ROWS_PER_CENTRE = 12
_MIN_ROWS = 2_000
_STEPS = 5
_BLOCK_CELLS = 1 << 17


def find_centres(rows: Rows, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` k-means centres, or the sample's distinct rows if there are no more than that."""
    points, weights = sample(rows, max(_MIN_ROWS, _ROWS_PER_CENTRE * count), rng)
    # Sorting and merging makes the result the same for any order, and for repeats as for weights.
    order = np.lexsort(points.T)
    points, weights = points[order], weights[order]
    firsts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
    points, weights = points[firsts], np.add.reduceat(weights, firsts)
    if len(points) <= count:
        return points
    start = points[np.argsort(rng.exponential(size=len(points)) / weights)[:count]]
    # With CuPy but no cuML, the sample is small enough for the host.
    if compat.is_cupy_array(rows.X) and import_cuml() is not None:
        return with_cuml(partial(_cuml_lloyd, points, weights, start))
    return _lloyd(points, weights, start)


def _lloyd(points: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    # scikit-learn's KMeans adds its threads' sums in any order, so a seed would not fix its bits.
    count = len(centres)
    padded = np.column_stack([points, np.ones(len(points))])
    blocks = list(spans(len(points), max(1, _BLOCK_CELLS // count)))
    for _ in range(_STEPS):
        closeness = np.vstack([centres.T, -0.5 * (centres**2).sum(axis=1)])
        nearest = np.concatenate([(padded[span] @ closeness).argmax(axis=1) for span in blocks])
        sums = np.column_stack([np.bincount(nearest, weights * x, count) for x in padded.T])
        np.divide(sums[:, :-1], sums[:, -1:], out=centres, where=sums[:, -1:] > 0)
    return centres


def _cuml_lloyd(
    points: np.ndarray, weights: np.ndarray, start: np.ndarray, cuml: Any
) -> np.ndarray:
    import cupy

    model = cuml.KMeans(
        n_clusters=len(start),
        init=cupy.asarray(start),
        n_init=1,
        max_iter=_STEPS,
        tol=1e-12,
        random_state=0,
        output_type="cupy",
    )
    model.fit(cupy.asarray(points), sample_weight=cupy.asarray(weights))
    return to_host(model.cluster_centers_)
