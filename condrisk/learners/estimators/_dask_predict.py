"""A fitted estimator's methods on a Dask collection, a partition at a time and only when asked."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from condrisk._backend import to_host
from condrisk.errors import InputError
from condrisk.learners.data._graph import extended, unique_name
from condrisk.learners.data._partitions import (
    is_table,
    known_sizes,
    on_host,
    partitions,
    rows_from,
)


def lazily(estimator: Any, method: Callable[..., Any], X: Any, args: tuple, kwargs: dict) -> Any:
    """A table gives a Series or DataFrame with its index where that fits; all else is an array."""
    scaler, layout = estimator._state.scaler, estimator._columns
    X = layout.ordered(X)
    if getattr(X, "ndim", None) != 2:
        raise InputError(f"X must be a Dask array or table of shape (rows, columns); got {X!r}")
    # One row is tried now, so that a wrong level or width, or a tail's warning, is not put off.
    width = len(X.columns) if is_table(X) else X.shape[1]
    centre = np.zeros(scaler.n_inputs)
    centre[scaler.columns] = scaler.centre
    fits = np.isnan(width) or width == estimator.n_features_in_
    row = layout.example(centre) if fits else np.zeros((1, width))
    # The copy keeps this fit, whatever is fitted before the result is computed.
    frozen = copy.copy(estimator)
    empty = method(frozen, row, *args, **kwargs)[:0]
    call = _Call(frozen, method.__name__, args, kwargs, empty)
    framed = isinstance(empty, pd.DataFrame)
    if is_table(X) and (framed or empty.ndim == 1):
        return X.map_partitions(call.indexed, meta=call.indexed(X._meta))
    return _by_position(call, X)


def _by_position(call: "_Call", X: Any) -> Any:
    """An array, or a DataFrame whose index is the rows' positions, with a task to a partition."""
    (graph, blocks), sizes, empty = partitions(X, "X"), known_sizes(X), call.empty
    firsts = [None] * len(blocks) if sizes is None else np.cumsum([0, *sizes]).tolist()
    name, corner = unique_name(call.method), (0,) * (empty.ndim - 1)
    layer = {
        (name, j, *corner): (partial(call, first=firsts[j]), block)
        for j, block in enumerate(blocks)
    }
    graph = extended(graph, name, layer)
    if isinstance(empty, pd.DataFrame):
        import dask.dataframe as dd

        # Each part's list of layers is copied, so there must be few.
        flat = HighLevelGraph.from_collections(name, graph.to_dict())
        return dd.from_delayed([Delayed(key, flat, layer=name) for key in layer], meta=empty)
    lengths = (np.nan,) * len(blocks) if sizes is None else tuple(sizes)
    return da.Array(graph, name, (lengths, *((size,) for size in empty.shape[1:])), meta=empty)


@dataclass(frozen=True, eq=False)
class _Call:
    """One method with its arguments. `empty` is its result for no rows."""

    estimator: Any
    method: str
    args: tuple
    kwargs: dict
    empty: Any

    def __call__(self, block: Any, first: int | None) -> Any:
        """`first` is the position of the block's first row, if that is known."""
        if not len(block):
            return self.empty
        method = getattr(self.estimator, self.method)
        try:
            with rows_from(first or 0):
                result = method(on_host(block), *self.args, **self.kwargs)
        except InputError as error:
            if first is not None:
                raise
            start = f", whose index starts at {block.index[0]}" if hasattr(block, "index") else ""
            raise type(error)(f"In one partition{start}: {error}") from None
        if not isinstance(result, pd.DataFrame):
            return to_host(result)
        return result.set_axis(result.index + first) if first else result

    def indexed(self, block: Any) -> pd.Series | pd.DataFrame:
        block = on_host(block)
        result = self(block, None)
        if isinstance(result, pd.DataFrame):
            return result.set_axis(block.index)
        return pd.Series(result, index=block.index)
