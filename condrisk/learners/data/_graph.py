"""Tasks on the blocks of Dask collections, at a cost to the caller that is linear in the blocks.

A call of `dask.delayed` copies the list of its arguments' layers, and culls their whole graph if
they come in a list. One call to a block is therefore quadratic. Here all the tasks of a pass are
one layer, in Dask's plain form: a tuple of a function and its arguments' keys. Anything else is
bound in a `partial`, where Dask neither searches nor hashes it.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

Key = Any
Task = tuple[Any, ...]

_FAN_IN = 8
# Culling visits every key for each layer, and a graph may have a layer to each block.
_MOST_LAYERS_CULLED = 100


def unique_name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


def extended(graph: HighLevelGraph, name: str, layer: dict[Key, Task]) -> HighLevelGraph:
    """`graph` with one more layer, which may use any of its keys."""
    return HighLevelGraph(
        {**graph.layers, name: layer}, {**graph.dependencies, name: set(graph.layers)}
    )


def gathered(graph: HighLevelGraph, tasks: Iterable[Task]) -> list[Any]:
    """The result of each task."""
    layer = _keyed("gather", tasks)
    return _computed(graph, layer, list(layer)) if layer else []


def summed(graph: HighLevelGraph, tasks: Iterable[Task], add: Callable) -> Any:
    """The sum of the tasks' results. It is taken on the workers, in a fixed order."""
    layer = _keyed("term", tasks)
    keys, total = list(layer), partial(reduce, add)
    while len(keys) > 1:
        sums = _keyed("sum", ((total, keys[j : j + _FAN_IN]) for j in range(0, len(keys), _FAN_IN)))
        layer |= sums
        keys = list(sums)
    return _computed(graph, layer, keys)[0]


def _keyed(label: str, tasks: Iterable[Task]) -> dict[Key, Task]:
    name = unique_name(label)
    return {(name, j): task for j, task in enumerate(tasks)}


def _computed(graph: HighLevelGraph, layer: dict[Key, Task], keys: Sequence[Key]) -> list[Any]:
    graph = extended(graph, unique_name("pass"), layer)
    if len(graph.layers) <= _MOST_LAYERS_CULLED:  # It only spares sending what will not be run.
        graph = graph.cull(set(keys))
    return list(get_scheduler(cls=Delayed)(graph, keys))
