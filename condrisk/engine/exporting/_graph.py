"""Values that depend on the input, and the operations that only rearrange them.

A value is a `Node`, or a NumPy array if it is known already. Neither is ever changed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeAlias

import numpy as np

ROWS = 2**31 - 1
"""Stands for the number of rows in a shape. It is prime, so it shows in any product of sizes."""

Shape: TypeAlias = tuple[int, ...]
Value: TypeAlias = "Node | np.ndarray"


class UntraceableError(TypeError):
    """The code did something that a graph cannot; the message says what."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """The result of one ONNX operator. Its `number` is above those of its inputs."""

    operator: str
    inputs: tuple[Value, ...]
    shape: Shape
    dtype: np.dtype
    attributes: dict[str, Any] = field(default_factory=dict)
    number: int = field(default_factory=count().__next__)


def argument(columns: int) -> Node:
    """The graph's one input."""
    return Node("Input", (), (ROWS, columns), np.dtype(np.float64))


def integers(*values: int) -> np.ndarray:
    return np.array(values, dtype=np.int64)


_ROW_COUNT = Node("Shape", (argument(1),), (1,), np.dtype(np.int64), {"end": 1})


def counts_rows(size: int) -> bool:
    return size >= ROWS and size % ROWS == 0


def own_axis(x: Value, axis: int | None) -> int:
    """`axis` counted from the left. No row may depend on another."""
    if axis is None or counts_rows(x.shape[axis]):
        raise UntraceableError("combines or picks rows")
    return axis % len(x.shape)


def resized(shape: Shape, axis: int, *sizes: int) -> Shape:
    return (*shape[:axis], *sizes, *shape[axis + 1 :])


def broadcast_to(x: Value, shape: Shape) -> Value:
    if x.shape == shape:
        return x
    if not any(map(counts_rows, shape)):
        if isinstance(x, Node):
            raise UntraceableError("fixes the number of rows")
        return np.broadcast_to(x, shape)
    sizes = tuple(_ROW_COUNT if size == ROWS else integers(size) for size in shape)
    target = Node("Concat", sizes, (len(shape),), _ROW_COUNT.dtype, {"axis": 0})
    return Node("Expand", (x, target), shape, x.dtype)


def reshape(x: Value, shape: Shape) -> Value:
    if -1 in shape:
        rest = math.prod(x.shape) // -math.prod(shape)
        shape = resized(shape, shape.index(-1), rest)
    if not isinstance(x, Node):
        return x.reshape(shape)
    if math.prod(shape) != math.prod(x.shape):
        raise UntraceableError("fixes the number of rows")
    source = x.inputs[0] if x.operator == "Reshape" else x
    if source.shape == shape:
        return source
    sizes = integers(*(-1 if counts_rows(size) else size for size in shape))
    return Node("Reshape", (source, sizes), shape, x.dtype)


def permute_dims(x: Value, axes: Sequence[int]) -> Value:
    if not isinstance(x, Node):
        return x.transpose(axes)
    shape = tuple(x.shape[axis] for axis in axes)
    return Node("Transpose", (x,), shape, x.dtype, {"perm": tuple(axes)})


def concat(parts: Sequence[Value], axis: int = 0) -> Value:
    if len(parts) == 1:
        return parts[0]
    axis = own_axis(parts[0], axis)
    pieces = [piece for part in parts for piece in _pieces(part, axis) if piece.shape[axis]]
    if len(pieces) < 2:
        return (pieces or parts)[0]
    shape = resized(parts[0].shape, axis, sum(piece.shape[axis] for piece in pieces))
    return Node("Concat", tuple(pieces), shape, parts[0].dtype, {"axis": axis})


def stack(parts: Sequence[Value], axis: int = 0) -> Value:
    axis %= len(parts[0].shape) + 1
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concat([reshape(part, shape) for part in parts], axis)


def take(x: Value, indices: Value, axis: int = 0) -> Value:
    axis = own_axis(x, axis)
    shape = resized(x.shape, axis, *indices.shape)
    return Node("Gather", (x, indices), shape, x.dtype, {"axis": axis})


def cut(x: Value, axis: int, start: int, stop: int) -> Value:
    """x[start:stop] along `axis`.

    A buffer that was filled in pieces gives those pieces back, so the graph never holds the buffer.
    """
    assert isinstance(x, Node)
    shape = resized(x.shape, own_axis(x, axis), stop - start)
    if shape == x.shape:
        return x
    if x.operator == "Expand" and not x.inputs[0].shape:
        return broadcast_to(x.inputs[0], shape)
    if start == stop or len(pieces := _pieces(x, axis)) == 1:
        return Node("Slice", (x, *map(integers, (start, stop, axis))), shape, x.dtype)
    kept, first = [], 0
    for piece in pieces:
        last = first + piece.shape[axis]
        if first < stop and start < last:
            kept.append(cut(piece, axis, max(start, first) - first, min(stop, last) - first))
        first = last
    return concat(kept, axis)


def pasted(x: Value, part: Value, axis: int, start: int, stop: int) -> Value:
    """x with `part` in place of its `cut`."""
    return concat([cut(x, axis, 0, start), part, cut(x, axis, stop, x.shape[axis])], axis)


def _pieces(x: Value, axis: int) -> tuple[Value, ...]:
    joined = isinstance(x, Node) and x.operator == "Concat" and x.attributes["axis"] == axis
    return x.inputs if isinstance(x, Node) and joined else (x,)
